"""Everything that a PDF shows, as the plain data that the template lays out."""

from collections import Counter
from decimal import Decimal
from typing import Any

from ...domain.messages.fields import Address, Party
from ...domain.notes import NoteLine
from ...domain.tax import Tax
from .codes import country_code
from .content import Document, address_of
from .eligibility import tax_in_tax_currency, vat_id
from .text import one_line
from .vat import category_code, is_vat, without_rounding
from .wording import Wording

_LETTER_PAPER = {"US", "CA", "MX"}
_POSTCODE_LAST = {"US", "CA", "GB", "IE", "AU", "NZ", "IN", "JP", "SG", "ZA"}
# With more, the total may be pages away, so the head of the page repeats it.
_LINES_ON_FIRST_PAGE = 5
# Typst needs over 100 kB for a row of a table, so a longer note gets a plain list.
MAX_TABLE_ROWS = 1000
_LONGEST_HEAD = 90
_LIST_SEPARATOR = " · "


def lay_out(document: Document) -> dict[str, Any]:
    note, wording = document.note, Wording(document)
    labels, state = wording.labels, _state(document)
    title = "credit_note" if note.invoice_id else "standalone_note"
    lines, rounding = without_rounding(note)
    country = country_code(address_of(document.buyer).country)
    rows, is_listed = _lines(wording, lines), len(lines) > MAX_TABLE_ROWS
    total = (labels[f"total_{note.kind}"], wording.money(note.total))
    return {
        "language": wording.language,
        "paper": "us-letter" if country in _LETTER_PAPER else "a4",
        "day": [document.day.year, document.day.month, document.day.day],
        "title": labels["debit_note" if note.kind == "debit" else title],
        "number": one_line(note.number),
        "stamp": labels[state] if state else "",
        "notice": labels[f"{state}_notice"] if state else "",
        "issuer": _short(document.seller.trading_name or document.seller.name or ""),
        "parties": _parties(wording),
        "facts": _facts(wording) + [total] * (len(lines) > _LINES_ON_FIRST_PAGE),
        "lines": [] if is_listed else rows,
        "list": [_listed(number, row) for number, row in enumerate(rows, 1)] if is_listed else [],
        "sums": _sums(wording, rounding),
        "total": total,
        "converted": _converted(wording),
        "settlement": wording.settlement(),
        "tax_notes": _tax_notes(wording),
        "memo": document.memo,
        "footer": document.footer,
        "labels": {name: text for name, text in labels.items() if isinstance(text, str)},
    }


def _short(name: str) -> str:
    """For the head of each page. The seller's block has the whole name."""
    return name if len(name) <= _LONGEST_HEAD else f"{name[:_LONGEST_HEAD]}…"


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
    return [
        _party(wording, role, party)
        for role, party in parties.items()
        if party and party.model_dump(exclude_none=True)
    ]


def _party(wording: Wording, role: str, party: Party) -> dict[str, Any]:
    labels = wording.labels
    names = list(dict.fromkeys(filter(None, (party.name, party.trading_name)))) or [""]
    numbers = [
        (labels["vat_id" if vat_id(party) else "tax_id"], party.tax_id),
        (labels["tax_id"], party.tax_registration),
        (labels["legal_id"], party.legal_id),
    ]
    return {
        "role": labels[role],
        "name": names[0],
        "address": names[1:]
        + _address(wording, address_of(party))
        + [party.email] * bool(party.email),
        "numbers": [pair for pair in numbers if pair[1]],
    }


def _address(wording: Wording, address: Address) -> list[str]:
    if country_code(address.country) in _POSTCODE_LAST:
        place = ", ".join(filter(None, (address.city, address.region)))
        town = [f"{place} {address.postal_code or ''}"]
    else:
        town = [f"{address.postal_code or ''} {address.city or ''}", address.region or ""]
    street = [*(address.line1 or "").splitlines(), address.line2 or "", address.line3 or ""]
    return [x.strip() for x in (*street, *town, wording.country(address.country)) if x.strip()]


def _facts(wording: Wording) -> list[tuple[str, str]]:
    document = wording.document
    invoice, delivered_on = document.invoice, document.delivery.delivered_on
    facts = {
        "date": document.note.is_issued and wording.day(document.day),
        "reverses": document.reverses and document.reverses.number,
        "invoice": invoice and invoice.number,
        "invoice_date": invoice and invoice.day and wording.day(invoice.day),
        "reason": wording.reason(),
        "order_reference": document.order_reference,
        "buyer_reference": document.buyer_reference,
        "period": document.period and wording.days(document.period),
        "delivered_on": delivered_on and wording.day(delivered_on),
    }
    return [(wording.labels[name], text) for name, text in facts.items() if text]


def _lines(wording: Wording, lines: list[NoteLine]) -> list[dict[str, str]]:
    descriptions = [wording.description(line) for line in lines]
    uses = Counter(descriptions)
    rows = []
    for line, description in zip(lines, descriptions, strict=True):
        days = wording.document.days(line.period)
        details = [
            one_line(line.product_id),
            wording.days(days) if days else "",
            # A credit spread over an invoice repeats its text on every line.
            wording.invoice_line(line) if line.invoice_line_id and uses[description] > 1 else "",
        ]
        rows.append(
            {
                "description": description,
                "detail": _LIST_SEPARATOR.join(filter(None, details)),
                "quantity": wording.quantity(line),
                "unit_price": wording.price(line),
                "tax": "\n".join(wording.percent(tax.rate) for tax in line.taxes),
                "net": wording.money(line.amounts.net),
            }
        )
    return rows


def _listed(number: int, row: dict[str, str]) -> tuple[str, str]:
    units = " \xd7 ".join(filter(None, (row["quantity"], row["unit_price"])))
    parts = (one_line(row["description"]), row["detail"], units, row["tax"].replace("\n", " + "))
    return f"{number}. {_LIST_SEPARATOR.join(filter(None, parts))}", row["net"]


def _sums(wording: Wording, rounding: int) -> list[tuple[str, str]]:
    note, labels = wording.document.note, wording.labels
    sums = [(labels["subtotal"], wording.money(note.subtotal - rounding))]
    for row in note.taxes:
        name = labels["tax_on"].format(
            tax=_tax_name(wording, row.tax), base=wording.money(row.base)
        )
        sums.append((name, wording.money(row.amount)))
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
