"""Tax on notes, and on the replacement invoices that we numbered."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from decimal import Decimal
from typing import Any, get_args

from creditnotes.domain.books.journal import EntryKind

from ..postgres.books.note_rules import SIGN
from ..postgres.database import Connection
from .entries import entries
from .output import money
from .scope import Row, Scope, export, within

_KEY = (
    *("entity", "jurisdiction", "tax_type", "tax_name", "category", "rate", "exemption_reason"),
    *("currency", "tax_currency"),
)
_TAX = f"""
SELECT entity, tax ->> 'jurisdiction' AS jurisdiction, tax ->> 'type' AS tax_type,
    tax ->> 'name' AS tax_name, tax ->> 'category' AS category, (tax ->> 'rate')::numeric AS rate,
    tax ->> 'exemption_reason' AS exemption_reason, currency,
    coalesce(tax_currency, currency) AS tax_currency,
    sum(sign * base) AS base, sum(sign * amount) AS tax,
    sum(sign * CASE WHEN tax_currency IS NULL THEN amount ELSE coalesce(in_tax_currency, 0) END)
        AS converted,
    count(DISTINCT id) AS notes
FROM notes, LATERAL (SELECT {SIGN} AS sign) AS signed,
    json_to_recordset(taxes) AS each (tax json, base bigint, amount bigint, in_tax_currency numeric)
WHERE NOT imported AND {within("issued_at", "entity")}
GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9 ORDER BY 1, 2, 3, 4, 5, 6, 7, 8, 9
"""

Sums = defaultdict[tuple[Any, ...], Counter[str]]


def _added_columns(scope: Scope) -> list[str]:
    in_books = ["books_currency", "books_base", "books_tax"] * scope.covers(scope.currencies)
    return in_books + ["replacements"] * scope.with_replacements


@export(
    """entity jurisdiction tax_type tax_name category rate exemption_reason currency base tax
    tax_currency tax_in_tax_currency notes""",
    _added_columns,
)
async def tax(connection: Connection, scope: Scope) -> AsyncIterator[Row]:
    sums: Sums = defaultdict(Counter)
    async for found in scope.fetch(connection, _TAX):
        figures = {name: int(found[name]) for name in ("base", "tax", "converted", "notes")}
        sums[tuple(found[name] for name in _KEY)].update(figures)
    if _added_columns(scope):
        await _add_from_journal(sums, connection, scope)
    for key, of in sums.items():
        row = dict(zip(_KEY, key, strict=True))
        if books := scope.currencies.get(row["entity"]):
            row["books_currency"] = books
            if not of["without_rate"]:
                row |= {name: money(of[name], books) for name in ("books_base", "books_tax")}
        yield row | {
            "rate": f"{row['rate']:f}",
            "base": money(of["base"], row["currency"]),
            "tax": money(of["tax"], row["currency"]),
            "tax_in_tax_currency": money(of["converted"], row["tax_currency"]),
            "notes": of["notes"],
            "replacements": of["replacements"],
        }


async def _add_from_journal(sums: Sums, connection: Connection, scope: Scope) -> None:
    kinds = ["credit_note", "debit_note"] * scope.covers(scope.currencies)
    kinds += ["rebill"] * scope.with_replacements
    left_out = [kind for kind in get_args(EntryKind) if kind not in kinds]
    async for about, _, taxes in entries(connection, scope, left_out):
        is_replacement, counted = about["kind"] == "rebill", set()
        if is_replacement and not about["numbered_here"]:
            continue
        for part in taxes:
            of = part.tax
            key = (
                *(about["entity"], of.jurisdiction, of.type, of.name, of.category),
                *(Decimal(of.rate), of.exemption_reason, about["currency"]),
                about["tax_currency"] or about["currency"],
            )
            sums[key].update(
                books_base=part.converted_base or 0,
                books_tax=part.converted or 0,
                without_rate=part.converted is None,
            )
            if is_replacement:
                sums[key].update(base=part.base, tax=part.amount, converted=part.in_tax_currency)
                sums[key].update(replacements=key not in counted)
                counted.add(key)
