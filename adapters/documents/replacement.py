"""A replacement invoice in the form of a note, so that it gets the same documents."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from creditnotes.domain.books.conversion import minor_rate
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note, NoteLine
from creditnotes.domain.settlement.issue_note import with_lines
from creditnotes.domain.values.money import round_together
from creditnotes.domain.values.records import replace

from .content import Document, describe


def describe_replacement(
    invoice: Invoice, replaced: Invoice, parties: Mapping[str, Any] | None = None
) -> Document:
    document = describe(_as_note(invoice, replaced), None, parties)
    return dataclasses.replace(document, kind="invoice", settlement={})


def _as_note(invoice: Invoice, replaced: Invoice) -> Note:
    details = {"seller": invoice.details.get("letterhead", {}).get("seller")} | invoice.details
    details["invoice_issued_at"] = replaced.details.get("issued_at", replaced.issued_at.isoformat())
    details.setdefault("issued_at", invoice.issued_at.isoformat())
    note = Note(
        id=invoice.id,
        kind="debit",
        customer_id=invoice.customer_id,
        entity=invoice.entity,
        currency=invoice.currency,
        invoice_id=replaced.id,
        invoice_number=replaced.number,
        reason="other",
        details=details,
        supplied=invoice.supplied,
        created_at=invoice.issued_at,
        position=invoice.position,
        number=invoice.number,
        issued_at=invoice.issued_at,
        withholding=invoice.withholding,
        tax_currency=invoice.tax_currency,
        exchange_rate=invoice.exchange_rate,
    )
    # A line that was wholly credited before the rebill stays on the invoice, empty.
    lines = [line for line in invoice.lines if line.charged or line.quantity] or invoice.lines
    note = with_lines(
        note,
        [
            NoteLine(
                amounts=line.charged,
                taxes=line.taxes,
                description=line.description,
                invoice_line_id=line.id,
                quantity=line.quantity,
                unit=line.unit,
                period=line.period,
                product_id=line.product_id,
            )
            for line in lines
        ],
    )
    return _with_converted_tax(note)


def _with_converted_tax(note: Note) -> Note:
    if not note.tax_currency:
        return note
    rate = minor_rate(note.exchange_rate or "1", note.currency, note.tax_currency)
    shares = round_together([row.amount * rate for row in note.taxes])
    rows = zip(note.taxes, shares, strict=True)
    return replace(note, taxes=tuple(replace(row, in_tax_currency=share) for row, share in rows))
