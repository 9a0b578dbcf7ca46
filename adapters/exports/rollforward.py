"""From opening to closing balance, for the credit and the refunds that customers are owed."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator

from ..postgres.books.rates import BOOKED_UPSTREAM
from ..postgres.database import Connection
from .entries import entries
from .output import money
from .scope import Row, Scope, export, until_end, within

MOVEMENTS = ("issued", "imported", "applied", "paid_out", "reversed", "expired", "transferred")
_FIGURES = ("opening", *MOVEMENTS, "closing")
# By account and kind of entry. Any other moves money between these two, or settles it elsewhere.
_MOVEMENT = {
    ("customer_credit", "credit_note"): "issued",
    ("customer_credit", "import"): "imported",
    ("customer_credit", "application"): "applied",
    ("customer_credit", "pay_out"): "paid_out",
    ("customer_credit", "debit_note"): "reversed",
    ("customer_credit", "expiry"): "expired",
    ("refunds_payable", "credit_note"): "issued",
    ("refunds_payable", "import"): "imported",
    ("refunds_payable", "refund"): "paid_out",
}
_SUMS = f"""
SELECT entity, account, currency, kind, amount < 0 AS raises, -sum(amount) AS amount,
    {within("booked_at", "entity")} AS is_within
FROM journal_lines
WHERE account IN ('customer_credit', 'refunds_payable') AND {until_end("booked_at", "entity")}
GROUP BY 1, 2, 3, 4, 5, 7 ORDER BY 1, 2, 3
"""


Sums = defaultdict[tuple[str, str, str], Counter[str]]


def _added_columns(scope: Scope) -> list[str]:
    return [f"books_{x}" for x in ("currency", *_FIGURES)] * scope.covers(scope.currencies)


@export(f"entity account currency {' '.join(_FIGURES)}", _added_columns)
async def rollforward(connection: Connection, scope: Scope) -> AsyncIterator[Row]:
    sums: Sums = defaultdict(Counter)
    async for entity, account, currency, kind, raises, amount, is_within in scope.fetch(
        connection, _SUMS
    ):
        column = _movement(account, kind, raises) if is_within else "opening"
        sums[entity, account, currency].update({column: int(amount), "closing": int(amount)})
    is_foreign = any(scope.currencies.get(entity, x) != x for entity, _, x in sums)
    converted: Sums = await _converted(connection, scope) if is_foreign else defaultdict(Counter)
    for key, figures in sums.items():
        entity, account, currency = key
        row: Row = {"entity": entity, "account": account, "currency": currency}
        row |= {x: money(figures[x], currency) for x in _FIGURES}
        if books := scope.currencies.get(entity):
            row["books_currency"] = books
            in_books = figures if books == currency else converted[key]
            if not in_books["without_rate"]:
                row |= {f"books_{x}": money(in_books[x], books) for x in _FIGURES}
        yield row


def _movement(account: str, kind: str, raises: bool) -> str:
    if kind == "refund" and raises:
        # It failed after it had been paid.
        return "reversed"
    return _MOVEMENT.get((account, kind), "transferred")


async def _converted(connection: Connection, scope: Scope) -> Sums:
    """As the journal export has them. What was settled before the span needs no rate."""
    sums: Sums = defaultdict(Counter)
    async for about, legs, _ in entries(connection, scope, BOOKED_UPSTREAM, with_earlier=True):
        is_within = about["is_within"]
        for account, _, amount, converted in legs:
            figures = sums[about["entity"], account, about["currency"]]
            if converted is None:
                figures["without_rate"] += abs(amount) if is_within else -amount
                continue
            column = _movement(account, about["kind"], amount < 0) if is_within else "opening"
            figures[column] -= converted
            figures["closing"] -= converted
    return sums
