"""Notes and invoices as users see them."""

from datetime import datetime
from typing import cast

from ..books.approvals import Approval, Request
from ..books.invoices import Invoice, Line, Period
from ..books.notes import PARTS, Note, NoteLine, Refund
from ..books.payments import Payment
from ..values.money import to_major
from ..values.notation import quantity_view, time_view
from ..values.tax import Amounts, Tax
from . import shapes


def note_view(note: Note) -> shapes.NoteWithComment:
    view: shapes.NoteWithComment = {**_note(note), "comment": note.comment}
    for refund, shown in zip(note.refunds, view["refunds"], strict=True):
        if refund.bank_account:
            shown["transfer"]["bank_account"] = refund.bank_account
    _add_tax_currency(view, note)
    return view


def note_without_comment(note: Note) -> shapes.NoteContent:
    view = _note(note)
    _add_tax_currency(view, note)
    return view


def _note(note: Note) -> shapes.NoteContent:
    currency, sign = note.currency, note.sign
    view: shapes.NoteContent = {
        "id": note.id,
        "number": note.number,
        "kind": note.kind,
        "sequential_id": note.sequential_id,
        "entity": note.entity,
        "invoice_id": note.invoice_id,
        "invoice_number": note.invoice_number,
        "customer_id": note.customer_id,
        "customer": note.details.get("customer"),
        "currency": currency,
        "reason": note.reason,
        "custom_reason_code": note.custom_reason_code,
        "tax_reason_code": note.tax_reason_code,
        "memo": note.memo,
        "status": note.status,
        "created_at": time_view(note.created_at),
        "issued_at": time_view(note.issued_at),
        "lines": [_note_line(line, sign, currency) for line in note.lines],
        "taxes": [
            _tax(row.tax, sign * row.amount, currency, base=sign * row.base) for row in note.taxes
        ],
        "subtotal": to_major(sign * note.subtotal, currency),
        "tax": to_major(sign * (note.total - note.subtotal), currency),
        "total": to_major(sign * note.total, currency),
        "outcome": _outcome(note),
        "amount_applied": to_major(note.applied, currency),
        "amount_remaining": to_major(note.remaining, currency),
        "amount_reversed": to_major(note.reversed, currency),
        "refund_status": note.refund_status,
        "refunds": [_refund(refund) for refund in note.refunds],
        "applications": [
            {
                "invoice_id": application.invoice_id,
                "amount": to_major(application.amount, currency),
                "applied_at": time_view(cast(datetime, application.applied_at)),
            }
            for application in note.applications
        ],
        "reverses": note.reverses,
        "voided_at": time_view(note.voided_at),
        "imported": note.imported,
        "metadata": note.details.get("metadata"),
    }
    if note.withholding:
        view["withholding"] = to_major(note.withholding, currency)
    if note.approvals:
        view["approvals"] = list(map(approval_view, note.approvals))
    if note.expires_at:
        view["expires_at"] = time_view(note.expires_at)
        view["amount_expired"] = to_major(note.expired, currency)
        view["expiring"] = [
            {"expires_at": time_view(lot.expires_at), "amount": to_major(lot.amount, currency)}
            for lot in note.expiring
        ]
    return view


def _add_tax_currency(view: shapes.NoteContent, note: Note) -> None:
    if note.tax_currency and note.is_issued:
        converted = [note.sign * (row.in_tax_currency or 0) for row in note.taxes]
        view["tax_currency"], view["exchange_rate"] = note.tax_currency, note.exchange_rate
        view["tax_in_tax_currency"] = to_major(sum(converted), note.tax_currency)
        for row, amount in zip(view["taxes"], converted, strict=True):
            row["amount_in_tax_currency"] = to_major(amount, note.tax_currency)


def approval_view(approval: Approval) -> shapes.Approval:
    figures, currency = approval.figures, approval.currency
    return {
        "id": approval.id,
        "type": approval.type,
        "status": approval.status,
        "currency": currency,
        "amount": to_major(figures.amount, currency),
        "refund": to_major(figures.refund, currency),
        "credit": to_major(figures.credit, currency),
        "applied_to_invoice": to_major(figures.applied_to_invoice, currency),
        "out_of_band": to_major(figures.out_of_band, currency),
        "file_id": approval.file_id,
        "requested_by": approval.requested_by,
        "requested_at": time_view(approval.requested_at),
        "decided_by": approval.decided_by,
        "decided_at": time_view(approval.decided_at),
        "figures_changed": approval.figures_changed,
    }


