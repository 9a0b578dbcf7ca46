"""Journal entries split by tax, and in the currency of their entity's books."""

import pickle
import sqlite3
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from creditnotes.domain.books.conversion import SALES, Converter, Pot, minor_rate
from creditnotes.domain.books.notes import TaxTotal
from creditnotes.domain.values.money import plain, round_together
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.tax import Amounts, Tax, by_tax

from ..postgres.books.rates import BOOKED_UPSTREAM, ENTRIES, HOLDER, rate_into
from ..postgres.database import Connection
from .scope import Scope, until_end, within

_LINES = msgspec.json.Decoder(list[tuple[tuple[Tax, ...] | None, Amounts]])
_TAXES = msgspec.json.Decoder(list[TaxTotal])
_BOOKS_CURRENCY = "($7::text[])[array_position($6::text[], entry.entity)]"
_IS_SALE = "accounts && '{sales_returns,revenue,tax_payable}'"

# An entry's cents depend on those before it at the same rate, so such entries are read too.
_ENTRIES = f"""
WITH providers AS (
    SELECT unnest(replaces || invoices.id) AS invoice_id,
        coalesce(min(provider) FILTER (WHERE outside_refunds::text <> '[]'), min(provider))
            AS refunder,
        CASE count(DISTINCT provider) WHEN 1 THEN min(provider) END AS payer
    FROM payments JOIN invoices ON invoices.id = invoice_id WHERE $8 GROUP BY invoices.id
), foreign_holders AS (
    SELECT DISTINCT {HOLDER} AS holder FROM {ENTRIES}
    WHERE entry.currency <> {_BOOKS_CURRENCY} AND ($10 OR {within("booked_at", "entry.entity")})
), chosen AS (
    SELECT entry.id AS entry_id, booked_at, entry.kind, entry.entity, entry.currency, accounts,
        amounts, entry.customer_id, entry.invoice_id, entry.note_id, entry.refund_id, note.number,
        note.reason, origin.reason AS origin_reason, {HOLDER} AS holder,
        note.details -> 'customer' ->> 'tax_id' AS customer_tax_id,
        entry.kind = ANY($9) AS is_upstream, invoice.numbered_here,
        {_BOOKS_CURRENCY} AS books_currency, {rate_into(_BOOKS_CURRENCY)} AS rate,
        invoice.tax_currency, invoice.exchange_rate AS tax_rate,
        CASE WHEN {_IS_SALE} THEN note.taxes END AS taxes,
        CASE WHEN {_IS_SALE} THEN (
            SELECT json_agg(json_build_array(
                line -> 'taxes', coalesce(line -> 'amounts', line -> 'charged')))
            FROM json_array_elements(coalesce(note.lines, invoice.lines)) AS line
        ) END AS lines,
        {within("booked_at", "entry.entity")} AS is_within
    FROM {ENTRIES} LEFT JOIN foreign_holders ON foreign_holders.holder = {HOLDER}
    WHERE entry.kind <> ALL($5) AND {until_end("booked_at", "entry.entity")}
        AND (foreign_holders.holder IS NOT NULL OR {within("booked_at", "entry.entity")})
)
SELECT chosen.*, invoices.number AS invoice_number,
    row_number() OVER (ORDER BY chosen.entity, booked_at, entry_id) AS place,
    CASE WHEN refund_id IS NOT NULL THEN refunds.provider
        WHEN chosen.kind IN ('provider_refund', 'excess') THEN refunder
        WHEN chosen.kind IN ('payment', 'dispute') THEN payer
        WHEN $8 THEN (SELECT CASE count(DISTINCT provider) WHEN 1 THEN min(provider) END
            FROM refunds WHERE note_id = chosen.note_id AND created_at <= booked_at)
    END AS provider
FROM chosen LEFT JOIN invoices ON invoices.id = chosen.invoice_id
    LEFT JOIN refunds ON refunds.id = refund_id
    LEFT JOIN providers ON providers.invoice_id = chosen.invoice_id
ORDER BY holder COLLATE "C", is_upstream, booked_at, entry_id
"""


class Leg(NamedTuple):
    account: str
    # On sales, the lines' taxes taken as one.
    tax: Tax | None
    amount: int
    # In the books' currency. None if the entity names none, or the rate is missing.
    converted: int | None


class TaxPart(NamedTuple):
    """Signed as in the tax export, so negative for a credit."""

    tax: Tax
    base: int
    amount: int
    in_tax_currency: int
    converted_base: int | None
    converted: int | None


class Entry(NamedTuple):
    # The query's columns.
    about: dict[str, Any]
    legs: list[Leg]
    taxes: list[TaxPart]


async def entries(
    connection: Connection, scope: Scope, left_out: Sequence[str], *, with_earlier: bool = False
) -> AsyncIterator[Entry]:
    """In the journal's order. `with_earlier` adds those in a foreign currency before the span."""
    async with AsyncExitStack() as stack:
        spool = scope.spool or await stack.enter_async_context(
            spooled(connection, scope, left_out, with_earlier=with_earlier)
        )
        query = "SELECT kind, entry FROM entries WHERE is_within OR ? ORDER BY place"
        for kind, stored in spool.execute(query, (with_earlier,)):
            if kind not in left_out:
                yield pickle.loads(stored)


