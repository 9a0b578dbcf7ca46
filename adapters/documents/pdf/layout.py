"""Everything that a PDF shows, as the plain data that the template lays out."""

import io
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple

from creditnotes.domain.books.notes import NoteLine
from creditnotes.domain.messages.fields import Address, Party
from creditnotes.domain.values.tax import Tax

from ..codes import country_code
from ..content import Document, address_of
from ..einvoice.eligibility import tax_in_tax_currency, vat_id
from ..einvoice.profiles import legal_remarks
from ..text import one_line
from ..vat import category_code, is_vat, without_rounding
from ..wording import Wording
from .room import LIST_ROW_BYTES, ROOM_BYTES, TABLE_ROW_BYTES, Room

_LETTER_PAPER = {"US", "CA", "MX"}
_POSTCODE_LAST = {"US", "CA", "GB", "IE", "AU", "NZ", "IN", "JP", "SG", "ZA"}
# With more, the total may be pages away, so the head of the page repeats it.
_LINES_ON_FIRST_PAGE = 5
# A longer note gets a plain list, which needs far less memory.
MAX_TABLE_ROWS = 1000
_LONGEST_HEAD = 90
# Of a name, a reference, a line of an address, or a description that was given before.
_LONGEST_FIELD = 300
_MOST_STREET_LINES = 20
_LIST_SEPARATOR = " · "


class _Row(NamedTuple):
    description: str
    detail: str
    quantity: str
    unit_price: str
    tax: str
    net: str


