"""Each kind of thing that needs a person: how to find it, and what settles it.

A query gives `subject`, `cause`, `since`, `amount` and `currency`, and any ids that it knows.
It reads its thresholds from `limits`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    name: str
    title: str
    action: str
    query: str
    # Each is filled in with the item's fields.
    commands: tuple[str, ...] = ()
    order: str = "since"


def _refunds(cause: str, since: str, amount: str, rest: str) -> str:
    return f"""
        SELECT notes.number AS subject, {cause} AS cause, {since} AS since, {amount} AS amount,
            refunds.currency, notes.customer_id, notes.invoice_id, notes.id AS credit_note_id,
            notes.number AS credit_note_number, refunds.id AS refund_id, payment_id, provider,
            provider_refund_id
        FROM refunds LEFT JOIN notes ON notes.id = note_id {rest}"""


def _calls(cause: str, condition: str) -> str:
    return _refunds(
        cause,
        "refunds.created_at",
        "amount",
        f"""JOIN refund_calls ON refund_id = refunds.id
        WHERE (last_error IS NOT NULL OR lease > 2) AND {condition}""",
    )


def _messages(cause: str, since: str, rest: str) -> str:
    return f"""
        SELECT concat_ws(' ', type, message_id) AS subject, {cause} AS cause, {since} AS since,
            NULL::bigint AS amount, NULL AS currency, nullif(item.customer_id, '') AS customer_id,
            position, source, message_id, type AS message_type
        FROM {rest}"""


_IN_DOUBT = """EXISTS (SELECT FROM refund_attempts AS attempt
    WHERE attempt.refund_id = refunds.id AND coalesce(outcome, 'unknown') = 'unknown')"""
_LAST_ERROR = "coalesce(last_error, 'its worker stopped in the middle of the call, more than once')"
_PAYMENT = """invoices.currency, invoices.customer_id, invoice_id, payments.id AS payment_id,
    provider FROM payments JOIN invoices ON invoices.id = invoice_id"""
_RESULT = (
    "(SELECT concat(code, ': ', body ->> 'detail') FROM results WHERE position = item.position)"
)

# A discarded dead letter was refused by a person, who needs no telling.
RECENTLY_REFUSED = """item.status = 'rejected' AND item.code <> 'discarded'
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
            "WHERE owed > 0",
        ),
        tuple(
            f"creditnotes refunds resolve {{credit_note_id}} {action}"
            for action in ("retry", "credit_balance", "out_of_band")
        ),
    ),
    Kind(
        "unknown_refund",
        "Refunds whose outcome is unknown",
        "The provider may have paid this, so do not pay it another way. It is asked again; if that"
        " does not settle it, look it up at the provider.",
        _calls(_LAST_ERROR, _IN_DOUBT),
        ("creditnotes show {credit_note_id}",),
    ),
    Kind(
        "delayed_refund",
        "Delayed refunds",
        "Mend the cause, or ask the provider. The refund is followed up by itself.",
        _calls(_LAST_ERROR, f"NOT {_IN_DOUBT}")
        + " UNION ALL "
        + _refunds(
            "'the provider has it, and has not finished it'",
            "refunds.created_at",
            "amount",
            """WHERE status = 'pending' AND provider_refund_id IS NOT NULL
                AND refunds.created_at < (SELECT pending_before FROM limits)""",
        ),
        ("creditnotes show {credit_note_id}",),
    ),
    Kind(
        "unlinked_refund",
        "Provider refunds without a note",
        "Issue a note on the invoice whose outcome has `link_refund` set to the provider's refund"
        " id. Until then this amount cannot be returned again.",
        f"""
        SELECT provider_refund_id AS subject, NULL::timestamptz AS since, unlinked AS amount,
            format('made at %s and %s there; no note accounts for it', provider, outside.status)
                AS cause,
            provider_refund_id, {_PAYMENT},
            json_to_recordset(outside_refunds)
                AS outside (provider_refund_id text, status text, unlinked bigint)
        WHERE outside_refunds::jsonb @? '$[*] ? (@.unlinked > 0)' AND unlinked > 0""",
        ("creditnotes show {invoice_id}",),
        order="amount DESC",
    ),
    Kind(
        "open_dispute",
        "Open disputes",
        "Answer the dispute at the provider, then send `payment.disputed` with `won` or `lost`."
        " Until then this amount cannot be returned.",
        f"""
        SELECT payments.id AS subject, NULL::timestamptz AS since,
            least(payments.amount, disputed.amount) AS amount,
            format('the %s payment %s is disputed', provider, reference) AS cause, {_PAYMENT},
            LATERAL (
                SELECT sum(coalesce(dispute.amount, payments.amount)) AS amount
                FROM json_to_recordset(disputes) AS dispute (status text, amount bigint)
                WHERE dispute.status = 'open'
            ) AS disputed
        WHERE disputes::jsonb @> '[{{"status": "open"}}]'""",
        ("creditnotes show {invoice_id}",),
        order="amount DESC",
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
        tuple(f"creditnotes dead-letters {verb} {{position}}" for verb in ("replay", "discard")),
        order="position",
    ),
    Kind(
        "waiting_message",
        "Waiting messages",
        "Send what the message waits for. It is then decided at once.",
        _messages(
            _RESULT,
            "received_at",
            "pending AS item LEFT JOIN inbox USING (position) WHERE state = 'waiting'",
        ),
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
        ("creditnotes dismiss {position}",),
        order="since DESC",
    ),
)
