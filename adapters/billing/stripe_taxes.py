"""The taxes on Stripe's lines, in the shapes from before and after 2025-03-31.basil."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, TypeGuard

from ..providers.stripe_records import id_of
from .mapping import Money, Record, given, number

_CATEGORIES = {
    "reverse_charge": "AE",
    "zero_rated": "Z",
    "customer_exempt": "E",
    "product_exempt": "E",
    "product_exempt_holiday": "E",
    "not_subject_to_tax": "O",
}
# Stripe's rates have at most four decimals.
_MOST_DECIMALS = 4


class LineTax(NamedTuple):
    amount: int
    taxable: int | None
    is_inclusive: bool
    rate_id: str | None
    reason: str | None


def taxes_of(line: Record) -> list[LineTax]:
    return [
        LineTax(
            tax["amount"],
            tax.get("taxable_amount"),
            bool(tax.get("inclusive")) or tax.get("tax_behavior") == "inclusive",
            id_of(_rate_of(tax)),
            tax.get("taxability_reason"),
        )
        for tax in _listed(line)
    ]


def rates_within(invoice: Record) -> dict[str, Record]:
    return {rate["id"]: rate for rate in _rates_named(invoice) if _is_spelled_out(rate)}


def rates_lacking(invoice: Record) -> set[str]:
    named = [rate for rate in _rates_named(invoice) if rate]
    return set(map(id_of, named)) - {rate["id"] for rate in named if _is_spelled_out(rate)}


def _is_spelled_out(rate: object) -> TypeGuard[Record]:
    """A blank `object` marks a rate that is not expanded."""
    return isinstance(rate, dict) and bool(rate.get("object"))


def _rates_named(invoice: Record) -> Iterator[Record | str | None]:
    yield from invoice.get("default_tax_rates") or ()
    for line in (*invoice["lines"]["data"], invoice.get("shipping_cost") or {}):
        yield from line.get("tax_rates") or ()
        yield from map(_rate_of, _listed(line))


def _listed(line: Record) -> list[Record]:
    return line.get("taxes") or line.get("tax_amounts") or []


def _rate_of(tax: Record) -> Record | str | None:
    details = tax.get("tax_rate_details") or tax
    return details.get("tax_rate") or tax.get("rate")


class Rates:
    """Names the rate of each of an invoice's taxes: Stripe's, if that agrees with the amount."""

    def __init__(self, known: Mapping[str, Record], taxes: Sequence[LineTax], money: Money) -> None:
        self._known, self._money = known, money
        self._charged: dict[str | None, list[tuple[int, int]]] = defaultdict(list)
        self._derived: dict[str | None, Decimal] = {}
        for tax in taxes:
            if tax.amount and tax.taxable:
                self._charged[tax.rate_id].append((tax.taxable, tax.amount))

    def describe(self, tax: LineTax, net: int) -> tuple[Record, bool]:
        """The tax as our messages have it, and whether its rate had to be derived."""
        rate = self._known.get(tax.rate_id or "", {})
        base = tax.taxable if tax.amount and tax.taxable else net
        stated = (rate.get(name) for name in ("effective_percentage", "percentage"))
        percents = (Decimal(str(percent)) for percent in stated if percent)
        percent = next((x for x in percents if _agrees(x, base, tax.amount)), None)
        is_derived = percent is None and bool(tax.amount)
        if is_derived:
            percent = self._derive(tax)
        reason = tax.reason if not percent else None
        described = given(
            rate=number(percent or 0),
            amount=self._money(tax.amount),
            base=self._money(base) if base != net else None,
            name=rate.get("display_name"),
            type=(rate.get("tax_type") or "").upper(),
            jurisdiction=rate.get("jurisdiction"),
            category=_CATEGORIES.get(reason or ""),
            exemption_reason=(reason or "").replace("_", " ").capitalize(),
        )
        return described, is_derived

    def _derive(self, tax: LineTax) -> Decimal:
        if not tax.taxable:
            raise ValueError(f"the tax rate {tax.rate_id} is only an id, with no taxable_amount")
        if tax.rate_id not in self._derived:
            self._derived[tax.rate_id] = _shortest(self._charged[tax.rate_id])
        shared = self._derived[tax.rate_id]
        if _agrees(shared, tax.taxable, tax.amount):
            return shared
        return _shortest([(tax.taxable, tax.amount)])


def _shortest(charged: Sequence[tuple[int, int]]) -> Decimal:
    """The percentage with the fewest decimals that gives each amount from its base."""
    exact = Fraction(100 * sum(abs(x) for _, x in charged), sum(abs(x) for x, _ in charged))
    for decimals in range(_MOST_DECIMALS + 1):
        percent = Decimal(round(exact * 10**decimals)).scaleb(-decimals)
        if all(_agrees(percent, base, amount) for base, amount in charged):
            break
    return percent


def _agrees(percent: Decimal, base: int, amount: int) -> bool:
    # Stripe may round over the invoice, which moves a line's tax by less than a unit.
    numerator, denominator = percent.as_integer_ratio()
    return abs(numerator * base - 100 * denominator * amount) < 100 * denominator
