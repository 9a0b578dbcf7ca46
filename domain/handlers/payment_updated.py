"""Recording payments."""

from collections.abc import Sequence

from .. import messages as m
from ..books import journal
from ..books.invoices import Invoice
from ..books.payments import MANUAL, SANDBOX, Payment
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..settlement.charge_allocation import leave_charge, place
from ..values.money import show, to_minor, within_limit
from ..values.records import replace
from ..values.refusals import Refused, invalid


def update_payment(work: UnitOfWork, data: m.PaymentUpdated) -> None:
    _record(work, work.standing_invoice(data.invoice_id), data, "")


def record_payments(
    work: UnitOfWork, invoice_id: str, payments: Sequence[m.InvoicePayment], *also: str
) -> None:
    """Record an invoice's `payments[]`. `also` are other ids by which they may name it."""
    for n, data in enumerate(payments):
        invoice = work.invoice(invoice_id)
        if data.invoice_id not in (None, invoice.id, *invoice.replaces, *also):
            raise invalid(f"payments[{n}].invoice_id", "names another invoice")
        _record(work, invoice, data, f"payments[{n}].")


def _record(work: UnitOfWork, invoice: Invoice, data: m.InvoicePayment, prefix: str) -> None:
    amount = to_minor(data.amount, invoice.currency, f"{prefix}amount")
    if data.provider == SANDBOX and work.policy.production:
        raise Refused("forbidden", "the sandbox provider moves no money and is off in production")
    options = data.refund_options and data.refund_options.model_dump(exclude_none=True)
    before = invoice.payment(data.id)
    if before is None:
        if work.invoice_of_payment(data.id):
            raise Refused("payment_conflict", f"payment {data.id!r} is on another invoice")
        after = Payment(
            id=data.id,
            invoice_id=invoice.id,
            ordinal=invoice.payment_count,
            amount=amount,
            status=data.status,
            provider=data.provider or MANUAL,
            reference=data.reference or data.id,
            payment_method_id=data.payment_method_id,
            paid_at=data.paid_at or work.arrival.received_at,
            metadata=data.metadata,
            refund_options=options or None,
        )
    elif data.status == "pending" and before.status != "pending":
        return
    else:
        if before.status == "succeeded":
            _check_repeat(before, data, amount, invoice.currency)
        if options and options != before.refund_options and before.refunded:
            # A provider refuses a key that comes again with another body.
            detail = f"payment {before.id!r} has a refund, so its refund_options cannot change"
            raise Refused("payment_conflict", detail)
        after = replace(
            before,
            amount=amount,
            status=data.status,
            provider=data.provider or before.provider,
            reference=data.reference or before.reference,
            payment_method_id=data.payment_method_id or before.payment_method_id,
            paid_at=data.paid_at or before.paid_at,
            metadata=data.metadata or before.metadata,
            refund_options=options or before.refund_options,
        )
        if before.status == "pending":
            work.arrived.add(keys.payment_outcome(invoice.id))
    invoice = work.put_payment(after)
    within_limit(invoice.received // 1000, invoice.currency, f"{prefix}amount")
    work.arrived.update((keys.payment(after.id), keys.reference(after.provider, after.reference)))
    gain = after.received - (before.received if before else 0)
    work.post("payment", invoice, journal.move(gain, debit="cash", credit="receivable"))
    has_moved = before and (before.provider, before.reference) != (after.provider, after.reference)
    if before and has_moved and before.provider != MANUAL:
        leave_charge(work, before)
    if not work.charge_of(after).is_untouched:
        place(work, after)


def _check_repeat(before: Payment, data: m.InvoicePayment, amount: int, currency: str) -> None:
    """A succeeded payment may gain details that it lacked, but none may change."""
    if data.status == "failed":
        detail = f"payment {before.id!r} has succeeded; report its loss with payment.disputed"
        raise Refused("invalid_transition", detail)
    lacks_reference = before.reference == before.id and not (before.refunded or before.owed)
    lacks_provider = before.provider == MANUAL and not before.refunded
    if (
        amount != before.amount
        or (data.provider not in (None, before.provider) and not lacks_provider)
        or (
            data.reference not in (None, before.reference)
            and not (lacks_reference or lacks_provider)
        )
    ):
        raise Refused(
            "payment_conflict",
            f"payment {before.id!r} has succeeded for {show(before.amount, currency)} through"
            f" {before.provider} with reference {before.reference!r}",
        )
