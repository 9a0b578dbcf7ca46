"""Integer minor units, and the two ways in which exact ratios become whole ones."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

from iso4217 import Currency

from .limits import MAX_MINOR
from .refusals import invalid

# Currencies that may be in the books, by their digits. ISO 4217 drops a currency once it is
# withdrawn, but what was stored in it must still load, and can still need a credit note.
_KEPT = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    2: """
        AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BMD BND BOB BOV BRL BSD BTN BWP
        BYN BZD CAD CDF CHE CHF CHW CNY COP COU CRC CUC CUP CVE CZK DKK DOP DZD EGP ERN ETB EUR
        FJD FKP GBP GEL GHS GIP GMD GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IRR JMD KES KGS KHR
        KPW KYD KZT LAK LBP LKR LRD LSL MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MXV MYR
        MZN NAD NGN NIO NOK NPR NZD PAB PEN PGK PHP PKR PLN QAR RON RSD RUB SAR SBD SCR SDG SEK
        SGD SHP SLE SLL SOS SRD SSP STN SVC SYP SZL THB TJS TMT TOP TRY TTD TWD TZS UAH USD USN
        UYU UZS VED VES WST XAD XCD XCG YER ZAR ZMW ZWG ZWL
    """,
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}

DIGITS: dict[str, int] = {
    currency.code: currency.exponent for currency in Currency if currency.exponent is not None
} | {code: digits for digits, codes in _KEPT.items() for code in codes.split()}


def to_minor(amount: Decimal, currency: str, field: str) -> int:
    """Convert exactly, or refuse naming `field`. Nothing is ever rounded on the way in."""
    numerator, denominator = amount.as_integer_ratio()
    minor, excess = divmod(numerator * int(10 ** DIGITS[currency]), denominator)
    if excess:
        raise invalid(field, f"{amount:f} has more decimals than {currency}'s {DIGITS[currency]}")
    return within_limit(minor, currency, field)


def optional_minor(amount: Decimal | None, currency: str, field: str) -> int:
    return 0 if amount is None else to_minor(amount, currency, field)


def within_limit(minor: int, currency: str, field: str) -> int:
    if abs(minor) > MAX_MINOR:
        raise invalid(field, f"is beyond the limit of {show(MAX_MINOR, currency)}")
    return minor


@lru_cache(maxsize=4096, typed=True)
def to_major(minor: int, currency: str) -> str:
    digits = DIGITS[currency]
    if not digits:
        return str(minor)
    padded = str(abs(minor)).rjust(digits + 1, "0")
    return f"{'-' if minor < 0 else ''}{padded[:-digits]}.{padded[-digits:]}"


def show(minor: int, currency: str) -> str:
    return f"{to_major(minor, currency)} {currency}"


def plain(number: Decimal) -> str:
    """One spelling for each value: no exponent and no trailing zeros."""
    text = f"{number:f}"
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return "0" if text == "-0" else text


def share(amount: int, part: int, whole: int) -> int:
    """`amount * part / whole`, with halves rounded away from zero."""
    numerator = amount * part
    rounded = (2 * abs(numerator) + abs(whole)) // (2 * abs(whole))
    return -rounded if (numerator < 0) != (whole < 0) else rounded


def half_up(exact: Fraction) -> int:
    return share(exact.numerator, 1, exact.denominator)


def clamp(value: int, bound: int) -> int:
    """The number nearest to `value` from zero to `bound`, which may be negative."""
    if 0 <= value <= bound:
        return value
    return max(0, min(value, bound)) if bound >= 0 else min(0, max(value, bound))


def spread(amount: int, weights: Sequence[int]) -> list[int]:
    """Share `amount` pro rata by largest remainder. The weights' sum must be positive."""
    whole = sum(weights)
    if not amount:
        return [0] * len(weights)
    parts = [divmod(amount * weight, whole) for weight in weights]
    shares = [floor for floor, _ in parts]
    missing = amount - sum(shares)
    if missing:
        # The sort is stable, so ties go to the earlier place.
        for index in sorted(range(len(parts)), key=lambda index: -parts[index][1])[:missing]:
            shares[index] += 1
    return shares


def apportion(total: int, exact: Sequence[Fraction]) -> list[int]:
    """Round each exact value down, then hand out what `total` still lacks by largest remainder.

    A stated total may lie outside the sum's rounding; the difference is then shared evenly.
    """
    shares = [value.numerator // value.denominator for value in exact]
    missing = total - sum(shares)
    if not missing:
        return shares
    takers = [index for index, value in enumerate(exact) if value] or list(range(len(exact)))
    takers.sort(key=lambda index: shares[index] - exact[index])
    each, extra = divmod(missing, len(takers))
    for rank, index in enumerate(takers):
        shares[index] += each + (rank < extra)
    return shares


def round_together(exact: Sequence[Fraction]) -> list[int]:
    """Whole parts that add up to the rounded sum."""
    return apportion(half_up(sum(exact[1:], exact[0])), exact) if exact else []
