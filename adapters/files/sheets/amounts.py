"""Amounts as people write them: `1 234,50 €`, `$1,234.50`, `CHF 12.-`."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

from creditnotes.domain.values.money import DIGITS

from .options import Ambiguous, quoted

_DOLLARS = "USD CAD AUD NZD SGD HKD MXN ARS CLP COP TWD UYU DOP JMD TTD BSD BBD BZD FJD NAD XCD"
# A sign that several currencies share stands for them all, the likeliest first.
_SIGNS = {
    sign: tuple(codes.split())
    for signs, codes in {
        "$": _DOLLARS,
        "£": "GBP EGP GIP",
        "¥": "JPY CNY",
        "KR": "SEK NOK DKK ISK",
        "RS ₨": "INR PKR LKR NPR",
        "€ EURO EUROS": "EUR",
        "US$ $US": "USD",
        "C$ CA$ $CA": "CAD",
        "A$ AU$": "AUD",
        "NZ$": "NZD",
        "S$": "SGD",
        "HK$": "HKD",
        "MX$": "MXN",
        "R$": "BRL",
        "円 JP¥": "JPY",
        "元 CN¥ RMB": "CNY",
        "FR SFR": "CHF",
        "ZŁ": "PLN",
        "KČ": "CZK",
        "FT": "HUF",
        "LEI": "RON",
        "₹": "INR",
        "₩": "KRW",
        "₪": "ILS",
        "₺": "TRY",
        "₽": "RUB",
        "₴": "UAH",
        "₫": "VND",
        "₱": "PHP",
        "₦": "NGN",
        "฿": "THB",
    }.items()
    for sign in signs.split()
}
_PARTS = re.compile(
    r"(?P<before>[^0-9]*?)(?P<number>(?:(?<![^\W\d])[.,])?[0-9](?:[0-9.,' ]*[0-9])?)"
    r"(?:[.,]-{1,2})?(?P<after>[^0-9]*)"
)
_SAME_MARKS = str.maketrans(
    "\u2212\u2013\uff0d\u2019\uff0e\uff0c\u066b\u066c", "---'.,.,", "\u200b\u200e\u200f"
)
_GROUPED = re.compile(r"[0-9]*|[1-9][0-9]{0,2}(_[0-9]{3})+|[1-9][0-9]?(_[0-9]{2})+_[0-9]{3}")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONGEST = 80


class Amount(NamedTuple):
    value: Decimal
    currencies: tuple[str, ...]


def currencies_for(sign: str) -> tuple[str, ...]:
    """What a code or sign can stand for. Nothing, if it is neither."""
    name = unicodedata.normalize("NFKC", sign).upper().replace(" ", "").removesuffix(".")
    return (name,) if name in DIGITS else _SIGNS.get(name, ())


def narrowed(allowed: tuple[str, ...], named: tuple[str, ...]) -> tuple[str, ...]:
    both = tuple(code for code in allowed if code in named)
    if allowed and named and not both:
        raise ValueError(f"is in {named[0]}, but the row is in {allowed[0]}")
    return both or allowed or named


def read_amount(cell: str, currencies: tuple[str, ...], decimal_mark: str | None) -> Amount:
    """Raises `ValueError` for what is no amount, and `Ambiguous` for what could be two."""
    # Not NFKC, which would read a footnote's raised 2 as a digit.
    text = "".join(str(unicodedata.decimal(c, " " if c.isspace() else c)) for c in cell[:_LONGEST])
    parts = _PARTS.fullmatch(text.translate(_SAME_MARKS))
    if not parts or len(cell) > _LONGEST:
        raise ValueError("is not an amount such as 1234.50")
    around = parts["before"] + parts["after"]
    for side in (parts["before"], parts["after"]):
        if sign := side.strip("+-() "):
            if not (named := currencies_for(sign)):
                raise ValueError("is not an amount such as 1234.50")
            currencies = narrowed(currencies, named)
    number = parts["number"]
    mark = decimal_mark or _decimal_mark(number, cell, {DIGITS[code] for code in currencies})
    whole, _, fraction = number.partition(mark)
    if (
        len(set(re.findall("[^0-9]", whole))) > 1
        or not _GROUPED.fullmatch(re.sub("[^0-9]", "_", whole))
        or not re.fullmatch("[0-9]*", fraction)
    ):
        raise ValueError(f"is not an amount such as 1234{mark}50")
    value = Decimal(f"{re.sub('[^0-9]', '', whole) or 0}.{fraction or 0}")
    return Amount(value.copy_negate() if set(around) & set("-()") else value, currencies)


def _decimal_mark(number: str, cell: str, decimals: set[int]) -> str:
    marks = re.findall("[.,]", number)
    if not marks:
        return "."
    last, other = marks[-1], "," if marks[-1] == "." else "."
    if not _EITHER_WAY.fullmatch(number):
        return other if marks.count(last) > 1 else str(last)
    if decimals == {0}:
        return other
    if decimals == {3} and last == ".":
        return "."
    raise Ambiguous(
        f"{quoted(cell)} could be {number.replace(last, '')} or {number.replace(last, '.')}; write"
        " it without a thousands separator, or give --decimal-mark point or --decimal-mark comma"
    )