def lay_out(document: Document, room_bytes: int = ROOM_BYTES) -> dict[str, Any]:
    """The lines and taxes for which there is no room are summed up in one row each."""
    note, wording = document.note, Wording(document)
    labels, state = wording.labels, _state(document)
    lines, rounding = without_rounding(note)
    country = country_code(address_of(document.buyer).country)
    room, every_tax_note = Room(room_bytes), _tax_notes(wording)
    taxes = room.take(_taxes(wording), TABLE_ROW_BYTES, at_most=room_bytes // 3)
    tax_notes = room.take(zip(every_tax_note), TABLE_ROW_BYTES, at_most=room_bytes // 6)
    table, listed = _table(wording, lines, Room(room.left)), []
    if not table:
        listed = room.take(_list(wording, lines), LIST_ROW_BYTES)
    more_lines = _more(wording, "lines", [x.amounts.net for x in lines[len(table or listed) :]])
    more_taxes = _more(wording, "taxes", [row.amount for row in note.taxes[len(taxes) :]])
    more_notes = [labels["more_notes"]] * (len(tax_notes) < len(every_tax_note))
    total = (labels[f"total_{document.kind}"], wording.money(note.total))
    return {
        "language": wording.language,
        "paper": "us-letter" if country in _LETTER_PAPER else "a4",
        "day": [document.day.year, document.day.month, document.day.day],
        "title": wording.title(),
        "number": one_line(note.number),
        "stamp": labels[state] if state else "",
        "notice": labels[f"{state}_notice"] if state else wording.replacement_notice(),
        "issuer": _short(document.seller.trading_name or document.seller.name or "", _LONGEST_HEAD),
        "parties": _parties(wording),
        "facts": _facts(wording) + [total] * (len(lines) > _LINES_ON_FIRST_PAGE),
        "lines": [row._asdict() for row in table],
        "list": listed + more_lines,
        "sums": _sums(wording, taxes + more_taxes, rounding),
        "is_abridged": bool(more_lines or more_taxes or more_notes),
        "total": total,
        "withholding": wording.withholding(),
        "converted": _converted(wording),
        "settlement": wording.settlement(),
        "tax_notes": [text for (text,) in tax_notes] + more_notes,
        "memo": document.memo,
        "legal_notes": list(legal_remarks(document).values()),
        "footer": document.footer,
        "labels": {name: text for name, text in labels.items() if isinstance(text, str)},
    }


def in_full(document: Document) -> bytes:
    """Every line and tax as plain text, to attach to a PDF that cannot show them all."""
    wording, text = Wording(document), io.BytesIO()
    lines, _ = without_rounding(document.note)
    for row in chain(_list(wording, lines), _taxes(wording), zip(_tax_notes(wording))):
        text.write(f"{_LIST_SEPARATOR.join(row)}\n".encode())
    return text.getvalue()


def _more(wording: Wording, what: str, amounts: list[int]) -> list[tuple[str, str]]:
    if not amounts:
        return []
    label = wording.labels[f"more_{what}"].format(count=wording.number(Decimal(len(amounts))))
    return [(label, wording.money(sum(amounts)))]


def _short(text: str, longest: int = _LONGEST_FIELD) -> str:
    return text if len(text) <= longest else f"{text[:longest]}…"


def _state(document: Document) -> str | None:
    note = document.note
    if not note.is_issued:
        return "cancelled" if note.voided else "draft"
    return "copy" if note.imported else None


def _parties(wording: Wording) -> list[dict[str, Any]]:
    document, delivery = wording.document, wording.document.delivery
    buyer = document.buyer
    if not (buyer.name or buyer.trading_name):
        number = f"{wording.labels['customer_id']} {one_line(document.note.customer_id)}"
        buyer = buyer.model_copy(update={"name": number})
    parties = {
        "seller": document.seller,
        "buyer": buyer,
        "tax_representative": document.tax_representative,
        "delivery": Party(name=delivery.name, address=delivery.address)
        if delivery.address != buyer.address
        else None,
    }
    shown = (_party(wording, role, party) for role, party in parties.items() if party)
    return [x for x in shown if x["name"] or x["address"] or x["numbers"]]


def _party(wording: Wording, role: str, party: Party) -> dict[str, Any]:
    labels = wording.labels
    names = list(dict.fromkeys(filter(None, (party.name, party.trading_name)))) or [""]
    numbers = [
        (labels["vat_id" if vat_id(party) else "tax_id"], party.tax_id),
        (labels["tax_id"], party.tax_registration),
        (labels["legal_id"], party.legal_id),
    ]
    address = [*names[1:], *_address(wording, address_of(party)), party.email]
    return {
        "role": labels[role],
        "name": _short(names[0]),
        "address": [_short(text) for text in address if text],
        "numbers": [(label, _short(number)) for label, number in numbers if number],
    }


def _address(wording: Wording, address: Address) -> list[str]:
    if country_code(address.country) in _POSTCODE_LAST:
        place = ", ".join(filter(None, (address.city, address.region)))
        town = [f"{place} {address.postal_code or ''}"]
    else:
        town = [f"{address.postal_code or ''} {address.city or ''}", address.region or ""]
    street = (address.line1 or "").split("\n", _MOST_STREET_LINES)
    street = [*map(one_line, street), address.line2 or "", address.line3 or ""]
    return [x.strip() for x in (*street, *town, wording.country(address.country)) if x.strip()]


def _facts(wording: Wording) -> list[tuple[str, str]]:
    document = wording.document
    invoice, delivered_on = document.invoice, document.delivery.delivered_on
    replaces = document.kind == "invoice"
    invoice_day = invoice and invoice.day and wording.day(invoice.day)
    facts = {
        "date": document.note.is_issued and wording.day(document.day),
        "reverses": document.reverses and document.reverses.number,
        "replaces" if replaces else "invoice": invoice and invoice.number,
        "replaced_date" if replaces else "invoice_date": invoice_day,
        "reason": wording.reason(),
        "order_reference": document.order_reference,
        "buyer_reference": document.buyer_reference,
        "period": document.period and wording.days(document.period),
        "delivered_on": delivered_on and wording.day(delivered_on),
    }
    return [(wording.labels[name], _short(text)) for name, text in facts.items() if text]


def _table(wording: Wording, lines: list[NoteLine], room: Room) -> list[_Row]:
    """A table of all the lines, or none."""
    rows = room.take(_rows(wording, lines), TABLE_ROW_BYTES) if len(lines) <= MAX_TABLE_ROWS else []
    return rows if len(rows) == len(lines) else []


def _rows(wording: Wording, lines: list[NoteLine]) -> Iterator[_Row]:
    # A credit spread over an invoice repeats its text on every line.
    uses = Counter(line.description for line in lines if line.description)
    first_use: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        given, days = line.description or "", wording.document.days(line.period)
        if len(given) > _LONGEST_FIELD and first_use.setdefault(given, number) < number:
            description = wording.labels["as_in_line"].format(number=first_use[given])
        else:
            description = wording.description(line)
        details = [
            one_line(line.product_id),
            wording.days(days) if days else "",
            wording.invoice_line(line) if line.invoice_line_id and uses[given] > 1 else "",
        ]
        yield _Row(
            description,
            _LIST_SEPARATOR.join(filter(None, details)),
            wording.quantity(line),
            wording.price(line),
            "\n".join(wording.percent(tax.rate) for tax in line.taxes),
            wording.money(line.amounts.net),
        )


def _list(wording: Wording, lines: list[NoteLine]) -> Iterator[tuple[str, str]]:
    for number, row in enumerate(_rows(wording, lines), 1):
        units = " \xd7 ".join(filter(None, (row.quantity, row.unit_price)))
        parts = (one_line(row.description), row.detail, units, row.tax.replace("\n", " + "))
        yield f"{number}. {_LIST_SEPARATOR.join(filter(None, parts))}", row.net


def _taxes(wording: Wording) -> Iterator[tuple[str, str]]:
    for row in wording.document.note.taxes:
        name, base = _tax_name(wording, row.tax), wording.money(row.base)
        yield wording.labels["tax_on"].format(tax=name, base=base), wording.money(row.amount)


def _sums(wording: Wording, taxes: list[tuple[str, str]], rounding: int) -> list[tuple[str, str]]:
    note, labels = wording.document.note, wording.labels
    sums = [(labels["subtotal"], wording.money(note.subtotal - rounding)), *taxes]
    if rounding:
        sums.append((labels["rounding"], wording.money(rounding)))
    return sums if len(sums) > 1 else []


def _tax_name(wording: Wording, tax: Tax) -> str:
    name, kind = one_line(tax.name), one_line(tax.type).replace("_", " ")
    if not name and kind.lower() == "vat":
        name = wording.labels["vat"]
    elif not name and kind:
        name = kind.upper() if len(kind) <= 4 else kind.capitalize()
    place = f" ({one_line(tax.jurisdiction)})" if one_line(tax.jurisdiction) else ""
    return f"{name or wording.labels['tax']} {wording.percent(tax.rate)}{place}"


def _converted(wording: Wording) -> list[tuple[str, str]]:
    note, amount = wording.document.note, tax_in_tax_currency(wording.document)
    if amount is None:
        return []
    rate = wording.number(Decimal(note.exchange_rate or 1))
    label = wording.labels["tax_in"].format(currency=note.tax_currency)
    at_rate = f"{label} (1 {note.currency} = {rate} {note.tax_currency})"
    return [(at_rate, wording.money(amount, note.tax_currency))]


def _tax_notes(wording: Wording) -> list[str]:
    notes = []
    for row in wording.document.note.taxes:
        tax = row.tax
        category = category_code(tax) if is_vat(tax) else None
        reason, code = one_line(tax.exemption_reason), one_line(tax.exemption_reason_code)
        usual = wording.labels["categories"].get(category, "")
        if usual.lower() in reason.lower().replace("_", " "):
            usual = ""
        text = _LIST_SEPARATOR.join(filter(None, (usual, reason, code)))
        if text:
            notes.append(f"{_tax_name(wording, tax)}: {text}")
    return list(dict.fromkeys(notes))