@asynccontextmanager
async def spooled(
    connection: Connection, scope: Scope, left_out: Sequence[str], *, with_earlier: bool
) -> AsyncIterator[sqlite3.Connection]:
    """Entries are converted in another order than the journal's, so they wait in a file."""
    by_provider = any(rule.provider for x in scope.ledgers.values() for rule in x.rules)
    values = (left_out, list(scope.currencies), list(scope.currencies.values()), by_provider)
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE entries (place integer PRIMARY KEY, is_within, kind, entry)")
        group, converter = None, None
        # The planner takes a span for a few rows, and would scan a table for each of them.
        await connection.execute("SET LOCAL enable_nestloop = off")
        async for row in scope.fetch(connection, _ENTRIES, *values, BOOKED_UPSTREAM, with_earlier):
            # What the billing system books is rounded apart, so showing it changes no other row.
            if group != (group := (row["holder"], row["is_upstream"])):
                converter = _converter(row)
            entry = _entry(dict(row), converter)
            if row["is_within"] or with_earlier:
                spool.execute(
                    "INSERT INTO entries VALUES (?, ?, ?, ?)",
                    (row["place"], row["is_within"], row["kind"], pickle.dumps(entry)),
                )
        await connection.execute("SET LOCAL enable_nestloop = on")
        yield spool


def _converter(row: Any) -> Converter | None:
    if not row["rate"]:
        return None
    return Converter(minor_rate(row["rate"], row["currency"], row["books_currency"]))


def _entry(about: dict[str, Any], converter: Converter | None) -> Entry:
    lines = [(taxes or (), x) for taxes, x in _LINES.decode(about.pop("lines") or "[]")]
    stored = about.pop("taxes")
    totals = _TAXES.decode(stored) if stored else _invoice_taxes(about, lines)
    # The side of the journal that its sales and tax are on.
    side = 1 if about["kind"] == "credit_note" else -1
    legs = _split(about, lines, totals, side)
    stated = {}
    if about["tax_currency"] == about["books_currency"]:
        known = (x for x in totals if x.in_tax_currency is not None)
        stated = {Pot("tax_payable", x.tax): side * (x.in_tax_currency or 0) for x in known}
    converted = converter.entry(legs, stated) if converter else {}
    taxes = [
        TaxPart(
            x.tax,
            -side * x.base,
            -side * x.amount,
            -side * ((x.in_tax_currency or 0) if about["tax_currency"] else x.amount),
            converter.amount(x.tax, -side * x.base) if converter else None,
            -converted[Pot("tax_payable", x.tax)] if converter else None,
        )
        for x in totals
    ]
    shown = (Leg(*pot, amount, converted.get(pot)) for pot, amount in legs.items())
    return Entry(about, [leg for leg in shown if leg.amount or leg.converted], taxes)


def _split(
    about: dict[str, Any],
    lines: Sequence[tuple[tuple[Tax, ...], Amounts]],
    totals: Sequence[TaxTotal],
    side: int,
) -> Counter[Pot]:
    """The entry's legs. The lines say which tax each part of its sales and its tax is for."""
    sales = "sales_returns" if about["note_id"] else "revenue"
    parts: Counter[Pot] = Counter()
    for taxes, amounts in lines:
        parts[Pot(sales, _as_one(taxes))] += side * amounts.net
    for total in totals:
        parts[Pot("tax_payable", total.tax)] += side * total.amount
    legs: Counter[Pot] = Counter()
    for account, amount in zip(about.pop("accounts"), about.pop("amounts"), strict=True):
        own = {pot: part for pot, part in parts.items() if pot.account == account}
        legs.update(own)
        # The journal is the record, so it is shown whole even where the lines do not bear it out.
        if rest := amount - sum(own.values()):
            legs[Pot(account, _as_one(()) if account in SALES else None)] += rest
    legs.update({pot: part for pot, part in parts.items() if pot not in legs})
    return legs


@lru_cache(maxsize=1024)
def _as_one(taxes: tuple[Tax, ...]) -> Tax:
    rate = plain(sum((Decimal(tax.rate) for tax in taxes), Decimal(0)))
    if not taxes:
        return Tax(rate)
    return Tax(rate, category=taxes[0].category, jurisdiction=taxes[0].jurisdiction)


def _invoice_taxes(
    about: dict[str, Any], lines: Sequence[tuple[Sequence[Tax], Amounts]]
) -> list[TaxTotal]:
    """As the invoice's own documents state them."""
    totals = [TaxTotal(tax, base, amount) for tax, (base, amount) in by_tax(lines).items()]
    if not about["tax_currency"]:
        return totals
    rate = minor_rate(about["tax_rate"], about["currency"], about["tax_currency"])
    shares = round_together([total.amount * rate for total in totals])
    return [replace(x, in_tax_currency=share) for x, share in zip(totals, shares, strict=True)]
