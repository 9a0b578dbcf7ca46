"""Saying how an invoice that is sent again differs from the one that is stored."""

from collections.abc import Iterator
from typing import Any

from creditnotes.domain import messages as m
from creditnotes.domain.books.invoices import Invoice, Line
from creditnotes.domain.values.money import show
from creditnotes.domain.values.refusals import Refused

_HEAD = ("entity", "currency", "number", "tax_inclusive", "tax_currency", "exchange_rate")
_OF_LINE = (
    *("id", "description", "quantity", "unit", "period", "subscription_id", "product_id"),
    "metadata",
)
_OURS = ("letterhead", "issued_at")


def conflict(stored: Invoice, sent: Invoice, data: m.InvoiceFinalized) -> Refused:
    field = next(_differences(stored, sent), None)
    way_out = "to change it, send invoice.correction_requested"
    if stored.billing_system:
        way_out = f"revise it in {stored.billing_system}"
    if field in ("entity", "currency"):
        way_out = "credit it in full, and finalize the right one under a new id"
    elif not field and data.issued_at and data.issued_at != stored.issued_at:
        field = "issued_at"
    elif not field:
        # These move on once stored, so they cannot be compared.
        field = "one of payments, taxes_withheld and credit_applied"
        way_out = "report a payment with payment.updated"
    total = show(stored.total, stored.currency)
    detail = f"invoice {sent.id!r} is already stored with other content (total {total})"
    return Refused("invoice_conflict", f"{detail}: {field} differs; {way_out}")


def _differences(stored: Invoice, sent: Invoice) -> Iterator[str]:
    yield from (name for name in _HEAD if getattr(stored, name) != getattr(sent, name))
    yield from _in_details("", stored.details, sent.details)
    for n, (was, now) in enumerate(zip(stored.lines, sent.lines, strict=False)):
        yield from (f"lines[{n}].{name}" for name in _in_line(was, now))
    if len(stored.lines) != len(sent.lines):
        yield "the number of lines"
    if stored.withholding != sent.withholding:
        yield "withholding"


def _in_details(path: str, stored: dict[str, Any], sent: dict[str, Any]) -> Iterator[str]:
    for name in stored | sent:
        was, now = stored.get(name), sent.get(name)
        if was == now or name in _OURS:
            continue
        if isinstance(was, dict) and isinstance(now, dict) and name != "metadata":
            yield from _in_details(f"{path}{name}.", was, now)
        else:
            yield path + name


def _in_line(was: Line, now: Line) -> Iterator[str]:
    yield from (name for name in _OF_LINE if getattr(was, name) != getattr(now, name))
    pairs = {
        "amount": (was.price.amount, now.price.amount),
        "discount": (was.price.after_discounts, now.price.after_discounts),
        "unit_price": (was.price.unit, now.price.unit),
        "taxes": ((was.taxes, was.charged), (now.taxes, now.charged)),
    }
    yield from (name for name, (before, after) in pairs.items() if before != after)
