"""Each kind of thing that needs a person: how to find it, and what settles it.

A query gives `subject`, `cause`, `since`, `amount` and `currency`, and any ids that it knows.
It reads its thresholds from `limits`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..books import missing_e_invoices
from ..database import PLAN_FENCE
from ..reads import excess
from ..refunds import unclear_events
from ..refunds.refund_calls import IN_DOUBT
from . import attention_commands as settle


@dataclass(frozen=True)
class Kind:
    name: str
    title: str
    action: str
    query: str
    commands: Callable[[settle.Row], Sequence[str | settle.Remedy]]
    order: str = "since"


def _refunds(cause: str, since: str, amount: str, rest: str, also: str = "") -> str:
    return f"""
        SELECT notes.number AS subject, {cause} AS cause, {since} AS since, {amount} AS amount,
            refunds.currency, notes.customer_id, notes.invoice_id, notes.id AS credit_note_id,
            notes.number AS credit_note_number, refunds.id AS refund_id, payment_id, provider,
            provider_refund_id {also}
        FROM refunds LEFT JOIN notes ON notes.id = note_id {rest}"""


def _calls(condition: str) -> str:
    rest = f"""JOIN refund_calls ON refund_id = refunds.id
        WHERE (last_error IS NOT NULL OR flagged_at IS NOT NULL) AND {condition}"""
    return _refunds("last_error", "refunds.created_at", "amount", rest)


def _disputes(status: str, cause: str, condition: str) -> str:
    return f"""
        SELECT payments.id AS subject, since, least(charge.amount, disputed.amount) AS amount,
            format('the %s payment %s {cause}', provider, reference) AS cause, dispute_ids,
            {_PAYMENT},
            LATERAL (SELECT sum(amount) AS amount FROM {_OF_CHARGE}) AS charge,
            LATERAL (
                SELECT array_agg(dispute.id) AS dispute_ids, min(since) AS since, sum(coalesce(
                    dispute.amount, CASE WHEN of_charge THEN charge.amount END, payments.amount))
                    AS amount
                FROM json_to_recordset(disputes) AS dispute
                    (id text, status text, amount bigint, of_charge boolean, since timestamptz)
                WHERE dispute.status = '{status}'
            ) AS disputed
        WHERE {condition}"""


def _messages(cause: str, since: str, rest: str) -> str:
    return f"""
        SELECT concat_ws(' ', type, message_id) AS subject, {cause} AS cause, {since} AS since,
            NULL::bigint AS amount, NULL AS currency, nullif(item.customer_id, '') AS customer_id,
            position, source, message_id, type AS message_type
        FROM {rest}"""


def _obligations(cause: str, condition: str) -> str:
    return f"""
        SELECT concat_ws(' ', owed.kind, coalesce(number, owed.subject)) AS subject,
            {cause} AS cause, owed_since AS since, total AS amount, currency, customer_id,
            invoice_id, notes.id AS credit_note_id, number AS credit_note_number,
            owed.kind AS errand, owed.subject AS name
        FROM obligations AS owed LEFT JOIN provider_pauses AS pause USING (account)
            LEFT JOIN notes ON notes.id = note_id
        WHERE {condition}"""


NOT_PAUSED = "coalesce(account, '') NOT IN (SELECT account FROM provider_pauses)"
_FLAGGED_CHECK = "(SELECT * FROM refund_checks WHERE flagged_at IS NOT NULL) AS checked"
# A provider also tells of payments that are not ours.
_NOT_A_CALLBACK = "(SELECT inlet FROM inbox WHERE position = item.position) <> 'provider'"
_PAYMENT = """invoices.currency, invoices.customer_id, invoice_id, payments.id AS payment_id,
    provider FROM payments JOIN invoices ON invoices.id = invoice_id"""
_OF_CHARGE = """payments AS own
    WHERE own.reference = payments.reference AND own.provider = payments.provider
        AND (own.provider <> 'manual' OR own.id = payments.id)"""
# Only a release before migration 0012 can have left one so.
_MISBOOKED = f"""disputes::text <> '[]' AND disputes::jsonb @> '[{{"status": "lost"}}]' AND (
    least(charge.amount, disputed.amount)
        > (SELECT sum(lost + amount * (status <> 'succeeded')::int) FROM {_OF_CHARGE})
    OR 0 < (SELECT sum(lost - (
        SELECT coalesce(sum(coalesce(amount, charge.amount)), 0)
        FROM json_to_recordset(own.disputes) AS told (status text, amount bigint)
        WHERE told.status = 'lost')) FROM {_OF_CHARGE}))"""
_HAS_SIBLING = """EXISTS (SELECT FROM refunds AS other
    WHERE other.note_id = refunds.note_id AND other.id <> refunds.id AND other.owed > 0)"""
_RESULT = (
    "(SELECT concat(code, ': ', body ->> 'detail') FROM results WHERE position = item.position)"
)

# A discarded dead letter was refused by a person, who needs no telling.
RECENTLY_REFUSED = f"""item.status = 'rejected' AND item.code <> 'discarded'
    AND (item.code <> 'not_found' OR {_NOT_A_CALLBACK})
    AND NOT EXISTS (SELECT FROM dismissals WHERE position = item.position)
    AND item.decided_at > (SELECT refused_since FROM limits)"""

KINDS = (
    Kind(
        "failed_refund",
        "Failed refunds",
        "The customer is still owed this. Try again, turn it into credit, or record that it was"
        " paid some other way.",
        _refunds(
            "coalesce(failure_reason, 'the provider gave no reason')",
            "updated_at",
            "owed",
            "WHERE status = 'failed' AND owed > 0",
            also=f", {_HAS_SIBLING} AS has_sibling",
        ),
        settle.resolve_refund,
    ),
    Kind(
        "unknown_refund",
        "Refunds whose outcome is unknown",
        "The provider may have paid this, so do not pay it another way. If it does not settle by"
        " itself, look it up at the provider and record what you find.",
        _calls(IN_DOUBT)
        + " UNION ALL "
        + _refunds(
            "last_error",
            "refunds.created_at",
            "amount",
            f"JOIN {_FLAGGED_CHECK} USING (provider, provider_refund_id) WHERE status = 'pending'",
        ),
        settle.record_refund,
    ),
    Kind(
        "delayed_refund",
        "Delayed refunds",
        "Mend the cause, or ask the provider. The refund is followed up by itself.",
        _calls(f"NOT {IN_DOUBT} AND {NOT_PAUSED}")
        + " UNION ALL "
        + _refunds(
            "'the provider has it, and has not finished it'",
            "refunds.created_at",
            "amount",
            f"""WHERE status = 'pending' AND origin <> 'bank'
                AND refunds.created_at < (SELECT pending_before FROM limits)
                AND NOT EXISTS (SELECT FROM refund_calls WHERE refund_id = refunds.id {PLAN_FENCE})
                AND (provider, coalesce(provider_refund_id, '')) NOT IN (
                    SELECT provider, provider_refund_id FROM {_FLAGGED_CHECK})""",
        ),
        settle.follow_up,
    ),
    Kind(
        "bank_transfer",
        "Bank transfers to make or record",
        "Give the SEPA file to your bank, or pay it by hand. Then record what the statement shows.",
        _refunds(
            "coalesce('it is in the file ' || transfer_file, 'it is in no payment file')",
            "refunds.created_at",
            "amount",
            "WHERE status = 'pending' AND origin = 'bank'",
            also=", transfer_file",
        ),
        settle.make_transfer,
    ),
    Kind(
        "paused_provider",
        "Paused providers",
        "Mend the cause. One refund is tried each minute, and the rest follow once one succeeds.",
        # A refund in doubt is counted as that, and not here too.
        f"""
        SELECT account AS subject, split_part(account, ':', 1) AS provider, paused_at AS since,
            format('%s: %s (holds up %s)', pause.cause, detail, count(*)) AS cause,
            coalesce(sum(amount) FILTER (WHERE NOT {IN_DOUBT}), 0) AS amount, currency
        FROM provider_pauses AS pause JOIN refund_calls USING (account)
            JOIN refunds ON refunds.id = refund_id
        WHERE flagged_at IS NULL GROUP BY pause.account, currency""",
        settle.filled_in("refunds list"),
    ),
    Kind(
        "unlinked_refund",
        "Provider refunds without a note",
        "Someone refunded this at the provider. Say what it was, which moves no more money, so that"
        " the books and the tax agree. Until then this amount cannot be returned again.",
        f"""
        SELECT provider_refund_id AS subject, since, unlinked AS amount,
            format('made at %s and %s there; no note accounts for it', provider, outside.status)
                || CASE WHEN returned_out_of_band > 0
                    THEN ', and it may be money that was settled out of band' ELSE '' END AS cause,
            provider_refund_id, {_PAYMENT},
            json_to_recordset(outside_refunds)
                AS outside
                (provider_refund_id text, status text, unlinked bigint, since timestamptz)
        WHERE outside_refunds::jsonb @? '$[*] ? (@.unlinked > 0)' AND unlinked > 0""",
        settle.link_refund,
        order="amount DESC",
    ),
    Kind(
        "returned_in_excess",
        "Given back in excess",
        "More has gone back than was paid. Recover it or contest it, and then dismiss it.",
        excess.LISTED,
        settle.filled_in("dismiss --excess {subject}"),
        order="amount DESC",
    ),
    Kind(
        "open_dispute",
        "Open disputes",
        "Answer the dispute at the provider. Until it is recorded as won or lost, this amount"
        " cannot be returned.",
        _disputes("open", "is disputed", """disputes::jsonb @> '[{"status": "open"}]'""")
        + " UNION ALL "
        + _disputes("lost", "lost a dispute that is booked for another amount", _MISBOOKED),
        settle.end_disputes,
        order="amount DESC",
    ),
    Kind(
        "unclear_event",
        "Unclear provider events",
        "This may have moved money, and the books do not show it. Look at the payment at the"
        " provider, record any refund or loss that you find, and then dismiss the event.",
        f"""
        SELECT kind || ' ' || id AS subject, received_at AS since, amount, currency,
            concat_ws(': ', format('about the %s payment %s', provider, reference), detail)
                AS cause,
            position, provider, payment_id, invoice_id, customer_id
        FROM {unclear_events.LISTED}""",
        settle.filled_in("dismiss {position}"),
        order="position",
    ),
    Kind(
        "missing_e_invoice",
        "Missing e-invoices",
        "This has a PDF, but no e-invoice under its profile. Supply what is missing, or mend the"
        " entity's settings and run the command as it is. If it cannot have one, dismiss it.",
        missing_e_invoices.LISTED,
        settle.supplement,
    ),
    Kind(
        "pending_approval",
        "Waiting for approval",
        "Nothing has been given yet. Someone other than who asked must approve or reject it.",
        """
        SELECT coalesce(file_id, id) AS subject, min(requested_at) AS since, currency,
            sum((figures ->> 'amount')::bigint) AS amount,
            format('%s asked for it, by %s', min(requested_by), CASE WHEN file_id IS NULL
                THEN min(type) ELSE format('a file of %s row(s)', count(*)) END) AS cause,
            min(customer_id) FILTER (WHERE file_id IS NULL) AS customer_id,
            min(invoice_id) FILTER (WHERE file_id IS NULL) AS invoice_id,
            min(note_id) FILTER (WHERE file_id IS NULL) AS credit_note_id
        FROM approvals WHERE status = 'pending' GROUP BY 1, file_id, currency""",
        settle.rule,
    ),
    Kind(
        "dead_letter",
        "Dead letters",
        "Mend the cause and replay the message, or discard it. Its customer's later messages wait"
        " until then.",
        _messages(
            """error || coalesce(' (holds up ' || nullif((
                SELECT count(*) FROM pending WHERE state = 'queued' AND lane = item.lane
                    AND customer_id = item.customer_id AND customer_id <> ''
            ), 0) || ' more)', '')""",
            "received_at",
            "pending AS item LEFT JOIN inbox USING (position) WHERE state = 'parked'",
        ),
        settle.filled_in("dead-letters replay {position}", "dead-letters discard {position}"),
        order="position",
    ),
    Kind(
        "waiting_message",
        "Waiting messages",
        "Send what the message waits for. It is then decided at once.",
        _messages(
            _RESULT,
            "received_at",
            f"""pending AS item LEFT JOIN inbox USING (position)
                WHERE state = 'waiting' AND wait_key IS NOT NULL
                AND (wait_key !~ '^(reference|refund):' OR {_NOT_A_CALLBACK})""",
        ),
        lambda _: [],
        order="position",
    ),
    Kind(
        "refused_message",
        "Refused messages",
        "Nothing was changed. If the message was meant, correct it and send it under a new id. Then"
        " dismiss the refusal, or let it lapse.",
        _messages(
            _RESULT,
            "decided_at",
            f"results AS item LEFT JOIN inbox USING (position) WHERE {RECENTLY_REFUSED}",
        ),
        settle.filled_in("dismiss {position}"),
        order="since DESC",
    ),
    Kind(
        "refused_write",
        "Refused writes and emails",
        "The note stands here, but this was not done. Mend the cause and retry it, or see to it by"
        " hand and dismiss it.",
        _obligations("last_error", "state = 'refused'"),
        settle.filled_in("outbox retry {errand} {name}", "outbox dismiss {errand} {name}"),
    ),
    Kind(
        "late_write",
        "Late writes and emails",
        "Mend the cause. It is tried again by itself. Until then a billing system may collect too"
        " much.",
        _obligations(
            """coalesce(account || ' is paused: ' || pause.detail, last_error,
                'no worker has carried it out')""",
            """state = 'due' AND (last_error IS NOT NULL OR pause.detail IS NOT NULL
                OR owed_since < now() - interval '5 minutes')""",
        ),
        settle.filled_in("outbox retry {errand} {name}"),
    ),
)
