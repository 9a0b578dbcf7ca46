"""SQL that leaves out of a load the history that its batch does not need.

Lists are matched with IN, which hashes them. ANY would go through the list for every row.
"""

from creditnotes.domain.books.abridged import MOST_APPLICATIONS_LISTED
from creditnotes.domain.books.payments import MANUAL

from ..database import PLAN_FENCE

# Of a payment, given the customers who do without the others in $3, and those named in $4.
IS_LISTED = """(invoices.customer_id NOT IN (SELECT unnest($3::text[]))
    OR p.id IN (SELECT unnest($4::text[])) OR greatest(owed, lost, in_dispute, reserved) > 0
    OR disputes::text <> '[]' OR outside_refunds::text <> '[]')"""
TOTALS = f"""CASE WHEN customer_id IN (SELECT unnest($3::text[])) THEN (SELECT totals FROM (
    SELECT count(*) AS count,
        coalesce(sum(amount - lost) FILTER (WHERE status = 'succeeded'), 0) AS received,
        coalesce(sum(amount) FILTER (WHERE status = 'pending'), 0) AS pending,
        coalesce(sum(greatest(0, amount - lost - in_dispute - reserved - refunded))
            FILTER (WHERE status = 'succeeded' AND provider <> '{MANUAL}'), 0) AS refundable
    FROM payments WHERE invoice_id = invoices.id
) AS totals) END AS totals,"""

# Of notes on the invoices $2 with the payments $4, given the notes already loaded in $3, and the
# refunds named by our ids in $5 and by the provider's in $6. One refund that stays unanswered
# through the batch shows that a callback must wait. Its status is spelt as in `refunds_unanswered`.
UNSETTLED_OR_NAMED = f"""id NOT IN (SELECT unnest($3::text[])) AND id = ANY(ARRAY(
    SELECT id FROM notes AS note WHERE invoice_id = ANY($2)
        AND (remaining > 0 OR out_of_band > 0 OR provider_refund_ids <> '{{}}')
        AND (remaining + out_of_band > 0
            OR EXISTS (SELECT FROM refunds WHERE note_id = note.id {PLAN_FENCE}))
    UNION ALL
    SELECT note_id FROM refunds WHERE payment_id = ANY($4) AND (owed > 0 OR to_out_of_band <> 0)
    UNION ALL
    SELECT note_id FROM (
        SELECT note_id, payment_id FROM refunds WHERE id = ANY($5)
        UNION ALL
        SELECT note_id, payment_id FROM refunds WHERE provider_refund_id = ANY($6)
        {PLAN_FENCE}
    ) AS named WHERE payment_id IN (SELECT unnest($4::text[]))
    UNION ALL
    SELECT note_id FROM unnest($4::text[]) AS paid, LATERAL (
        SELECT note_id FROM refunds
        WHERE payment_id = paid AND origin = 'service' AND status NOT IN ('succeeded', 'failed')
            AND provider_refund_id IS NULL AND id NOT IN (SELECT unnest($5::text[]))
        LIMIT 1
    ) AS unanswered))"""


def applications_limit(customer_ids: str) -> str:
    """Enough to show that they are too many to list. The event of an expiry lists them all."""
    return f"""CASE WHEN notes.customer_id IN (SELECT unnest({customer_ids}::text[]))
        AND (notes.expiring = '[]' OR notes.expires_at > clock())
        THEN {MOST_APPLICATIONS_LISTED + 1} END"""
