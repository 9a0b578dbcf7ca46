"""What upstream or a provider says of a dispute. It is recorded whole, then placed."""

from .. import messages as m
from ..books.payments import MANUAL, Dispute, Payment
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..settlement.charge_allocation import place
from ..values.money import spread, to_minor
from ..values.records import replace
from .refunds.provider_refund_updated import payments_referred_to


def update_dispute(work: UnitOfWork, data: m.PaymentDisputed) -> None:
    payments = _payments_named(work, data)
    currency = work.invoice(payments[0].invoice_id).currency
    amount = None
    # An amount in the bank's currency cannot be set against ours, so then all is in dispute.
    if data.amount is not None and data.currency in (None, currency):
        amount = to_minor(data.amount, currency, "amount")
    if data.provider != MANUAL:
        _record(work, payments[0], data, amount)
        return
    # Manual payments make no charge together, so each bears its share.
    sizes = [payment.amount for payment in payments]
    shares = spread(amount, sizes) if amount and sum(sizes) else [None] * len(sizes)
    for payment, share in zip(payments, shares, strict=True):
        if share != 0:
            _record(work, payment, data, share)


def _payments_named(work: UnitOfWork, data: m.PaymentDisputed) -> list[Payment]:
    if not data.payment_id:
        assert data.provider
        assert data.payment_reference
        found = payments_referred_to(work, data.provider, data.payment_reference, data.accounts)
        return [payment for payment in found if payment.status != "failed"] or found
    if invoice := work.invoice_of_payment(data.payment_id):
        return [work.payment(invoice.id, data.payment_id)]
    raise keys.wait_for(keys.payment(data.payment_id))


def _record(work: UnitOfWork, named: Payment, data: m.PaymentDisputed, amount: int | None) -> None:
    charge = work.charge_of(named)
    known = [(p, x) for p in charge.payments for x in p.disputes if x.id == (data.id or "")]
    of_charge = not data.payment_id or any(dispute.of_charge for _, dispute in known)
    known = [(paid, x) for paid, x in known if of_charge or paid.id == named.id]
    if data.status == "open" and any(dispute.status != "open" for _, dispute in known):
        return
    if data.amount is None:
        amount = _as_before(known)
    elif data.payment_id and of_charge and len(charge.payments) > 1:
        # It may be one payment's part of what was reported of the whole charge.
        before = _as_before(known)
        amount = before and max(before, amount or 0)
    dispute = Dispute(data.id or "", data.status, amount, of_charge, work.now)
    if len(known) == 1 and replace(known[0][1], since=work.now) == dispute:
        dispute = known[0][1]
    _replace(work, known or [(named, dispute)], dispute)
    place(work, named)


def _as_before(known: list[tuple[Payment, Dispute]]) -> int | None:
    if all(dispute.amount is None for _, dispute in known):
        return None
    return sum(dispute.amount or payment.amount for payment, dispute in known)


def _replace(work: UnitOfWork, known: list[tuple[Payment, Dispute]], dispute: Dispute) -> None:
    for index, (payment, _) in enumerate(known):
        others = tuple(other for other in payment.disputes if other.id != dispute.id)
        work.put_payment(replace(payment, disputes=others if index else (*others, dispute)))
