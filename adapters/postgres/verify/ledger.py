"""Each journal entry on its own, and each accepted message."""

from .audit import JOURNAL_MISMATCH, LOST_WORK, UNBALANCED_JOURNAL, Audit, Rule, same

_ENTRIES = """
SELECT journal.id, notes.number, journal.currency,
    concat_ws(', ', journal.kind, 'note ' || journal.note_id, 'invoice ' || journal.invoice_id)
        AS part,
    (SELECT sum(amount) FROM unnest(amounts) AS amount) AS balance,
    cardinality(accounts) AS accounts, cardinality(array_remove(amounts, NULL)) AS amounts,
    journal.note_id IS NOT NULL AND notes.number IS NULL
        OR journal.invoice_id IS NOT NULL AND invoices.id IS NULL
        OR refund_id IS NOT NULL AND refunds.id IS NULL AS is_orphan,
    (journal.customer_id, journal.entity, journal.currency) IS DISTINCT FROM (
        coalesce(notes.customer_id, invoices.customer_id), coalesce(notes.entity, invoices.entity),
        coalesce(notes.currency, invoices.currency)) AS is_astray
FROM journal LEFT JOIN notes ON notes.id = journal.note_id
    LEFT JOIN invoices ON invoices.id = journal.invoice_id
    LEFT JOIN refunds ON refunds.id = refund_id"""

_UNANSWERED = """
SELECT position AS id, NULL AS number, NULL AS currency, concat_ws(' ', type, message_id) AS part
FROM inbox WHERE NOT EXISTS (SELECT FROM pending WHERE position = inbox.position)
    AND NOT EXISTS (SELECT FROM results WHERE position = inbox.position AND status <> 'waiting')"""

AUDITS = (
    Audit(
        "journal_entry",
        _ENTRIES,
        same(UNBALANCED_JOURNAL, "its debits and credits differ by {}", "balance", "0"),
        same(
            UNBALANCED_JOURNAL,
            "it has {} accounts and {} amounts",
            "accounts",
            "amounts",
            is_money=False,
        ),
        Rule(JOURNAL_MISMATCH, "it books a document that is missing", "is_orphan"),
        Rule(
            JOURNAL_MISMATCH,
            "its customer, entity or currency is not its document's",
            "is_astray AND NOT is_orphan",
        ),
    ),
    Audit(
        "message",
        _UNANSWERED,
        Rule(LOST_WORK, "it was accepted, has no final result, and is in no queue", "true"),
    ),
)
