"""The value types that message models share."""

import re
from datetime import UTC, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    StringConstraints,
    WithJsonSchema,
    model_validator,
)

from ..values import codes
from ..values.limits import MAX_DECIMALS, MAX_ID_LENGTH, MAX_TEXT_LENGTH, MAX_WHOLE_DIGITS
from ..values.money import DIGITS, plain

_USUAL_DECIMAL = re.compile(
    rf"[+-]?[0-9]{{1,{MAX_WHOLE_DIGITS}}}(\.[0-9]{{1,{MAX_DECIMALS}}})?", re.ASCII
)
_ANY_DECIMAL = re.compile(r"[+-]?([0-9]{1,60}(\.[0-9]{0,60})?|\.[0-9]{1,60})", re.ASCII)
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
# The years 1900 to 9998 in any zone. The bounds are instants, so that a time still passes once it
# is stored in UTC. The margin lets it be shown in any zone.
_EARLIEST, _LATEST = datetime(1899, 12, 31, tzinfo=UTC), datetime(9999, 1, 2, tzinfo=UTC)
# PostgreSQL reads no wider offset, and no zone has one.
_WIDEST_OFFSET = timedelta(hours=15, minutes=59)
_REASON_ALIASES = {"duplicated_charge": "duplicate", "fraudulent_charge": "fraudulent"}


if TYPE_CHECKING:
    _Base = BaseModel
else:

    class _PlainChecks(type(BaseModel)):
        """Messages are told apart by `isinstance`, which an abstract base class makes slow."""

        __instancecheck__ = type.__instancecheck__

    class _Base(BaseModel, metaclass=_PlainChecks):
        pass