def request_view(request: Request) -> shapes.ApprovalRequest:
    return {
        **approval_view(request),
        "customer_id": request.customer_id,
        "entity": request.entity,
        "credit_note_id": request.note_id,
        "invoice_id": request.invoice_id,
        "data": request.data,
        "comment": request.comment,
    }


def invoice_view(invoice: Invoice) -> shapes.InvoiceSummary:
    currency, balance = invoice.currency, invoice.balance
    view: shapes.InvoiceSummary = {
        "id": invoice.id,
        "number": invoice.number,
        "customer_id": invoice.customer_id,
        "entity": invoice.entity,
        "currency": currency,
        "status": invoice.status,
        "subtotal": to_major(invoice.subtotal, currency),
        "tax": to_major(invoice.total - invoice.subtotal, currency),
        "total": to_major(invoice.total, currency),
        "amount_credited": to_major(invoice.credited, currency),
        "amount_due": to_major(max(0, balance), currency),
        "amount_overpaid": to_major(max(0, -balance), currency),
        "amount_refundable": to_major(invoice.refundable, currency),
        "amount_pending": to_major(invoice.pending, currency),
        "amount_disputed": to_major(invoice.in_dispute, currency),
        "replaces": invoice.replaces[-1] if invoice.replaces else None,
        "replaced_by": invoice.replaced_by,
        "credits": [
            {
                "credit_note_id": credit.note_id,
                "description": f"Credit note {credit.note_number or credit.note_id}",
                "amount": to_major(-credit.amount, currency),
            }
            for credit in invoice.credits
        ],
        "unlinked_refunds": [
            {
                "payment_id": payment.id,
                "provider_refund_id": refund.provider_refund_id,
                "status": refund.status,
                "amount": to_major(refund.unlinked, currency),
            }
            for payment in invoice.payments
            for refund in payment.outside_refunds
            if refund.unlinked
        ],
        "metadata": invoice.details.get("metadata"),
    }
    if invoice.withholding:
        view["withholding"] = to_major(invoice.withholding, currency)
    return view


def full_invoice_view(invoice: Invoice) -> shapes.Invoice:
    """With the lines and payments, which results and most events leave out for size."""
    return {
        **invoice_view(invoice),
        **_parties(invoice),
        "issued_at": time_view(invoice.issued_at),
        "lines": [_invoice_line(invoice, line) for line in invoice.lines],
        "payments": [_payment(payment, invoice.currency) for payment in invoice.payments],
    }


def _parties(invoice: Invoice) -> shapes.Parties:
    """Those of an invoice that we issued. The billing system has the others."""
    details = invoice.details if invoice.replaces else {}
    parties: shapes.Parties = {}
    if customer := details.get("customer"):
        parties["customer"] = customer
    if seller := details.get("seller") or details.get("letterhead", {}).get("seller"):
        parties["seller"] = seller
    return parties


def _outcome(note: Note) -> shapes.NoteOutcome:
    used = [name for name in PARTS if getattr(note, name)]
    kind = "split" if len(used) > 1 else next(iter(used), None)
    if note.draft is not None and note.kind == "credit":
        asked = note.draft.get("outcome", "auto")
        kind = asked if isinstance(asked, str) else "split"
    refunded = sum(refund.amount for refund in note.refunds if refund.status == "succeeded")
    return {
        "kind": kind,
        "refund_id": note.refunds[-1].id if note.refunds else None,
        "amount_refunded": to_major(refunded, note.currency),
        "applied_to_invoice": to_major(note.applied_to_invoice, note.currency),
        "refund": to_major(note.refund, note.currency),
        "credit": to_major(note.credit_balance + note.hold, note.currency),
        "out_of_band": to_major(note.out_of_band, note.currency),
    }


