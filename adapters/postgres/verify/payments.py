"""Each payment against its refunds."""

from .audit import LOST_WORK, OVER_REFUND, Audit, Rule, running_total, within
from .sources import OUTSIDE

# Refunds made at the provider are recorded whatever their size, so only ours can be too large.
_PAYMENTS = f"""
WITH refunding AS (
    SELECT payment_id, sum(owed) AS refunds_owed,
        sum(amount) FILTER (WHERE origin <> 'provider' AND status <> 'failed') AS ours
    FROM refunds GROUP BY 1
)
SELECT payments.id, NULL AS number, currency, NULL AS part, refunded, owed, refunds_owed,
    coalesce(ours, 0) AS ours, CASE status WHEN 'succeeded' THEN amount END AS paid,
    (SELECT coalesce(sum(amount), 0) FROM {OUTSIDE} WHERE status <> 'failed') AS theirs
FROM payments LEFT JOIN invoices ON invoices.id = invoice_id
    LEFT JOIN refunding ON payment_id = payments.id"""

_OUTSIDE_REFUNDS = f"""
WITH links AS (
    SELECT payment_id, provider_refund_id, sum(amount) AS linked FROM refunds
    WHERE origin = 'provider' AND status <> 'failed' GROUP BY 1, 2
), made AS (
    SELECT id AS payment_id, provider_refund_id, unlinked,
        CASE WHEN outside.status <> 'failed'
            THEN outside.amount - coalesce(owed_back + written_off, 0) END AS standing
    FROM payments, {OUTSIDE}
)
SELECT payment_id AS id, NULL AS number, currency, unlinked, coalesce(linked, 0) AS linked,
    coalesce(standing, 0) AS standing, format('provider refund %L', provider_refund_id) AS part
FROM made FULL JOIN links USING (payment_id, provider_refund_id)
    LEFT JOIN payments ON payments.id = payment_id LEFT JOIN invoices ON invoices.id = invoice_id"""

# Between the call's end and the books' change, the provider's answer is a message in the queue.
_UNSENT = """
SELECT refunds.id, number, refunds.currency, NULL AS part, amount
FROM refunds JOIN notes ON notes.id = note_id
WHERE origin = 'service' AND status = 'pending' AND provider_refund_id IS NULL
    AND NOT EXISTS (SELECT FROM refund_calls WHERE refund_id = refunds.id)
    AND NOT EXISTS (
        SELECT FROM pending JOIN inbox USING (position)
        WHERE inlet = 'provider' AND split_part(message_id, ':', 1) = refunds.id)"""

AUDITS = (
    Audit(
        "payment",
        _PAYMENTS,
        within(OVER_REFUND, "its refunds come to {}, but {} was paid", "ours", "paid"),
        running_total("refunded", "ours + theirs"),
        running_total("owed", "refunds_owed"),
    ),
    Audit(
        "payment",
        _OUTSIDE_REFUNDS,
        within(OVER_REFUND, "notes account for {} of its {}", "linked", "standing"),
        running_total("unlinked", "standing - linked"),
    ),
    Audit(
        "refund",
        _UNSENT,
        Rule(LOST_WORK, "{} is pending, and no call to the provider is due", "true", "amount"),
    ),
)
