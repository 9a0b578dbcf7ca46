"""A span's number series, and what was still open at its end."""

from collections.abc import AsyncIterator

from ..postgres.database import Connection
from .output import money
from .scope import Row, Scope, export, until_end, within

# What we numbered: notes, and those replacement invoices that came without a number.
NUMBERED = f"""
SELECT entity, kind AS series, currency, id, number, issued_at AS at, subtotal, total FROM notes
WHERE NOT imported AND {within("issued_at", "entity")}
UNION ALL
SELECT DISTINCT invoices.entity, 'rebill', invoices.currency, invoices.id, number, booked_at,
    subtotal, total
FROM journal JOIN invoices ON invoices.id = invoice_id
WHERE kind = 'rebill' AND numbered_here AND {within("booked_at", "invoices.entity")}
"""
DOCUMENTS = f"SELECT series, id, number FROM ({NUMBERED}) AS numbered ORDER BY at, id"
_SERIES = f"""
SELECT DISTINCT ON (entity, series) entity, series, first_value(number) OVER own AS first_number,
    number AS last_number, count(*) OVER (PARTITION BY entity, series)
FROM ({NUMBERED}) AS numbered
WINDOW own AS (PARTITION BY entity, series ORDER BY at, length(number), number)
ORDER BY entity, series, at DESC, length(number) DESC, number DESC
"""


@export("entity series first_number last_number count")
async def series(connection: Connection, scope: Scope) -> AsyncIterator[Row]:
    async for found in scope.fetch(connection, _SERIES):
        yield dict(found)


_TOTALS = f"""
SELECT entity, series, currency, count(*), sum(subtotal) AS net, sum(total) AS total
FROM ({NUMBERED}) AS numbered GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
"""


@export("entity series currency count net tax total")
async def totals(connection: Connection, scope: Scope) -> AsyncIterator[Row]:
    async for found in scope.fetch(connection, _TOTALS):
        sign = -1 if found["series"] == "credit" else 1
        amounts = {
            "net": found["net"],
            "tax": found["total"] - found["net"],
            "total": found["total"],
        }
        yield dict(found) | {
            name: money(sign * x, found["currency"]) for name, x in amounts.items()
        }


# From what never changes, so it reads the same however much has been settled since.
# A refund at the provider follows its payment through rebills, so it goes by the first invoice.
_OPEN = f"""
SELECT leg.entity, CASE account WHEN 'refunds_payable' THEN 'unpaid_refund'
        ELSE 'unlinked_refund' END AS kind,
    leg.currency, abs(sum(amount)) AS amount, min(booked_at) AS since, leg.customer_id,
    coalesce(replaces[1], invoices.id) AS invoice_id, notes.id AS note_id, notes.number
FROM journal_lines AS leg LEFT JOIN invoices ON invoices.id = leg.invoice_id
    LEFT JOIN notes ON notes.id = note_id AND account = 'refunds_payable'
WHERE account IN ('refunds_payable', 'unlinked_refunds') AND {until_end("booked_at", "leg.entity")}
GROUP BY 1, 2, 3, 6, 7, 8 HAVING sum(amount) <> 0
UNION ALL
SELECT entity, 'awaiting_approval', currency, NULL, requested_at, customer_id, invoice_id, note_id,
    NULL
FROM approvals WHERE status <> 'not_needed' AND {until_end("requested_at", "entity")}
    AND (decided_at IS NULL OR NOT ({until_end("decided_at", "entity")}))
UNION ALL
SELECT entity, 'open_dispute', dispute.currency, amount, since, customer_id, invoice_id, NULL, NULL
FROM disputes_at_close AS dispute JOIN seals USING (entity, month)
WHERE {within("ends_at - interval '1 second'", "entity")}
ORDER BY entity, kind, since, invoice_id, note_id, amount
"""


@export("entity kind currency amount since customer_id invoice_id note_id number")
async def still_open(connection: Connection, scope: Scope) -> AsyncIterator[Row]:
    async for found in scope.fetch(connection, _OPEN):
        amount = found["amount"] and money(found["amount"], found["currency"])
        yield dict(found, amount=amount, since=scope.day(found["since"], found["entity"]))
