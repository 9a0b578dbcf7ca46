"""Each note against its own lines, its refunds, applications and debit notes, and the journal."""

from .audit import (
    BAD_DOCUMENT,
    JOURNAL_MISMATCH,
    OVER_CREDIT,
    STALE_TOTAL,
    Audit,
    Rule,
    booked,
    running_total,
    same,
    within,
)
from .sources import ISSUED, leg, sum_of

# The journal is the only record of what an import had spent, what a debit note took back, and how
# much of a failed pay-out was settled elsewhere.
_NOTES = f"""
WITH {ISSUED}, books AS (
    SELECT note_id,
        count(DISTINCT entry_id) FILTER (WHERE kind IN ('credit_note', 'debit_note')) AS postings,
        {leg("sales_returns")} AS booked_net, {leg("tax_payable")} AS booked_tax,
        {leg("customer_credit")} AS booked_credit, {leg("refunds_payable")} AS booked_payable,
        {leg("settled_elsewhere")} AS booked_elsewhere, {leg("expired_credit")} AS booked_expired,
        {leg("cash")} AS booked_cash,
        {leg("customer_credit", "kind = 'import' AND amount > 0")} AS spent_before_import
    FROM journal_lines WHERE note_id IS NOT NULL GROUP BY 1
), debits AS (
    SELECT reverses AS note_id, sum(total) AS debited, sum(booked_credit) AS debited_credit
    FROM notes LEFT JOIN books ON note_id = id
    WHERE reverses IS NOT NULL AND draft IS NULL GROUP BY 1
), spending AS (
    SELECT note_id, sum(amount) AS spent FROM applications GROUP BY 1
), cash AS (
    SELECT note_id, sum(standing) FILTER (WHERE NOT from_credit) AS refunded,
        sum(standing) FILTER (WHERE from_credit) AS refunded_credit,
        sum(standing) FILTER (WHERE status <> 'succeeded') AS payable,
        sum(amount) FILTER (WHERE status = 'succeeded' AND payment_id IS NULL) AS transferred
    FROM refunds,
        LATERAL (SELECT CASE status WHEN 'failed' THEN owed ELSE amount END) AS x (standing)
    GROUP BY 1
), elsewhere AS (
    SELECT journal.note_id, sum(amounts[1]) FILTER (WHERE from_credit) AS credit_paid_elsewhere,
        sum(amounts[1]) AS resolved_elsewhere
    FROM journal JOIN refunds ON refunds.id = refund_id
    WHERE kind = 'resolution' AND 'settled_elsewhere' = ANY(accounts) GROUP BY 1
)
SELECT note.id, note.number, note.currency, NULL AS part, note.kind, sign, imported,
    note.subtotal, note.total, applied_to_invoice, refund, credit_balance, hold, out_of_band,
    note.withholding, applied, paid_out, taken_back, held, reversed, line.net, line.tax, line.base,
    (SELECT sum(amount) FROM json_to_recordset(taxes) AS tax (amount numeric)) AS tax_summary,
    (SELECT sum(base) FROM json_to_recordset(taxes) AS tax (base numeric)) AS base_summary,
    (SELECT sum(net + {sum_of("line.taxes")})
        FROM json_to_recordset(reversed_lines) AS line (net numeric, taxes json)) AS lines_reversed,
    (invoices.customer_id, invoices.entity, invoices.currency)
        IS DISTINCT FROM (note.customer_id, note.entity, note.currency)
        AND note.invoice_id IS NOT NULL AS is_astray,
    postings, booked_net, booked_tax, booked_credit, booked_payable, booked_elsewhere,
    expired, booked_expired, transferred,
    CASE WHEN note.invoice_id IS NULL THEN booked_cash END AS booked_cash,
    debited, debited_credit, refunded, payable, resolved_elsewhere, credit_paid_elsewhere,
    coalesce(spent, 0) + coalesce(spent_before_import, 0) * (note.kind = 'credit')::int
        AS all_applied,
    coalesce(refunded_credit, 0) + coalesce(credit_paid_elsewhere, 0) AS all_paid_out
FROM issued AS note LEFT JOIN invoices ON invoices.id = note.invoice_id
    LEFT JOIN books ON books.note_id = note.id LEFT JOIN debits ON debits.note_id = note.id
    LEFT JOIN spending ON spending.note_id = note.id LEFT JOIN cash ON cash.note_id = note.id
    LEFT JOIN elsewhere ON elsewhere.note_id = note.id,
    LATERAL (
        SELECT sum((amounts ->> 'net')::numeric) AS net, sum({sum_of("amounts -> 'taxes'")}) AS tax,
            sum(CASE WHEN amounts -> 'bases' IS NOT NULL THEN {sum_of("amounts -> 'bases'")}
                ELSE (amounts ->> 'net')::numeric * json_array_length(amounts -> 'taxes') END)
                AS base
        FROM json_to_recordset(note.lines) AS line (amounts json)
    ) AS line"""

_CREDIT = "credit_balance + hold"
_OWN = "(NOT imported)::int"

AUDITS = (
    Audit(
        "note",
        _NOTES,
        same(BAD_DOCUMENT, "its subtotal is {}, but its lines come to {}", "subtotal", "net"),
        same(BAD_DOCUMENT, "its total is {}, but its lines come to {}", "total", "net + tax"),
        same(BAD_DOCUMENT, "its taxes come to {}, but its lines' to {}", "tax_summary", "tax"),
        same(BAD_DOCUMENT, "its tax bases are {}, but its lines' {}", "base_summary", "base"),
        same(
            BAD_DOCUMENT,
            "its outcome's parts come to {}, not {}",
            f"applied_to_invoice + refund + {_CREDIT} + out_of_band",
            "(total - withholding) * (kind = 'credit')::int",
        ),
        Rule(
            BAD_DOCUMENT,
            "its invoice is missing, or of another customer, entity or currency",
            "is_astray",
        ),
        within(
            OVER_CREDIT,
            "{} was spent of its credit of {}",
            "all_applied + all_paid_out + coalesce(debited_credit, 0) + expired",
            _CREDIT,
        ),
        within(OVER_CREDIT, "debit notes reverse {} of its {}", "debited", "total"),
        running_total("applied", "all_applied"),
        running_total("paid_out", "all_paid_out"),
        running_total("refund", "refunded"),
        running_total("taken_back", "coalesce(debited_credit, 0) + expired"),
        booked("expired_credit", "booked_expired", "-expired"),
        booked("cash", "booked_cash", "-transferred"),
        running_total("reversed", "debited"),
        same(
            STALE_TOTAL,
            "reversed_lines come to {}, but its debit notes to {}",
            "lines_reversed",
            "debited",
        ),
        within(STALE_TOTAL, "held is {}, but it was issued with a hold of {}", "held", "hold"),
        same(
            JOURNAL_MISMATCH,
            "its issue is in the journal {} times, not {}",
            "postings",
            _OWN,
            is_money=False,
        ),
        booked("sales_returns", "booked_net", f"net * sign * {_OWN}"),
        booked("tax_payable", "booked_tax", f"tax * sign * {_OWN}"),
        booked("refunds_payable", "booked_payable", "-payable"),
        booked(
            "customer_credit",
            "booked_credit * (kind = 'credit')::int",
            f"all_applied + all_paid_out + expired - ({_CREDIT})",
        ),
        booked(
            "settled_elsewhere",
            "booked_elsewhere",
            """CASE WHEN imported THEN -resolved_elsewhere
                    ELSE -out_of_band - coalesce(credit_paid_elsewhere, 0) END""",
        ),
    ),
)
