"""What a note's documents say, taken only from what was fixed when it was issued."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from fractions import Fraction
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from creditnotes.domain.books.invoices import Period
from creditnotes.domain.books.notes import PARTS, Note, NoteLine
from creditnotes.domain.messages.e_invoices import Terms
from creditnotes.domain.messages.facts import Delivery
from creditnotes.domain.messages.fields import Address, Party
from creditnotes.domain.messages.routing import supplemented
from creditnotes.domain.values.codes import NoteKind
from creditnotes.domain.values.money import DIGITS

from .text import one_line, paragraph

PRICE_DECIMALS = 6


class Days(NamedTuple):
    first: date
    last: date


class Reference(NamedTuple):
    number: str
    day: date | None


@dataclass(frozen=True, kw_only=True)
class Document:
    note: Note
    # The note's own, or "invoice" for a replacement invoice.
    kind: NoteKind | Literal["invoice"]
    zone: ZoneInfo
    day: date
    seller: Party
    buyer: Party
    tax_representative: Party | None
    delivery: Delivery
    period: Days | None
    invoice: Reference | None
    reverses: Reference | None
    # The reason that the lines were written for: on a debit note, the reversed note's.
    line_reason: str
    order_reference: str
    buyer_reference: str
    memo: str
    # Amounts under the keys of the `settlement` labels.
    settlement: dict[str, int]
    locales: tuple[str, ...]
    logo: str | None
    footer: str
    # None where neither the entity nor the customer chose one.
    profile: str | None
    terms: Terms

    def days(self, period: Period | None) -> Days | None:
        return _days(period.start, period.end, self.zone) if period else None


def describe(
    note: Note, reversed_note: Note | None = None, parties: Mapping[str, Any] | None = None
) -> Document:
    """`parties` stands in for a `seller` or `customer` that the note does not name."""
    details = dict(parties or {}) | {name: value for name, value in note.details.items() if value}
    details = supplemented(details, note.supplied)
    letterhead = details.get("letterhead", {})
    zone = _zone(note)
    buyer = clean_party(details.get("customer"))
    representative, period = details.get("tax_representative"), details.get("period")
    return Document(
        note=note,
        kind=note.kind,
        zone=zone,
        day=_issue_day(note),
        seller=clean_party(details.get("seller")),
        buyer=buyer,
        tax_representative=clean_party(representative) if representative else None,
        delivery=Delivery.model_validate(_cleaned(details.get("delivery", {}))),
        period=_days(_time(period["start"]), _time(period["end"]), zone) if period else None,
        invoice=_invoice(note, zone),
        reverses=Reference(one_line(reversed_note.number), _issue_day(reversed_note))
        if reversed_note
        else None,
        line_reason=(reversed_note or note).reason,
        order_reference=one_line(details.get("order_reference")),
        buyer_reference=one_line(details.get("buyer_reference") or buyer.buyer_reference),
        memo=paragraph(note.memo),
        settlement={name: amount for name, amount in _settlement(note).items() if amount},
        locales=tuple(filter(None, (buyer.locale, letterhead.get("locale")))),
        logo=letterhead.get("logo"),
        footer=paragraph(letterhead.get("footer")),
        profile=buyer.e_invoice or letterhead.get("e_invoice"),
        terms=_terms(letterhead, details),
    )


def address_of(party: Party) -> Address:
    return party.address or Address.model_validate({})


def unit_price(line: NoteLine, currency: str) -> Fraction | None:
    """The net price of one unit in major units, if a short decimal gives the line exactly."""
    if not line.quantity:
        return None
    price = Fraction(line.amounts.net, 10 ** DIGITS[currency]) / abs(line.quantity)
    return price if (price * 10**PRICE_DECIMALS).denominator == 1 else None


def _terms(letterhead: Mapping[str, Any], details: Mapping[str, Any]) -> Terms:
    stated = {name: details.get(name) or letterhead.get(name) for name in Terms.model_fields}
    stated["legal_notes"] = letterhead.get("legal_notes", {}) | details.get("legal_notes", {})
    return Terms.model_validate(_cleaned(stated))


def _settlement(note: Note) -> dict[str, int]:
    if not note.is_issued:
        return {}
    if note.kind == "debit":
        taken_back = note.details.get("taken_back", 0)
        return {"taken_back": taken_back, "due": note.total - note.withholding - taken_back}
    parts = note.outcome_as_issued()
    # The database does not keep the order of the parts.
    by_bank = note.refunds and note.refunds[0].origin == "bank"
    return {"transfer" if by_bank and x == "refund" else x: parts.get(x, 0) for x in PARTS}


def _invoice(note: Note, zone: ZoneInfo) -> Reference | None:
    if named := (note.supplied or {}).get("corrects"):
        return Reference(one_line(named["number"]), _day(_time(named["issued_at"]), zone))
    if not note.invoice_id:
        return None
    number = one_line(note.invoice_number) or one_line(note.invoice_id) or ascii(note.invoice_id)
    issued_at = note.details.get("invoice_issued_at")
    return Reference(number, _day(_time(issued_at), zone) if issued_at else None)


def _zone(note: Note) -> ZoneInfo:
    return ZoneInfo(note.details.get("letterhead", {}).get("timezone", "UTC"))


def _issue_day(note: Note) -> date:
    moment = note.issued_at or note.created_at
    if stated := note.details.get("issued_at"):
        return _day(_time(stated), _zone(note))
    return _day(moment, _zone(note)) if note.imported else moment.astimezone(_zone(note)).date()


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text)


def _is_plain_date(moment: datetime) -> bool:
    """Senders write a date as midnight UTC, and it must not slip a day west of Greenwich."""
    return not moment.utcoffset() and moment.time() == time()


def _day(moment: datetime, zone: ZoneInfo) -> date:
    return moment.astimezone(UTC if _is_plain_date(moment) else zone).date()


def _days(start: datetime, end: datetime, zone: ZoneInfo) -> Days:
    last = (end - timedelta(microseconds=1)).astimezone(UTC if _is_plain_date(end) else zone)
    first = _day(start, zone)
    return Days(first, max(first, last.date()))


def clean_party(fields: Mapping[str, Any] | None) -> Party:
    return Party.model_validate(_cleaned(fields or {}))


def _cleaned(fields: Mapping[str, Any]) -> dict[str, Any]:
    cleaned = {
        name: _cleaned(value) if isinstance(value, dict) else _flat(name, value)
        for name, value in fields.items()
    }
    return {name: value for name, value in cleaned.items() if value}


def _flat(name: str, text: str) -> str:
    # An address given as one text keeps its lines.
    return paragraph(text) if name == "line1" else one_line(text)
