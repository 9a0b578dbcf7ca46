"""Disputes that name their payment as the provider does."""

from decimal import Decimal

from . import messages as m
from .books import Work
from .money import spread, to_major, to_minor
from .provider_updates import payments_referred_to
from .receiving import dispute_payment


def update_dispute(work: Work, data: m.PaymentDisputed) -> None:
    if data.payment_id:
        dispute_payment(work, data)
        return
    assert data.provider
    assert data.payment_reference
    # One charge can pay several invoices, and each bears its share.
    payments = payments_referred_to(work, data.provider, data.payment_reference)
    payments = [payment for payment in payments if payment.status != "failed"] or payments
    currency = work.invoice(payments[0].invoice_id).currency
    sizes = [payment.amount for payment in payments]
    amounts: list[Decimal | None] = [None] * len(payments)
    if data.amount is not None and (disputed := sum(sizes)):
        # An amount in the bank's currency cannot be set against ours, so then all is in dispute.
        if data.currency in (None, currency):
            disputed = min(to_minor(data.amount, currency, "amount"), disputed)
        amounts = [Decimal(to_major(part, currency)) for part in spread(disputed, sizes)]
    for payment, amount in zip(payments, amounts, strict=True):
        if amount != 0:
            share = {"payment_id": payment.id, "amount": amount}
            dispute_payment(work, data.model_copy(update=share))
