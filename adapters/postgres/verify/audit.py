"""An audit is a query that recomputes each record, and the rules that its rows must keep."""

from collections.abc import AsyncIterator
from decimal import Decimal
from typing import NamedTuple

from creditnotes.domain.values.money import DIGITS, show

from ..database import PLAN_FENCE, Connection

NUMBERING = "numbering"
OVER_CREDIT = "over_credit"
OVER_REFUND = "over_refund"
STALE_TOTAL = "stale_total"
UNBALANCED_JOURNAL = "unbalanced_journal"
JOURNAL_MISMATCH = "journal_mismatch"
BAD_DOCUMENT = "bad_document"
LOST_WORK = "lost_work"


class Fault(NamedTuple):
    kind: str
    record: str
    id: str
    number: str | None
    detail: str


class Rule(NamedTuple):
    """Broken where the SQL `broken` is true. `text` shows the values of `left` and `right`."""

    kind: str
    text: str
    broken: str
    left: str = "0"
    right: str = "0"
    is_money: bool = True


def same(kind: str, text: str, left: str, right: str, *, is_money: bool = True) -> Rule:
    left, right = f"coalesce({left}, 0)", f"coalesce({right}, 0)"
    return Rule(kind, text, f"{left} <> {right}", left, right, is_money)


def within(kind: str, text: str, amount: str, bound: str) -> Rule:
    """`amount` lies between zero and `bound`, which may be negative."""
    amount, bound = f"coalesce({amount}, 0)", f"coalesce({bound}, 0)"
    return Rule(kind, text, f"{amount} NOT BETWEEN SYMMETRIC 0 AND {bound}", amount, bound)


def running_total(column: str, recomputed: str) -> Rule:
    text = f"{column} is {{}}, but the documents come to {{}}"
    return same(STALE_TOTAL, text, column, recomputed)


def booked(account: str, column: str, recomputed: str) -> Rule:
    text = f"the journal has {{}} in {account}, but the documents come to {{}}"
    return same(JOURNAL_MISMATCH, text, column, recomputed)


class Audit:
    """`query` gives `id`, `number`, `currency` and `part`, besides what the rules read."""

    def __init__(self, record: str, query: str, *rules: Rule) -> None:
        self.record, self.query, self.rules = record, query, rules

    async def faults(self, connection: Connection) -> AsyncIterator[Fault]:
        checks = ", ".join(
            f"({index}, {rule.broken}, ({rule.left})::numeric, ({rule.right})::numeric)"
            for index, rule in enumerate(self.rules)
        )
        # The fence keeps each column from being computed again for every rule that reads it.
        query = f"""
            SELECT id::text, number, currency, part, rule, left_value, right_value
            FROM ({self.query} {PLAN_FENCE}) AS record,
                LATERAL (VALUES {checks}) AS checks (rule, broken, left_value, right_value)
            WHERE broken ORDER BY record.id, part, rule"""
        async for name, number, currency, part, index, *values in connection.cursor(query):
            rule = self.rules[index]
            detail = rule.text.format(*(_spelled(x, rule.is_money and currency) for x in values))
            yield Fault(rule.kind, self.record, name, number, f"{part}: " * bool(part) + detail)


def _spelled(value: Decimal, currency: str | bool | None) -> str:
    if isinstance(currency, str) and currency in DIGITS:
        return show(int(value), currency)
    return str(value)
