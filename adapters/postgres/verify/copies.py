"""Each note against what its billing system showed when it was last written."""

from .audit import LOST_WORK, OVER_REFUND, Audit, Rule, same

_COPIES = """
WITH spent AS (
    SELECT matched.key AS note_id, sum(matched.value::bigint) AS spent_there
    FROM invoices, json_array_elements(spent_upstream) AS spend,
        json_each_text(spend -> 'matched') AS matched
    WHERE billing_system IS NOT NULL GROUP BY 1
), unsettled AS (
    SELECT DISTINCT note_id FROM refunds
    WHERE NOT from_credit AND (status = 'pending' OR owed > 0)
)
SELECT notes.id, number, currency, NULL AS part, copy.credit, copy.credited,
    remaining - held + coalesce(spent_there, 0) AS free, total - reversed AS standing,
    unsettled.note_id IS NULL AS is_settled,
    NOT (imported OR credit_only) AND reason <> 'overpayment'
        AND invoices.billing_system IS NOT NULL AND invoices.cancelled IS NULL AS has_copy,
    taken_back, imported, credit_only
FROM billing_copies AS copy JOIN notes ON notes.id = copy.note_id
    LEFT JOIN (SELECT id, billing_system, cancelled FROM invoices) AS invoices
        ON invoices.id = invoice_id
    LEFT JOIN spent ON spent.note_id = notes.id
    LEFT JOIN unsettled ON unsettled.note_id = notes.id
WHERE NOT EXISTS (
    SELECT FROM obligations WHERE (kind, subject) = ('write-back', notes.id) AND state <> 'done')"""

_PAID_TOO_SOON = """
SELECT refunds.id, NULL AS number, currency, NULL AS part, amount
FROM billing_copies JOIN refunds USING (note_id)
WHERE refunds.id = ANY(blocked_refunds) AND origin = 'service' AND status = 'succeeded'
    AND credit > (
        SELECT credit_balance - paid_out - taken_back FROM notes WHERE id = refunds.note_id)"""

AUDITS = (
    Audit(
        "note",
        _COPIES,
        same(
            LOST_WORK,
            "its billing system has credit of {}, but should have {}, and no write is due",
            "credit",
            # While a refund is open, Chargebee has none of the note's credit yet.
            "CASE WHEN is_settled AND NOT (imported OR credit_only) THEN free"
            " ELSE least(credit, free) END",
        ),
        Rule(
            LOST_WORK,
            "its copies come to {}, but it stands at {}, and no write is due",
            "has_copy AND (credited > standing + taken_back OR is_settled AND credited < standing)",
            "credited",
            "standing",
        ),
    ),
    Audit(
        "refund",
        _PAID_TOO_SOON,
        Rule(OVER_REFUND, "it paid {} of credit that the billing system spent", "true", "amount"),
    ),
)
