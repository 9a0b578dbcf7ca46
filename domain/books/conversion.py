"""Journal entries in the currency of an entity's books."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from ..values.money import DIGITS, share
from ..values.tax import Tax

SALES = ("sales_returns", "revenue")


class Pot(NamedTuple):
    """What is rounded by itself: an account, or one tax's part of it."""

    account: str
    tax: Tax | None = None


@lru_cache(maxsize=1024)
def minor_rate(rate: str, currency: str, target: str) -> Fraction:
    """The minor units of `target` in one minor unit of `currency`."""
    return Fraction(rate) * Fraction(10) ** (DIGITS[target] - DIGITS[currency])


class Converter:
    """Converts the entries of one invoice, or one standalone note, in the order of their booking.

    Running totals are rounded, so parts add up to the whole, and what is settled in one currency
    is settled in both.
    """

    def __init__(self, rate: Fraction) -> None:
        self._rate = rate.as_integer_ratio()
        self._totals: defaultdict[Hashable, int] = defaultdict(int)
        self._converted: defaultdict[Hashable, int] = defaultdict(int)

    def amount(self, key: Hashable, amount: int, stated: int | None = None) -> int:
        """The next part of the running total `key`. A figure that a document states stands."""
        self._totals[key] += amount
        if stated is None:
            stated = share(self._totals[key], *self._rate) - self._converted[key]
        self._converted[key] += stated
        return stated

    def entry(self, legs: Mapping[Pot, int], stated: Mapping[Pot, int]) -> dict[Pot, int]:
        """One leg takes what rounding leaves over, so that the entry balances."""
        converted = {pot: self.amount(pot, amount, stated.get(pot)) for pot, amount in legs.items()}
        if excess := sum(converted.values()):
            taker = max(legs, key=lambda pot: (self._readiness(pot), abs(legs[pot])))
            converted[taker] -= excess
            self._converted[taker] -= excess
        return converted

    def _readiness(self, pot: Pot) -> int:
        """Tax is declared as it stands, and an account that is settled must stay so."""
        if pot.account == "tax_payable":
            return 0
        if pot.account in SALES:
            return 2
        return 3 if self._totals[pot] else 1
