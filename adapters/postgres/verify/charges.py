"""Each charge against its payments' parts, and whether an action of ours gave back too much.

A provider may return any amount after we have acted. That is for `status`, and is no fault here.
"""

from ..reads import excess
from .audit import OVER_REFUND, STALE_TOTAL, Audit, Rule, within
from .sources import FAMILY

# `verify` sets it to the accounts that entities have of their own.
OWN_ACCOUNTS = "creditnotes.own_accounts"

_CHARGES = f"""
WITH paid AS (
    SELECT payments.*, currency, CASE status WHEN 'succeeded' THEN amount ELSE 0 END AS captured,
        CASE WHEN provider = 'manual' THEN payments.id
            WHEN provider || ':' || entity = ANY(current_setting('{OWN_ACCOUNTS}')::text[])
            THEN entity END AS account
    FROM payments JOIN invoices ON invoices.id = invoice_id
), charges AS (
    SELECT *, sum(captured) OVER (PARTITION BY provider, reference, currency, account) AS whole
    FROM paid
)
SELECT reference AS id, NULL AS number, currency, provider AS part, sum(lost) AS lost,
    least(whole, sum(all_lost)) AS all_lost,
    sum(greatest(0, captured - refunded - lost - in_dispute - reserved)) AS shown,
    greatest(0, sum(captured - refunded - all_lost - all_open)) AS room
FROM charges, LATERAL (
    SELECT coalesce(sum(size) FILTER (WHERE dispute.status = 'lost'), 0) AS all_lost,
        coalesce(sum(size) FILTER (WHERE dispute.status = 'open'), 0) AS all_open
    FROM json_to_recordset(disputes) AS dispute (status text, amount numeric, of_charge boolean),
        coalesce(dispute.amount, CASE WHEN of_charge THEN whole ELSE captured END) AS size
) AS disputed
GROUP BY provider, reference, currency, account, whole"""

# The cash that a provider took, by standing invoice. Whatever was booked before an action of
# ours was known to it.
_TAKEN = f"""{FAMILY}, taken AS (
    SELECT standing_id, kind, booked_at, -amount AS amount
    FROM journal_lines JOIN family USING (invoice_id)
    WHERE kind IN ('dispute', 'provider_refund') AND account = 'cash' AND amount < 0
    UNION ALL
    -- A billing system may also take back credit that it had spent on the invoice.
    SELECT standing_id, 'spent_upstream', booked_at, sum(amount)
    FROM journal_lines JOIN family USING (invoice_id)
    WHERE kind IN ('application', 'spent_upstream') AND account = 'receivable'
    GROUP BY standing_id, booked_at, position HAVING sum(amount) > 0)"""
_STILL_LISTED = f"listed AS (SELECT * FROM ({excess.LISTED}) AS listed)"

_OUR_REFUNDS = f"""
WITH {_TAKEN}, {_STILL_LISTED}
SELECT reference AS id, NULL AS number, currency, provider AS part, ours + greatest(0, theirs - (
        SELECT coalesce(sum(amount), 0) FROM taken
        WHERE standing_id = ANY(invoice_ids) AND kind = 'provider_refund' AND booked_at >= acted_at
    )) + (
        SELECT coalesce(sum({excess.DISPUTED_AMOUNT}), 0) FROM {excess.LOST_DISPUTES}
            AND since < acted_at
    ) - taken_in AS too_much
FROM ({excess.CHARGES}) AS charge, LATERAL (
    SELECT max(created_at) AS acted_at FROM refunds
    WHERE payment_id = ANY(payment_ids) AND origin IN ('service', 'bank') AND status = 'succeeded'
) AS last
WHERE acted_at IS NOT NULL AND subject IN (SELECT subject FROM listed)"""

# Paying out gives no new value, and nor does setting a failed refund against the amount due.
_LAST_GIFT = """gifts AS (
    SELECT invoice_id, created_at AS at, position FROM notes
    WHERE NOT imported AND coalesce((issued_outcome -> 'credit_balance')::bigint
        + (issued_outcome -> 'out_of_band')::bigint, credit_balance + out_of_band) > 0
    UNION ALL
    SELECT invoice_id, refunds.created_at, refunds.position
    FROM refunds JOIN notes ON notes.id = note_id WHERE origin = 'service' AND NOT from_credit
    UNION ALL
    SELECT invoice_id, booked_at, position FROM journal
    WHERE kind = 'resolution' AND amounts[1] > 0
        AND position NOT IN (SELECT position FROM journal WHERE kind = 'application')
), last_gift AS (
    SELECT DISTINCT ON (1) standing_id AS id, at AS acted_at, position AS acted_in
    FROM gifts JOIN family USING (invoice_id) ORDER BY 1, 2 DESC, 3 DESC)"""
