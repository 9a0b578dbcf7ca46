"""What the vendors' mappings share. All of it is pure."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

from creditnotes.domain.values import jsontext
from creditnotes.domain.values.limits import MAX_TEXT_LENGTH
from creditnotes.domain.values.money import DIGITS, show, to_major

from ..providers import Declined
from .interface import Fact, Reading

Record = dict[str, Any]
MALFORMED = (KeyError, TypeError, ValueError, AttributeError, IndexError, ArithmeticError, OSError)
_AMOUNTS = (
    *("total", "amount", "amount_due", "amount_paid", "amount_remaining"),
    *("applied_amount", "tax_amount", "starting_balance"),
)
_SUBJECTS = ("credit_note_id", "provider_refund_id", "id", "invoice_id")


class Money:
    """Converts one currency's amounts from the vendor's units, exactly or not at all."""

    def __init__(self, currency: str, exceptions: Mapping[str, int] | None = None) -> None:
        self.currency = currency.upper()
        if self.currency not in DIGITS:
            raise ValueError(f"{currency[:20]!r} is not an ISO 4217 currency with minor units")
        self._digits = (exceptions or {}).get(self.currency, DIGITS[self.currency])
        self._is_in_minor_units = self._digits == DIGITS[self.currency]

    def minor(self, units: int) -> int:
        if type(units) is not int:
            raise ValueError(f"the amount {str(units)[:20]!r} is not a whole number")
        if self._is_in_minor_units:
            return units
        minor, excess = divmod(units * 10 ** DIGITS[self.currency], 10**self._digits)
        if excess:
            raise ValueError(f"the amount {units} is not a whole number of {self.currency}")
        return int(minor)

    def units(self, minor: int) -> int:
        units, excess = divmod(minor * 10**self._digits, 10 ** DIGITS[self.currency])
        if excess:
            raise Declined(f"the billing system cannot hold {show(minor, self.currency)}")
        return int(units)

    def __call__(self, units: int) -> str:
        return to_major(self.minor(units), self.currency)


@contextmanager
def faults_on(reading: Reading, record: Record) -> Iterator[None]:
    """An object that is not as its vendor documents it gives a cause, and no facts."""
    try:
        yield
    except MALFORMED as error:
        # Python's own words for a wrong type do not say where it is.
        wrong = next(_wrong_amounts(record, ()), None) if isinstance(error, TypeError) else None
        reading.facts, reading.figures, reading.fault = [], [], wrong or cause(error)


def _wrong_amounts(node: object, path: tuple[str | int, ...]) -> Iterator[str]:
    if isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            if key in _AMOUNTS and type(value) is not int:
                yield f"{jsontext.field_name((*path, key))} is not a whole number"
            yield from _wrong_amounts(value, (*path, key))


def cause(error: Exception) -> str:
    said = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
    return jsontext.storable(said)[:500]


def fact(message_type: str, /, **data: Any) -> Fact:
    return Fact(message_type, given(**data))


def given(**fields: Any) -> Record:
    """Some SDKs write an absent value as an empty one."""
    return {name: value for name, value in fields.items() if value or value == 0}


def text(value: str | None) -> str | None:
    return value[:MAX_TEXT_LENGTH] if value else None


def moment(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


# An invoice names the same few moments many times.
@lru_cache(maxsize=64)
def time(seconds: int | None) -> str | None:
    return moment(seconds).isoformat() if seconds else None


def period(start: int | None, end: int | None) -> Record | None:
    """A one-off line starts when it ends, and has none."""
    return {"start": time(start), "end": time(end)} if start and end and end > start else None


def number(value: object) -> str:
    if type(value) is int:
        return str(value)
    return f"{Decimal(str(value)).normalize():f}"


def message(system: str, told: Fact, salt: object = None) -> bytes:
    """The same fact has the same id, whether a webhook, `sync` or a file brought it.

    A `salt` has it decided anew, which is safe, as each of these facts may be repeated.
    """
    subject = str(next((told.data[name] for name in _SUBJECTS if name in told.data), ""))
    event = {
        "id": f"{subject[:150]}:{jsontext.fingerprint([told.type, told.data, salt])}",
        "source": f"billing:{system}",
        "type": told.type,
        "data": told.data,
    }
    return jsontext.dumps(event).encode()