def _refund(refund: Refund) -> shapes.Refund:
    view: shapes.Refund = {
        "id": refund.id,
        "payment_id": refund.payment_id,
        "payment_method_id": refund.payment_method_id,
        "amount": to_major(refund.amount, refund.currency),
        "status": refund.status,
        "provider": refund.provider,
        "provider_refund_id": refund.provider_refund_id,
        "failure_reason": refund.failure_reason,
        "resolution": refund.resolution,
    }
    if refund.origin == "bank":
        view["transfer"] = {
            "file_id": refund.transfer_file,
            "paid_at": time_view(refund.paid_at),
            "reference": refund.bank_reference,
            "rejection_reference": refund.rejection_reference,
        }
    return view


def _note_line(line: NoteLine, sign: int, currency: str) -> shapes.NoteLine:
    net, tax = sign * line.amounts.net, sign * sum(line.amounts.taxes)
    view: shapes.NoteLine = {
        "description": line.description,
        "invoice_line_id": line.invoice_line_id,
        "amount": to_major(net, currency),
        "tax": to_major(tax, currency),
        "gross_amount": to_major(net + tax, currency),
        "taxes": _taxes(line.taxes, line.amounts, sign, currency),
    }
    if line.quantity is not None and (quantity := quantity_view(line.quantity)):
        view["quantity"] = quantity
    if line.unit_price is not None:
        view["unit_price"] = line.unit_price
    if line.period:
        view["period"] = _period(line.period)
    if line.product_id is not None:
        view["product_id"] = line.product_id
    if line.metadata is not None:
        view["metadata"] = line.metadata
    return view


def _invoice_line(invoice: Invoice, line: Line) -> shapes.CreditableLine:
    left, currency = invoice.left_of(line), invoice.currency
    view: shapes.CreditableLine = {
        "id": line.id,
        "description": line.description,
        "quantity": quantity_view(line.quantity),
        "amount": to_major(line.charged.net, currency),
        "tax": to_major(line.charged.tax, currency),
        "gross_amount": to_major(line.charged.gross, currency),
        "taxes": _taxes(line.taxes, line.charged, 1, currency),
        "amount_left": to_major(left.net, currency),
        "tax_left": to_major(left.tax, currency),
    }
    if line.period:
        view["period"] = _period(line.period)
    if line.subscription_id is not None:
        view["subscription_id"] = line.subscription_id
    if line.product_id is not None:
        view["product_id"] = line.product_id
    if line.metadata is not None:
        view["metadata"] = line.metadata
    return view


def _payment(payment: Payment, currency: str) -> shapes.Payment:
    return {
        "id": payment.id,
        "amount": to_major(payment.amount, currency),
        "status": payment.status,
        "provider": payment.provider,
        "reference": payment.reference,
        "payment_method_id": payment.payment_method_id,
        "paid_at": time_view(payment.paid_at),
        "amount_refundable": to_major(payment.refundable, currency),
        "metadata": payment.metadata,
    }


def _taxes(
    taxes: tuple[Tax, ...], amounts: Amounts, sign: int, currency: str
) -> list[shapes.TaxAmount]:
    views = []
    for place, tax in enumerate(taxes):
        base = sign * amounts.bases[place] if amounts.bases else None
        views.append(_tax(tax, sign * amounts.taxes[place], currency, base))
    return views


def _tax(tax: Tax, amount: int, currency: str, base: int | None = None) -> shapes.TaxAmount:
    view: shapes.TaxAmount = {
        "rate": tax.rate,
        "jurisdiction": tax.jurisdiction,
        "amount": to_major(amount, currency),
    }
    if base is not None:
        view["base"] = to_major(base, currency)
    if tax.name is not None:
        view["name"] = tax.name
    if tax.type is not None:
        view["type"] = tax.type
    if tax.category is not None:
        view["category"] = tax.category
    if tax.exemption_reason is not None:
        view["exemption_reason"] = tax.exemption_reason
    if tax.exemption_reason_code is not None:
        view["exemption_reason_code"] = tax.exemption_reason_code
    return view


def _period(period: Period) -> shapes.Span:
    return {"start": time_view(period.start), "end": time_view(period.end)}
