"""The rate at which each journal entry is converted, and the records that lack one."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from ..database import Connection

# Invoices, those that replace others included, with their payments and chargebacks.
BOOKED_UPSTREAM = ("invoice", "rebill", "payment", "dispute", "spent_upstream", "voided_upstream")
# Each entry with its note, and with what holds its rate: `invoice`, or else the note `origin`.
# Credit that is applied keeps the rate of the note that it comes from.
ENTRIES = """journal AS entry
    LEFT JOIN notes AS note ON note.id = entry.note_id
    LEFT JOIN notes AS origin ON origin.id = coalesce(note.reverses, note.id)
    LEFT JOIN invoices AS invoice
        ON invoice.id = CASE WHEN entry.note_id IS NULL THEN entry.invoice_id
            ELSE note.invoice_id END"""
HOLDER = "coalesce('invoice ' || invoice.id, 'note ' || origin.id)"


def rate_into(currency: str) -> str:
    """SQL over `ENTRIES`, given SQL for the entity's currency."""
    return f"""CASE WHEN entry.currency = {currency} THEN '1'
        WHEN invoice.tax_currency = {currency} THEN invoice.exchange_rate
        WHEN {currency} IS NOT NULL THEN coalesce(invoice.books_rate, origin.books_rate) END"""


class MissingRate(NamedTuple):
    invoice_id: str | None
    # Of the first note that needs the rate. Without an invoice, it is the one to be given it.
    note_id: str | None
    note_number: str | None
    customer_id: str
    currency: str
    books_currency: str
    since: datetime


_OWED = """
SELECT coalesce(reverses, note_id) FROM journal_lines AS leg JOIN notes ON notes.id = note_id
WHERE account IN ('customer_credit', 'refunds_payable') AND booked_at < $4
GROUP BY 1 HAVING sum(amount) <> 0"""


async def missing(
    connection: Connection,
    currencies: Mapping[str, str],
    most: int,
    skip: int = 0,
    between: tuple[datetime, datetime] | tuple[None, None] = (None, None),
) -> tuple[int, list[MissingRate]]:
    """How many records lack a rate, and the oldest. `currencies` has each entity's.

    A span takes in the earlier notes on which something was still owed when it began.
    """
    # No index finds these, as it would slow issuing.
    await connection.execute("SET LOCAL enable_seqscan = on")
    rows = await connection.fetch(
        f"""
        SELECT count(*) OVER (), * FROM (
            SELECT DISTINCT ON ({HOLDER}) invoice.id AS invoice_id, origin.id AS note_id,
                origin.number, entry.customer_id, entry.currency, books.currency, booked_at
            FROM {ENTRIES}
                JOIN unnest($1::text[], $2::text[]) AS books (entity, currency)
                    ON books.entity = entry.entity AND books.currency <> entry.currency
            WHERE {rate_into("books.currency")} IS NULL
                AND (booked_at <@ tstzrange($4, $5) OR booked_at < $4 AND origin.id IN ({_OWED}))
                AND (entry.kind <> ALL($3) OR entry.kind = 'rebill' AND invoice.numbered_here)
            ORDER BY {HOLDER}, origin.id IS NULL, entry.id
        ) AS lacking ORDER BY booked_at, invoice_id, note_id LIMIT $6
        """,
        *(list(currencies), list(currencies.values()), BOOKED_UPSTREAM, *between, skip + most + 1),
    )
    return rows[0][0] if rows else 0, [MissingRate(*row[1:]) for row in rows[skip : skip + most]]
