"""Reading what a person typed, and finding the field that a refusal is about."""

import re
from datetime import date
from decimal import Decimal

from creditnotes.adapters.files.sheets.amounts import read_amount
from creditnotes.adapters.files.sheets.options import Ambiguous
from creditnotes.domain.values.money import DIGITS, plain

from ..rendering import Trouble

_PATH = re.compile(r"([a-z_]+(?:\[[0-9]+\]|\.[a-z_0-9]+)*): (.*)", re.DOTALL)
_FIELDS_OF_CODE = {
    "exceeds_amount_due": ("amount", "outcome"),
    "exceeds_amount_paid": ("amount", "outcome"),
    "exceeds_invoice_total": ("total",),
    "exceeds_refundable": ("amount", "outcome"),
    "exceeds_remaining": ("amount",),
    "outcome_mismatch": ("outcome",),
}


class BadForm(Exception):
    def __init__(self, field: str, detail: str) -> None:
        self.field, self.detail = field, detail


class Entry:
    """A filled-in form. It remembers which field gave which `path` of the message's data."""

    def __init__(self, form: dict[str, str]) -> None:
        self.form = {name: text for name, value in form.items() if (text := value.strip())}
        self._sources: dict[str, tuple[str, str]] = {}
        self._about: dict[str, str] = {}

    def __contains__(self, field: str) -> bool:
        return field in self.form

    def blame(self, field: str, record_id: str) -> None:
        """A refusal that mentions the record is about this field."""
        self._about[record_id] = field

    def text(self, field: str, label: str, path: str = "") -> str | None:
        self._sources[path or field] = field, label
        return self.form.get(field)

    def required(self, field: str, label: str, path: str = "") -> str:
        if text := self.text(field, label, path):
            return text
        raise BadForm(field, f"{label} is missing.")

    def amount(self, field: str, label: str, currency: str, path: str = "") -> str:
        """Above zero, and read as a bulk file's amounts are."""
        amount, digits = self._number(field, label, path, (currency,)), DIGITS[currency]
        if len(amount.partition(".")[2]) > digits:
            most = f"only {digits}" if digits else "no"
            raise BadForm(field, f"{label}: {currency} has {most} decimals.")
        return amount

    def quantity(self, field: str, label: str, path: str = "") -> str:
        return self._number(field, label, path, ())

    def rate(self, field: str, label: str, path: str) -> str:
        text = self.required(field, label, path).removesuffix("%").strip().replace(",", ".")
        if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,6})?", text):
            raise BadForm(field, f"{label} must be a percentage, such as 20.")
        return text

    def bank_account(self) -> dict[str, str]:
        account = {
            "name": self.required("holder", "The account's holder", "bank_account.name"),
            "iban": self.required("iban", "The IBAN", "bank_account.iban"),
        }
        bic = self.text("bic", "The BIC", "bank_account.bic")
        return account | ({"bic": bic} if bic else {})

    def fault(self, code: str | None, detail: str) -> BadForm:
        """A refusal of the message, in the form's own terms."""
        if named := _PATH.fullmatch(detail):
            field, label = self._sources.get(named[1], ("", ""))
            return BadForm(field, f"{label}: {named[2]}" if label else named[2])
        if field := next((x for id_, x in self._about.items() if repr(id_) in detail), ""):
            return BadForm(field, detail)
        fields = (x for x in _FIELDS_OF_CODE.get(code or "", ()) if x in self._sources)
        return BadForm(next(fields, ""), detail)

    def _number(self, field: str, label: str, path: str, currencies: tuple[str, ...]) -> str:
        text = self.required(field, label, path)
        try:
            value, named = read_amount(text, currencies, None)
        except Ambiguous:
            raise BadForm(field, f"{label} is unclear. {_question(text)}") from None
        except ValueError:
            value, named = Decimal(0), ()
        if value <= 0 or named != currencies:
            what = (
                f"a number above zero in {currencies[0]}" if currencies else "a number above zero"
            )
            raise BadForm(field, f"{label} must be {what}.")
        return plain(value)


def day_from(text: str | None) -> date | None:
    """From a date field, which a browser does not let a person get wrong."""
    try:
        day = date.fromisoformat(text) if text else None
        if not day or date.min.year < day.year < date.max.year:
            return day
    except ValueError:
        pass
    raise Trouble(400, "That is not a day", "Give each day like 2026-04-30.")


def _question(text: str) -> str:
    digits = "".join(str(int(x)) for x in text if x.isdecimal())
    fraction = plain(Decimal(digits).scaleb(-3))
    # Three decimals would raise the same question again.
    fraction += "0" * (len(fraction.partition(".")[2]) == 3)
    return f"Do you mean {digits} or {fraction}? Type the one that you mean."
