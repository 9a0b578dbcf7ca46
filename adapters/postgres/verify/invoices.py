"""Each invoice, and each of its lines, against its notes, its payments and the journal."""

from .audit import (
    BAD_DOCUMENT,
    NUMBERING,
    OVER_CREDIT,
    STALE_TOTAL,
    Audit,
    Rule,
    booked,
    running_total,
    same,
    within,
)
from .sources import FAMILY, ISSUED, OUTSIDE, RECEIVED, leg, sum_of

# What moves with a rebill is gathered by `standing_id`, so an invoice that was replaced has none.
_INVOICES = f"""
WITH {ISSUED}, {FAMILY}, own_notes AS (
    SELECT invoice_id AS id, sum(sign * total) AS notes_total, count(*) AS notes,
        sum(sign * withholding) AS notes_withholding,
        count(DISTINCT sequential_id) AS distinct_ids, max(sequential_id) AS last_id
    FROM issued GROUP BY 1
), own_books AS (
    SELECT invoice_id AS id, {leg("receivable")} AS booked_receivable,
        {leg("revenue")} AS booked_revenue,
        {leg("tax_payable", "note_id IS NULL")} AS booked_tax,
        {leg("opening_balance", "kind = 'voided_upstream'")} AS booked_void,
        {leg("opening_balance", "kind = 'spent_upstream'")} AS booked_unmatched
    FROM journal_lines GROUP BY 1
), given AS (
    SELECT standing_id AS id, sum(total - withholding - applied_to_invoice) AS given_back,
        sum(out_of_band) AS given_elsewhere
    FROM issued JOIN family USING (invoice_id) WHERE kind = 'credit' GROUP BY 1
), books AS (
    SELECT standing_id AS id, {leg("cash")} AS booked_cash,
        {leg("unlinked_refunds")} AS booked_unlinked, {leg("refund_losses")} AS booked_losses,
        {leg("tax_withheld")} AS booked_withheld,
        {leg("customer_credit", "note_id IN (SELECT id FROM notes WHERE kind = 'debit')")}
            AS taken_back,
        {leg("opening_balance", "kind = 'invoice'")} AS credit_before_go_live,
        {leg("settled_elsewhere", "refund_id IN (SELECT id FROM refunds WHERE from_credit)")}
            AS credit_paid_elsewhere
    FROM journal_lines JOIN family USING (invoice_id) GROUP BY 1
), spending AS (
    SELECT standing_id AS id, sum(amount) AS credit_applied
    FROM applications JOIN family USING (invoice_id) GROUP BY 1
), paying AS (
    SELECT invoice_id AS id, sum({RECEIVED}) AS paid FROM payments GROUP BY 1
), outside AS (
    SELECT invoice_id AS id, sum(outside.amount) AS refunded_outside, sum(unlinked) AS unlinked,
        sum(owed_back) AS owed_back, sum(written_off) AS written_off
    FROM payments, {OUTSIDE} WHERE outside.status = 'succeeded' GROUP BY 1
), refunding AS (
    -- An imported refund left before the journal began, so only its return is booked.
    SELECT invoice_id AS id, sum(CASE (origin, refunds.status)
        WHEN ('service'::text, 'succeeded'::text) THEN refunds.amount
        WHEN ('bank'::text, 'succeeded'::text) THEN refunds.amount
        WHEN ('import'::text, 'failed'::text) THEN -refunds.amount END) AS refunded
    FROM refunds JOIN payments ON payments.id = payment_id GROUP BY 1
)
SELECT id, number, currency, NULL AS part, subtotal, total, credited, returned, withheld,
    returned_out_of_band, credit_received, note_count, line.net, line.tax,
    notes, distinct_ids, last_id, unlinked, booked_receivable, booked_revenue, booked_tax,
    booked_cash, booked_unlinked, booked_losses, written_off, withholding_credited,
    notes_withholding, withholding - coalesce(notes_withholding, 0) AS kept_back,
    coalesce(notes_total, 0) AS notes_total, coalesce(paid, 0) AS paid,
    coalesce(booked_withheld, 0) AS booked_withheld,
    coalesce(given_back, 0) - coalesce(taken_back, 0) + coalesce(owed_back, 0) AS all_returned,
    coalesce(given_elsewhere, 0) - coalesce(credit_paid_elsewhere, 0) AS all_elsewhere,
    coalesce(credit_applied, 0) + coalesce(credit_before_go_live, 0) + coalesce(unmatched, 0)
        AS all_credit,
    cancelled, booked_void, booked_unmatched, unmatched, spent_there, matched,
    coalesce(credit_applied, 0) AS credit_applied,
    coalesce(refunded, 0) + coalesce(refunded_outside, 0) AS all_refunded
FROM invoices LEFT JOIN own_notes USING (id) LEFT JOIN own_books USING (id)
    LEFT JOIN given USING (id) LEFT JOIN books USING (id) LEFT JOIN spending USING (id)
    LEFT JOIN paying USING (id) LEFT JOIN outside USING (id) LEFT JOIN refunding USING (id),
    LATERAL (
        SELECT sum((charged ->> 'net')::numeric) AS net, sum({sum_of("charged -> 'taxes'")}) AS tax
        FROM json_to_recordset(lines) AS line (charged json)
    ) AS line,
    LATERAL (
        SELECT sum(amount) AS spent_there, sum(unmatched) AS unmatched,
            sum((SELECT sum(value::numeric) FROM json_each_text(matched))) AS matched
        FROM json_to_recordset(spent_upstream)
            AS spend (amount numeric, unmatched numeric, matched json)
    ) AS upstream"""


