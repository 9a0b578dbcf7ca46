"""A refund by bank transfer goes into a payment file, and is then recorded as paid or failed."""

from datetime import timedelta

from creditnotes.domain import messages as m
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note, Refund
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.charge_allocation import place
from creditnotes.domain.settlement.outcomes import require_room
from creditnotes.domain.settlement.refund_lifecycle import fail, paying_invoice, succeed
from creditnotes.domain.values.money import show
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused, invalid

# A bank's date can be ahead of the one in UTC.
_FURTHEST_ZONE = timedelta(hours=14)


def file_transfer(work: UnitOfWork, data: m.FileRefund) -> None:
    note, refund = work.refund(data.refund_id)
    if refund.origin != "bank":
        raise Refused("invalid_transition", f"{refund.id!r} is not a bank transfer")
    is_in_it = refund.transfer_file == data.file_id
    if not is_in_it and (refund.transfer_file or refund.status != "pending"):
        state = f"is in the file {refund.transfer_file}" if refund.transfer_file else None
        raise Refused("invalid_transition", f"{refund.id!r} {state or f'has {refund.status}'}")
    # Also of one that is in the file, so that a preview says whether that may still be paid.
    if note.invoice_id and refund.status == "pending":
        _require_not_returned(work, paying_invoice(work, note), refund)
    if not is_in_it:
        work.put_note(note.with_refund(replace(refund, transfer_file=data.file_id)))


def _require_not_returned(work: UnitOfWork, invoice: Invoice, refund: Refund) -> None:
    """No provider will stop a transfer whose money it has itself returned meanwhile."""
    require_room(invoice, refund.amount, promised=refund.amount)
    # The invoice's room includes applied credit and withheld tax, which never become cash.
    payment = work.payment(invoice.id, refund.payment_id)
    if payment.unrefunded < 0:
        left = show(max(0, payment.unrefunded + refund.amount), invoice.currency)
        raise Refused(
            "exceeds_refundable",
            f"{show(refund.amount, invoice.currency)} is more than the {left} that a dispute or"
            f" a refund at the provider has left of payment {payment.id!r}",
        )


def record_transfer(work: UnitOfWork, note: Note, refund: Refund, data: m.RecordRefund) -> None:
    if refund.status == "failed" or refund.status == data.status == "succeeded":
        raise Refused("invalid_transition", f"{refund.id!r} has already {refund.status}")
    if data.status == "pending":
        raise invalid("status", "a bank transfer is recorded as succeeded or failed")
    for name in ("provider_refund_id", "amount"):
        if getattr(data, name) is not None:
            raise invalid(name, "is not for a bank transfer, which takes paid_at and reference")
    (_record_paid if data.status == "succeeded" else _record_failed)(work, note, refund, data)
    if refund.payment_id:
        place(work, work.payment(paying_invoice(work, note).id, refund.payment_id))


def _record_paid(work: UnitOfWork, note: Note, refund: Refund, data: m.RecordRefund) -> None:
    if not (data.paid_at and data.reference):
        missing = "reference" if data.paid_at else "paid_at"
        raise invalid(missing, "is required; take the date and reference from the bank statement")
    if data.paid_at > work.now + _FURTHEST_ZONE:
        raise invalid("paid_at", "lies in the future; record the transfer once it has been made")
    succeed(work, note, replace(refund, paid_at=data.paid_at, bank_reference=data.reference))


def _record_failed(work: UnitOfWork, note: Note, refund: Refund, data: m.RecordRefund) -> None:
    """A failed refund can be paid again, so one that the bank may have needs the bank's word."""
    if data.paid_at:
        raise invalid("paid_at", "is only for a transfer that succeeded")
    if not data.reference and (refund.transfer_file or refund.status == "succeeded"):
        state = "was paid" if refund.paid_at else f"is in the file {refund.transfer_file}"
        detail = f"{refund.id!r} {state}; to fail it, give the bank's rejection as reference"
        raise Refused("refund_in_progress", detail)
    cause = "the bank rejected it" if data.reference else "an operator called it off"
    refund = replace(refund, rejection_reference=data.reference)
    fail(work, note, refund, data.failure_reason or cause)
