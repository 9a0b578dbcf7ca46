"""Tax as an invoice charges it, and as credits take it back."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from .money import clamp, round_together, share
from .records import Record, replace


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


class Amounts(Record, frozen=True, omit_defaults=True):
    """A line's net and each of its taxes, in minor units."""

    net: int
    taxes: tuple[int, ...]
    # What each tax is charged on. Empty where that is the net for all of them.
    bases: tuple[int, ...] = ()

    @property
    def tax_bases(self) -> tuple[int, ...]:
        return self.bases or (self.net,) * len(self.taxes)

    @property
    def tax(self) -> int:
        return sum(self.taxes)

    @property
    def gross(self) -> int:
        return self.net + sum(self.taxes)

    def __bool__(self) -> bool:
        return bool(self.net or self.bases) or any(self.taxes)

    def __add__(self, other: "Amounts") -> "Amounts":
        return self._combined(operator.add, other)

    def __sub__(self, other: "Amounts") -> "Amounts":
        return self._combined(operator.sub, other)

    def zeroed(self) -> "Amounts":
        return Amounts(0, (0,) * len(self.taxes))

    def with_bases(self, bases: Iterable[int]) -> "Amounts":
        bases = tuple(bases)
        return replace(self, bases=bases if any(base != self.net for base in bases) else ())

    def _combined(self, how: Callable[[int, int], int], other: "Amounts") -> "Amounts":
        assert len(self.taxes) == len(other.taxes)
        combined = Amounts(how(self.net, other.net), tuple(map(how, self.taxes, other.taxes)))
        if self.bases or other.bases:
            return combined.with_bases(map(how, self.tax_bases, other.tax_bases))
        return combined


class Taxable(NamedTuple):
    """An amount to be taxed. A tax paired with a number has been charged at that number."""

    amount: int
    includes_tax: bool
    taxes: Sequence[tuple[Tax, int | None]]
    # The bases that are stated, each under its tax's place in `taxes`.
    bases: Mapping[int, int] = {}


def charge(items: Sequence[Taxable]) -> list[Amounts]:
    """Compute each missing tax once over all items, then share it among them."""
    amounts = [[given or 0 for _, given in item.taxes] for item in items]
    missing: dict[Tax, list[tuple[int, int, Fraction]]] = defaultdict(list)
    for row, item in enumerate(items):
        unknown = [(place, tax) for place, (tax, given) in enumerate(item.taxes) if given is None]
        base: int | Fraction = item.amount
        if item.includes_tax:
            apart = sum(tax.ratio * item.bases.get(place, 0) for place, tax in unknown)
            on_net = (tax.ratio for place, tax in unknown if place not in item.bases)
            base = (item.amount - sum(amounts[row]) - apart) / sum(on_net, Fraction(1))
        for place, tax in unknown:
            missing[tax].append((row, place, tax.ratio * item.bases.get(place, base)))
    for places in missing.values():
        shares = round_together([value for _, _, value in places])
        for (row, place, _), amount in zip(places, shares, strict=True):
            amounts[row][place] = amount
    return [_charged(item, taxes) for item, taxes in zip(items, amounts, strict=True)]


def _charged(item: Taxable, taxes: list[int]) -> Amounts:
    charged = Amounts(item.amount - sum(taxes) * item.includes_tax, tuple(taxes))
    if not item.bases:
        return charged
    return charged.with_bases(item.bases.get(place, charged.net) for place in range(len(taxes)))


def more_of(charged: Amounts, taxes: Sequence[Tax], amount: int, includes_tax: bool) -> Taxable:
    """A further `amount` of a line, at its rates.

    Stated bases grow in proportion, and so do the levies in them, which have no rate.
    """
    whole = charged.gross if includes_tax else charged.net
    if not (charged.bases and whole):
        return Taxable(amount, includes_tax, [(tax, None) for tax in taxes])
    given = [
        (tax, None if tax.ratio else share(levy, amount, whole))
        for tax, levy in zip(taxes, charged.taxes, strict=True)
    ]
    bases = {
        place: share(base, amount, whole)
        for place, base in enumerate(charged.bases)
        if base != charged.net
    }
    return Taxable(amount, includes_tax, given, bases)


def take_net(whole: Amounts, taken: Amounts, net: int) -> Amounts:
    """The next `net` of a line. Rounding the running total makes the parts add up to the whole."""
    if not net:
        return whole.zeroed()
    taxes = _next_shares(whole.taxes, taken.taxes, taken.net + net, whole.net)
    return _with_next_bases(whole, taken, Amounts(net, tuple(taxes)))


def take_gross(whole: Amounts, taken: Amounts, gross: int) -> Amounts:
    """The next `gross` of a line, which must lie between zero and what is left of it."""
    if not gross:
        return whole.zeroed()
    in_all, so_far = whole.gross, taken.gross
    if gross == in_all - so_far:
        return whole - taken
    taxes = _next_shares(whole.taxes, taken.taxes, so_far + gross, in_all or -so_far)
    rest = gross - sum(taxes)
    net = clamp(rest, whole.net - taken.net)
    if net != rest:
        # The net cannot be the rest without passing the line, so the taxes make up the difference.
        for place, bound in enumerate((whole - taken).taxes):
            taxes[place] = clamp(taxes[place] + gross - net - sum(taxes), bound)
    return _with_next_bases(whole, taken, Amounts(net, tuple(taxes)))


def _with_next_bases(whole: Amounts, taken: Amounts, amounts: Amounts) -> Amounts:
    """A stated base follows the net, or the tax on a line that has nothing else."""
    if not whole.bases:
        return amounts
    part, of = taken.net + amounts.net, whole.net
    if not of:
        part, of = taken.tax + amounts.tax, whole.tax
    bases = _next_shares(whole.bases, taken.tax_bases, part, of) if of else [0] * len(whole.bases)
    figures = (whole.net, *whole.taxes)
    if min(figures) >= 0 or max(figures) <= 0:
        # A tax on top of all the others stays so, however each of those was rounded.
        for place, base in enumerate(whole.bases):
            if base == whole.gross - whole.taxes[place]:
                bases[place] = amounts.gross - amounts.taxes[place]
    return amounts.with_bases(bases)


def _next_shares(whole: Sequence[int], taken: Sequence[int], part: int, of: int) -> list[int]:
    return [
        clamp(share(charged, part, of) - credited, charged - credited)
        for charged, credited in zip(whole, taken, strict=True)
    ]


def by_tax(lines: Iterable[tuple[Sequence[Tax], Amounts]]) -> dict[Tax, tuple[int, int]]:
    """Each tax's base and amount, in order of first appearance."""
    totals: dict[Tax, tuple[int, int]] = {}
    for taxes, amounts in lines:
        for tax, base, amount in zip(taxes, amounts.tax_bases, amounts.taxes, strict=True):
            bases, total = totals.get(tax, (0, 0))
            totals[tax] = (bases + base, total + amount)
    return totals