def _figures(invoice_id: str, amounts: str) -> str:
    """A line's net at place 0, each of its taxes after that, and their bases before it.

    Bases are listed only for an invoice that states one, as they are else the net again.
    """
    return f"""LATERAL (
        SELECT 0 AS place, ({amounts} ->> 'net')::numeric AS amount
        UNION ALL
        SELECT place, amount::numeric
        FROM json_array_elements_text({amounts} -> 'taxes') WITH ORDINALITY AS tax (amount, place)
        UNION ALL
        SELECT -place, coalesce({amounts} -> 'bases' ->> (place - 1), {amounts} ->> 'net')::numeric
        FROM generate_series(1, json_array_length({amounts} -> 'taxes')) AS place
        WHERE {invoice_id} IN (SELECT id FROM with_bases)
    ) AS figure"""


_LINES = f"""
WITH {ISSUED}, with_bases AS MATERIALIZED (
    SELECT id FROM invoices WHERE strpos(lines::text, '"bases"') > 0
), figures (id, line_id, place, charged, stored, taken) AS (
    SELECT invoices.id, line.id, place, amount, 0::numeric, 0::numeric
    FROM invoices, json_to_recordset(lines) AS line (id text, charged json),
        {_figures("invoices.id", "charged")}
    WHERE invoices.id IN (SELECT invoice_id FROM notes)
    UNION ALL
    SELECT id, key, place, 0, amount, 0
    FROM invoices, json_each(line_states) AS state,
        {_figures("invoices.id", "state.value -> 'credited'")}
    UNION ALL
    SELECT invoice_id, invoice_line_id, place, 0, 0, sign * amount
    FROM issued, json_to_recordset(lines) AS line (invoice_line_id text, amounts json),
        {_figures("invoice_id", "amounts")}
    WHERE invoice_id IS NOT NULL AND sign <> 0
)
SELECT id, number, currency, charged, credited_on_line, taken,
    format('line %L, %s', line_id, CASE WHEN place = 0 THEN 'net'
        WHEN place > 0 THEN 'tax ' || place ELSE 'base of tax ' || -place END) AS part
FROM (
    SELECT id, line_id, place, sum(charged) AS charged, sum(stored) AS credited_on_line,
        sum(taken) AS taken
    FROM figures GROUP BY 1, 2, 3
) AS sums JOIN invoices USING (id)"""

AUDITS = (
    Audit(
        "invoice",
        _INVOICES,
        same(BAD_DOCUMENT, "its subtotal is {}, but its lines come to {}", "subtotal", "net"),
        same(BAD_DOCUMENT, "its total is {}, but its lines come to {}", "total", "net + tax"),
        within(OVER_CREDIT, "its notes credit {} of its {}", "notes_total", "total"),
        Rule(
            NUMBERING,
            "the sequential ids of its {} notes are not 1 to {}",
            "distinct_ids <> notes OR last_id <> notes",
            "notes",
            "notes",
            is_money=False,
        ),
        same(STALE_TOTAL, "note_count is {}, not {}", "note_count", "notes", is_money=False),
        running_total("credited", "notes_total"),
        running_total("returned", "all_returned"),
        running_total("returned_out_of_band", "all_elsewhere"),
        running_total("credit_received", "all_credit"),
        running_total("withholding_credited", "notes_withholding"),
        running_total("withheld", "booked_withheld - kept_back"),
        booked("revenue", "booked_revenue", "-net"),
        booked("tax_payable", "booked_tax", "-tax"),
        booked(
            "receivable",
            "booked_receivable",
            "total - notes_total - paid - all_credit - booked_withheld + all_returned"
            " - coalesce(cancelled, 0)",
        ),
        running_total("cancelled", "(total - notes_total) * (cancelled IS NOT NULL)::int"),
        booked("opening_balance", "booked_void", "cancelled"),
        booked("opening_balance", "booked_unmatched", "unmatched"),
        same(
            STALE_TOTAL,
            "its billing system spent {} of credit, but the parts come to {}",
            "spent_there",
            "unmatched + coalesce(matched, 0)",
        ),
        within(
            STALE_TOTAL,
            "notes are said to have given {}, but {} was applied",
            "matched",
            "credit_applied",
        ),
        booked("cash", "booked_cash", "paid - all_refunded"),
        booked("unlinked_refunds", "booked_unlinked", "unlinked"),
        booked("refund_losses", "booked_losses", "written_off"),
    ),
    Audit(
        "invoice",
        _LINES,
        within(OVER_CREDIT, "its notes credit {} of the {} charged", "taken", "charged"),
        same(
            STALE_TOTAL,
            "credited is {}, but the documents come to {}",
            "credited_on_line",
            "taken",
        ),
    ),
)