# Held credit, and withheld tax that a rebill has lowered, can pass what is paid by design.
# And what an imported note gave was another system's doing.
_ALLOWED = """allowed AS (
    SELECT standing_id AS id, sum(amount) AS allowance FROM (
        SELECT invoice_id,
            CASE WHEN imported THEN total - applied_to_invoice ELSE hold END AS amount
        FROM notes WHERE hold > 0 OR (imported AND kind = 'credit')
        UNION ALL
        SELECT invoice_id, -amount FROM journal_lines
        WHERE kind = 'rebill' AND account = 'tax_withheld' AND amount < 0
    ) AS parts JOIN family USING (invoice_id) GROUP BY 1)"""

# Invoices that share a charge with a listed one. Found in one pass, since a join in a subquery
# would read all payments for each invoice.
_SUSPECTS = """charged AS (
    SELECT array_agg(id) AS ids, array_agg(invoice_id) AS invoice_ids FROM payments
    GROUP BY provider, reference, CASE provider WHEN 'manual' THEN id END
), suspects AS MATERIALIZED (
    SELECT own.invoice_id AS id, array_agg(DISTINCT other) AS sharing,
        array_agg(DISTINCT own.id) AS payment_ids
    FROM charged, unnest(ids, invoice_ids) AS own (id, invoice_id), unnest(invoice_ids) AS other
    GROUP BY 1 HAVING bool_or(other IN (SELECT invoice_id FROM listed)))"""

# Three things can show that the last gift had no room: what the journal had booked on the invoice
# before it, the same on the invoices that share a charge with it, and the gift's own result, which
# lists the refunds that were still pending at the provider.
_OUR_GIFTS = f"""
WITH {_TAKEN}, {_STILL_LISTED}, {_LAST_GIFT}, {_ALLOWED}, {_SUSPECTS}
SELECT id, number, currency, NULL AS part, greatest(
    least(by_provider, given_beyond) - (
        SELECT coalesce(sum(amount), 0) FROM taken
        WHERE standing_id = id AND booked_at >= acted_at),
    least(reserved, given_beyond + reserved) - (
        SELECT coalesce(sum(amount), 0) FROM taken
        WHERE standing_id = ANY(sharing) AND booked_at >= acted_at),
    least(pending, given_beyond - by_provider + pending) - (
        SELECT coalesce(sum(amount), 0) FROM refunds
        WHERE payment_id = ANY(payment_ids) AND origin = 'provider' AND created_at >= acted_at)
) AS too_much
FROM ({excess.INVOICES}) AS invoice JOIN suspects USING (id) JOIN last_gift USING (id)
    LEFT JOIN allowed USING (id),
LATERAL (
    SELECT beyond - coalesce(allowance, 0) AS given_beyond, (
        -- An amount in a result has all of its currency's digits.
        SELECT coalesce(sum(replace(amount, '.', '')::numeric), 0) FROM results,
            json_to_recordset(body #> '{{invoice,unlinked_refunds}}')
                AS shown (amount text, status text)
        WHERE position = acted_in AND body #>> '{{invoice,id}}' = invoice.id
            AND shown.status = 'pending'
    ) AS pending
) AS known"""

_TOO_MUCH = Rule(
    OVER_REFUND,
    "we gave back {} more than was left after what the provider had returned",
    "too_much > 0",
    "too_much",
)

AUDITS = (
    Audit(
        "charge",
        _CHARGES,
        within(STALE_TOTAL, "its payments lost {}, but its disputes {}", "lost", "all_lost"),
        within(OVER_REFUND, "its payments can refund {}, but it has {} left", "shown", "room"),
    ),
    Audit("charge", _OUR_REFUNDS, _TOO_MUCH),
    Audit("invoice", _OUR_GIFTS, _TOO_MUCH),
)