class Model(_Base):
    """Unknown fields are refused, since a misspelt one could move money elsewhere."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _decimal(value: object) -> Decimal:
    if isinstance(value, str) and _USUAL_DECIMAL.fullmatch(value):
        return Decimal(value)
    if value is None:
        raise ValueError("cannot be null")
    if isinstance(value, float):
        raise ValueError("a float is not exact; give a string or a Decimal")
    written = isinstance(value, str) and _ANY_DECIMAL.fullmatch(value)
    if not (written or type(value) is int or (isinstance(value, Decimal) and value.is_finite())):
        raise ValueError(f'{str(value)[:40]!r} is not a decimal number such as "1234.50"')
    number = Decimal(value)  # type: ignore[arg-type]
    if not number:
        return Decimal(0)
    if number.adjusted() >= MAX_WHOLE_DIGITS:
        raise ValueError(f"has more than {MAX_WHOLE_DIGITS} digits before the decimal point")
    if number.adjusted() < -MAX_DECIMALS or len(plain(number).partition(".")[2]) > MAX_DECIMALS:
        raise ValueError(f"has more than {MAX_DECIMALS} decimals")
    return number


def _not_negative(value: Decimal) -> Decimal:
    if value < 0:
        raise ValueError("cannot be negative")
    return value


def _positive(value: Decimal) -> Decimal:
    if value <= 0:
        raise ValueError("must be more than zero")
    return value


def _at_most_all(percent: Decimal) -> Decimal:
    if percent > 100:
        raise ValueError("cannot be more than 100")
    return percent


def _time(value: object) -> datetime:
    if isinstance(value, str) and _RFC_3339.fullmatch(value.upper()):
        value = datetime.fromisoformat(value.upper())
    if not isinstance(value, datetime) or value.tzinfo is None:
        raise ValueError('must be an RFC 3339 time with an offset, such as "2026-05-07T10:14:00Z"')
    if not _EARLIEST < value < _LATEST:
        raise ValueError("must lie in the years 1900 to 9998")
    in_utc = value.astimezone(UTC)
    # Midnight UTC stands for a plain date, so a time that only happens to be it keeps its offset.
    if in_utc.time() == time() and (offset := value.utcoffset()) and abs(offset) <= _WIDEST_OFFSET:
        return value.astimezone(timezone(offset))
    return in_utc


def offset_kept(issued_at: datetime | None) -> dict[str, str]:
    """For a record's details, since the database's own column drops the offset."""
    return {"issued_at": issued_at.isoformat()} if issued_at and issued_at.utcoffset() else {}


def _time_or_date(value: object) -> datetime:
    if isinstance(value, str) and _DATE.fullmatch(value):
        value = f"{value}T00:00:00Z"
    return _time(value)


def _time_text(moment: datetime, info: SerializationInfo) -> str:
    """Fingerprints are made in Python mode, where the offset has never counted."""
    return (moment if info.mode_is_json() else moment.astimezone(UTC)).isoformat()


def _currency(value: str) -> str:
    if value.upper() not in DIGITS:
        raise ValueError(f"{value[:40]!r} is not an ISO 4217 currency with minor units")
    return value.upper()


def _provider(name: str) -> str:
    if ":" in name:
        raise ValueError("a provider's name cannot hold a colon")
    return name.lower()


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    # It looks the name up as a file and as a module, and passes on whatever those raise.
    except Exception:
        raise ValueError(f"{name!r} is not an IANA time zone such as 'Europe/Paris'") from None
    return name


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _as_text(code: object) -> object:
    return str(code) if type(code) is int else code


def _reason(value: object) -> object:
    return _REASON_ALIASES.get(value.lower(), value.lower()) if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
AsText = BeforeValidator(_as_text)
Id = Annotated[str, StringConstraints(strict=True, min_length=1, max_length=MAX_ID_LENGTH)]
Text = Annotated[str, StringConstraints(strict=True, max_length=MAX_TEXT_LENGTH)]
Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[
    Decimal,
    PlainValidator(_decimal),
    PlainSerializer(plain),
    WithJsonSchema(
        {
            "type": ["string", "number"],
            "pattern": f"^{_USUAL_DECIMAL.pattern}$",
            "examples": ["26.80"],
        }
    ),
]
Unsigned = Annotated[Number, AfterValidator(_not_negative)]
Positive = Annotated[Number, AfterValidator(_positive)]
Percent = Annotated[Positive, AfterValidator(_at_most_all)]
Time = Annotated[
    datetime,
    PlainValidator(_time),
    PlainSerializer(_time_text),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
TimeOrDate = Annotated[
    datetime,
    PlainValidator(_time_or_date),
    PlainSerializer(_time_text),
    WithJsonSchema({"anyOf": [{"type": "string", "format": x} for x in ("date-time", "date")]}),
]
CurrencyCode = Annotated[Id, AfterValidator(_currency)]
TimeZone = Annotated[Id, AfterValidator(_zone)]
ProviderName = Annotated[Id, AfterValidator(_provider)]
Status = Annotated[codes.Status, AnyCase]
Profile = Annotated[Literal["en16931", "peppol", "xrechnung", "factur-x"], AnyCase]
Metadata = dict[str, Any]

Reason = Annotated[codes.Reason, BeforeValidator(_reason)]


class Data(Model):
    """The `data` of a message."""

    metadata: Metadata | None = None


class Period(Model):
    start: TimeOrDate
    end: TimeOrDate

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must come after start")
        return self


class Address(Model):
    line1: Text | None = Field(None, validation_alias=AliasChoices("line1", "street"))
    line2: Text | None = None
    line3: Text | None = None
    city: Text | None = None
    postal_code: Text | None = None
    region: Text | None = Field(None, validation_alias=AliasChoices("region", "state"))
    country: Text | None = None


def _address(value: object) -> object:
    return {"line1": value} if isinstance(value, str) else value


class Party(Model):
    name: Text | None = None
    trading_name: Text | None = None
    address: Annotated[Address, BeforeValidator(_address)] | None = None
    tax_id: Text | None = None
    # A tax registration other than VAT, such as a German Steuernummer.
    tax_registration: Text | None = None
    legal_id: Text | None = None
    identifier: Text | None = None
    identifier_scheme: Text | None = None
    endpoint: Text | None = None
    endpoint_scheme: Text | None = None
    email: Text | None = None
    locale: Id | None = None
    tax_registration_scheme: Text | None = None
    legal_id_scheme: Text | None = None
    contact_name: Text | None = None
    phone: Text | None = None
    # Only of a customer: the profile that it asks for, and its reference where an invoice has none.
    e_invoice: Profile | None = None
    buyer_reference: Text | None = None


class Split(Model):
    """An outcome in parts. What they leave of the total was settled out of band."""

    applied_to_invoice: Number | None = None
    refund: Number | None = None
    credit_balance: Number | None = None
    hold: Number | None = None
    out_of_band: Number | None = None
    link_refund: Id | None = None


OUTCOMES = ("auto", "applied_to_invoice", "refund", "credit_balance", "hold", "out_of_band")


def _outcome(value: object) -> str | Split:
    if isinstance(value, dict | Split):
        split = Split.model_validate(value)
        if not split.model_dump(exclude_none=True):
            raise ValueError("a split must name at least one part")
        return split
    if isinstance(value, str) and value.lower() in OUTCOMES:
        return value.lower()
    raise ValueError(f"must be one of {', '.join(OUTCOMES)}, or an object of amounts")


# Checked ahead of the union, so that an error names the field and not each alternative.
Outcome = Annotated[str | Split, BeforeValidator(_outcome)]
