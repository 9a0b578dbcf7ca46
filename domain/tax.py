"""Tax as an invoice charges it, and as credits take it back."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from .money import apportion, clamp, half_up, share
from .records import Record


class Tax(Record, frozen=True, omit_defaults=True):
    """What makes two taxes the same tax. `rate` is a percentage in `money.plain` form."""

    rate: str
    name: str | None = None
    type: str | None = None
    category: str | None = None
    jurisdiction: str | None = None
    exemption_reason: str | None = None
    exemption_reason_code: str | None = None
    # Keeps apart taxes on one line that look alike, such as two unnamed ones of 9%.
    twin: int = 0

    @property
    def ratio(self) -> Fraction:
        return _ratio(self.rate)


@lru_cache(maxsize=1024)
def _ratio(rate: str) -> Fraction:
    return Fraction(rate) / 100


class Amounts(Record, frozen=True):
    """A line's net and each of its taxes, in minor units."""

    net: int
    taxes: tuple[int, ...]

    @property
    def tax(self) -> int:
        return sum(self.taxes)

    @property
    def gross(self) -> int:
        return self.net + sum(self.taxes)

    def __bool__(self) -> bool:
        return bool(self.net) or any(self.taxes)

    def __add__(self, other: "Amounts") -> "Amounts":
        taxes = tuple(a + b for a, b in zip(self.taxes, other.taxes, strict=True))
        return Amounts(self.net + other.net, taxes)

    def __sub__(self, other: "Amounts") -> "Amounts":
        taxes = tuple(a - b for a, b in zip(self.taxes, other.taxes, strict=True))
        return Amounts(self.net - other.net, taxes)

    def zeroed(self) -> "Amounts":
        return Amounts(0, (0,) * len(self.taxes))


class Taxable(NamedTuple):
    """An amount to be taxed. A tax paired with a number has been charged at that number."""

    amount: int
    includes_tax: bool
    taxes: Sequence[tuple[Tax, int | None]]


def charge(items: Sequence[Taxable]) -> list[Amounts]:
    """Compute each missing tax once over all items, then share it among them."""
    amounts = [[given or 0 for _, given in item.taxes] for item in items]
    missing: dict[Tax, list[tuple[int, int, Fraction]]] = defaultdict(list)
    for row, item in enumerate(items):
        unknown = [(place, tax) for place, (tax, given) in enumerate(item.taxes) if given is None]
        base: int | Fraction = item.amount
        if item.includes_tax:
            ratios = sum((tax.ratio for _, tax in unknown), Fraction(1))
            base = (item.amount - sum(amounts[row])) / ratios
        for place, tax in unknown:
            missing[tax].append((row, place, tax.ratio * base))
    for places in missing.values():
        exact = [value for _, _, value in places]
        shares = apportion(half_up(sum(exact[1:], exact[0])), exact)
        for (row, place, _), amount in zip(places, shares, strict=True):
            amounts[row][place] = amount
    return [
        Amounts(item.amount - sum(taxes) * item.includes_tax, tuple(taxes))
        for item, taxes in zip(items, amounts, strict=True)
    ]


def take_net(whole: Amounts, taken: Amounts, net: int) -> Amounts:
    """The next `net` of a line. Rounding the running total makes the parts add up to the whole."""
    if not net:
        return whole.zeroed()
    return Amounts(net, tuple(_next_taxes(whole, taken, taken.net + net, whole.net)))


def take_gross(whole: Amounts, taken: Amounts, gross: int) -> Amounts:
    """The next `gross` of a line, which must lie between zero and what is left of it."""
    if not gross:
        return whole.zeroed()
    left = whole - taken
    if gross == left.gross:
        return left
    taxes = _next_taxes(whole, taken, taken.gross + gross, whole.gross or left.gross)
    net = clamp(gross - sum(taxes), left.net)
    # Where the net cannot be the rest without passing the line, the taxes make up the difference.
    for place, bound in enumerate(left.taxes):
        taxes[place] = clamp(taxes[place] + gross - net - sum(taxes), bound)
    return Amounts(net, tuple(taxes))


def _next_taxes(whole: Amounts, taken: Amounts, part: int, of: int) -> list[int]:
    return [
        clamp(share(charged, part, of) - credited, charged - credited)
        for charged, credited in zip(whole.taxes, taken.taxes, strict=True)
    ]


def by_tax(lines: Iterable[tuple[Sequence[Tax], Amounts]]) -> dict[Tax, tuple[int, int]]:
    """Each tax's base and amount, in order of first appearance."""
    totals: dict[Tax, tuple[int, int]] = {}
    for taxes, amounts in lines:
        for tax, amount in zip(taxes, amounts.taxes, strict=True):
            base, total = totals.get(tax, (0, 0))
            totals[tax] = (base + amounts.net, total + amount)
    return totals
