"""Labels, amounts and dates in the customer's locale."""

import copy
import re
import tomllib
from datetime import date, timedelta
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache, lru_cache
from importlib import resources
from typing import Any

from babel import Locale, UnknownLocaleError
from babel.core import parse_locale
from babel.dates import format_date
from babel.numbers import NumberPattern, format_decimal
from babel.units import format_unit

from creditnotes.domain.books.notes import NoteLine
from creditnotes.domain.values.money import DIGITS, to_major
from creditnotes.domain.values.notation import quantity_view

from .codes import UNITS, country_code, unit_code
from .content import PRICE_DECIMALS, Days, Document, unit_price
from .text import one_line, paragraph
from .vat import is_rounding

LANGUAGES = ("en", "de", "fr", "es")
# Enough for the largest amount over the smallest quantity.
_PRECISION = 80
# Only the plural is wanted of a unit's name, and any large number gives it.
_MANY = Decimal(100)
_TITLES = {"debit": "debit_note", "invoice": "replacement"}
_DURATIONS = {"DAY": "day", "WEE": "week", "MON": "month", "QAN": "quarter", "ANN": "year"}
# A full-width yen sign would need an East Asian font on an otherwise Latin page, and the marks
# of right-to-left locales would scramble a figure on a page that runs left to right.
_PLAIN = str.maketrans({"\uffe5": "¥", "\u200e": None, "\u200f": None, "\u061c": None})
# CLDR parts a currency's letters from the figure, and Babel does not.
_LETTERS_AT_DIGITS = re.compile(r"(?<=[A-Za-z])(?=\d)")


@cache
def labels_in(language: str) -> dict[str, Any]:
    file = resources.files(__package__) / "labels" / f"{language}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))


@lru_cache(maxsize=256)
def read_locale(name: str) -> Locale | None:
    """The nearest locale that Babel knows to `de-AT`, `de_AT.UTF-8` and the like."""
    name = name.strip().replace("-", "_")
    for candidate in (name, name.partition("_")[0]):
        try:
            # Checked first, since Babel looks a name up among its files.
            parse_locale(candidate)
            return Locale.parse(candidate)
        except (ValueError, UnknownLocaleError):
            continue
    return None


class Wording:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.currency = document.note.currency
        known = [locale for name in document.locales if (locale := read_locale(name))]
        self.locale = known[0] if known else Locale("en")
        self.language = next((x.language for x in known if x.language in LANGUAGES), "en")
        self.labels = labels_in(self.language)

    def money(self, minor: int, currency: str | None = None) -> str:
        currency = currency or self.currency
        return self._in_currency(Decimal(to_major(minor, currency)), currency, DIGITS[currency])

    def price(self, line: NoteLine) -> str:
        if not line.quantity:
            return ""
        if (exact := unit_price(line, self.currency)) is not None:
            return self._in_currency(_decimal(exact), self.currency, PRICE_DECIMALS)
        near = Fraction(line.amounts.net, 10 ** DIGITS[self.currency]) / abs(line.quantity)
        decimals = DIGITS[self.currency] if abs(near) >= 1 else PRICE_DECIMALS
        return f"≈\xa0{self._in_currency(_decimal(near), self.currency, decimals)}"

    def number(self, number: Decimal) -> str:
        with localcontext(prec=_PRECISION):
            text = format_decimal(number, locale=self.locale, decimal_quantization=False)
        return text.translate(_PLAIN)

    def percent(self, rate: str) -> str:
        pattern = _with_decimals(self.locale.percent_formats[None], 0, 6)
        return str(pattern.apply(Decimal(rate) / 100, self.locale)).translate(_PLAIN)

    def quantity(self, line: NoteLine) -> str:
        if not line.quantity:
            return ""
        units, code = _decimal(abs(line.quantity)), unit_code(line.unit)
        number = self.number(units)
        if code in _DURATIONS:
            # The unit is in the labels' language, which may not be that of the figure.
            named = format_unit(
                min(units, _MANY), f"duration-{_DURATIONS[code]}", locale=self.language
            )
            return f"{number} {named.split()[-1]}"
        return f"{number} {UNITS[code] if code else one_line(line.unit)}".strip()

    def day(self, day: date) -> str:
        return format_date(day, "medium", self.locale).translate(_PLAIN)

    def days(self, days: Days) -> str:
        return " \u2013 ".join(self.day(day).replace(" ", "\xa0") for day in dict.fromkeys(days))

    def country(self, given: str | None) -> str:
        return str(Locale(self.language).territories.get(country_code(given)) or given or "")

    def title(self) -> str:
        credit = "credit_note" if self.document.note.invoice_id else "standalone_note"
        return str(self.labels[_TITLES.get(self.document.kind, credit)])

    def reason(self) -> str:
        note = self.document.note
        if self.document.kind == "invoice":
            return ""
        if note.kind == "debit":
            return str(self.labels["reversal"])
        return "" if note.reason == "other" else str(self.labels["reasons"].get(note.reason, ""))

    def replacement_notice(self) -> str:
        is_replacement = self.document.kind == "invoice"
        return str(self.labels["replacement_notice"]) if is_replacement else ""

    def description(self, line: NoteLine) -> str:
        """The line's own text. What we wrote ourselves, in English, is translated."""
        text, reason = paragraph(line.description), self.document.line_reason
        if is_rounding(line) and text == "Rounding":
            return str(self.labels["rounding"])
        if line.invoice_line_id:
            return text or self.invoice_line(line)
        if not text or text == reason.replace("_", " ").capitalize():
            return str(self.labels["reasons"].get(reason, self.labels["reasons"]["other"]))
        return text

    def invoice_line(self, line: NoteLine) -> str:
        return f"{self.labels['invoice_line']} {one_line(line.invoice_line_id)}"

    def settlement(self) -> list[tuple[str, str]]:
        rows = [
            (self.labels["settlement"][how], self.money(amount))
            for how, amount in self.document.settlement.items()
        ]
        note = self.document.note
        # On any other note, what expires changes as its credit is spent.
        if note.expires_at and not note.invoice_id:
            last = (note.expires_at - timedelta(microseconds=1)).astimezone(self.document.zone)
            # Only a whole day can be promised.
            is_whole = last.date() < note.expires_at.astimezone(self.document.zone).date()
            day = last.date() if is_whole else last.date() - timedelta(days=1)
            rows.append((self.labels["settlement"]["usable_until"], self.day(day)))
        return rows

    def withholding(self) -> list[tuple[str, str]]:
        note = self.document.note
        if not note.withholding:
            return []
        return [
            (self.labels["withholding"], self.money(-note.withholding)),
            (self.labels["after_withholding"], self.money(note.total - note.withholding)),
        ]

    def _in_currency(self, amount: Decimal, currency: str, most_decimals: int) -> str:
        # ISO 4217's digits, not Babel's: it would round an amount in IQD or RSD.
        standard = self.locale.currency_formats["standard"]
        pattern = _with_decimals(standard, DIGITS[currency], most_decimals)
        with localcontext(prec=_PRECISION):
            text = pattern.apply(amount, self.locale, currency=currency, currency_digits=False)
        return _LETTERS_AT_DIGITS.sub("\xa0", text.translate(_PLAIN))


def _with_decimals(pattern: NumberPattern, least: int, most: int) -> NumberPattern:
    changed = copy.copy(pattern)
    changed.frac_prec = (least, most)
    return changed


def _decimal(exact: Fraction) -> Decimal:
    return Decimal(quantity_view(exact) or 0)
