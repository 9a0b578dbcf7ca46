"""Choosing the payments that a refund draws on."""

from .. import messages as m
from ..books.invoices import Invoice
from ..books.payments import MANUAL, Payment
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..values.money import show
from ..values.records import Record
from ..values.refusals import MustWait, Refused


class RefundTarget(Record, frozen=True):
    """What the sender said about where the money goes."""

    payment_id: str | None = None
    payment_method_id: str | None = None
    # An imported refund has been paid already, so it may be of a manual payment.
    already_paid: bool = False
    # Drawn on first, though others may follow.
    preferred_id: str | None = None
    bank_account: m.BankAccount | None = None
    # Whether the message has that field, so that a refusal may suggest it.
    takes_bank_account: bool = True

    def room_of(self, payment: Payment) -> int:
        """A manual payment has room only for money that goes back without its provider."""
        if self.already_paid or self.bank_account:
            return max(0, payment.unrefunded)
        return payment.refundable

    def is_other_method(self, payment: Payment) -> bool:
        return self.payment_method_id not in (None, payment.payment_method_id)


def targeted_payments(work: UnitOfWork, invoice: Invoice, target: RefundTarget) -> list[Payment]:
    """The payments that `target` allows, in the order in which they are drawn on."""
    if target.bank_account:
        require_operator_for_transfer(work)
    payments = list(invoice.payments)
    if target.payment_id:
        payments = [payment for payment in payments if payment.id == target.payment_id]
        if not payments and work.invoice_of_payment(target.payment_id):
            detail = f"payment {target.payment_id!r} is not on invoice {invoice.id!r}"
            raise Refused("not_found", detail)
        if not payments:
            raise keys.wait_for(keys.payment(target.payment_id))
    if target.payment_method_id:
        same = [p for p in payments if not target.is_other_method(p) and p.status != "failed"]
        payments = same or _able_to_pay_out(work, payments, target)

    def turn(paid: Payment) -> tuple[object, ...]:
        # A transfer takes manual payments first, which leaves the others to their providers.
        suits = (paid.provider == MANUAL) == bool(target.bank_account)
        return paid.id == target.preferred_id, suits, paid.paid_at, paid.ordinal

    return sorted(payments, key=turn, reverse=True)


def require_operator_for_transfer(work: UnitOfWork) -> None:
    if not work.arrival.may_operate:
        raise Refused("aal2_required", "paying to a bank account is an operator command")


def transferable(invoice: Invoice) -> int:
    """The cash that is left. What was settled out of band has left, though no payment shows it."""
    held = sum(max(0, payment.unrefunded) for payment in invoice.payments)
    return max(0, held - invoice.returned_out_of_band)


def draw(
    work: UnitOfWork, invoice: Invoice, amount: int, target: RefundTarget
) -> list[tuple[Payment, int]]:
    wait_behind_callbacks(work, invoice)
    draws, missing = [], amount
    for payment in targeted_payments(work, invoice, target):
        if part := min(missing, target.room_of(payment)):
            draws.append((payment, part))
            missing -= part
    if target.bank_account and amount > (room := min(amount - missing, transferable(invoice))):
        raise Refused(
            "exceeds_refundable",
            f"{show(amount, invoice.currency)} is more than the {show(room, invoice.currency)} of"
            f" payments left on invoice {invoice.id!r}; applied credit, withheld tax and money"
            " in dispute never become cash",
        )
    if missing:
        raise exceeds_refundable(invoice, amount, amount - missing, target)
    return draws


def wait_behind_callbacks(work: UnitOfWork, invoice: Invoice) -> None:
    """A provider's refund that is itself waiting may have taken the money that is asked for."""
    for payment in invoice.payments if work.books.holds else ():
        waiting = work.books.holds.get(keys.reference(payment.provider, payment.reference), {})
        for position, awaited in waiting.items():
            if position < work.arrival.turn:
                detail = "a refund reported by the provider waits for its answer about one of ours"
                raise MustWait("refund_unanswered", detail, awaited, expires=False)


def exceeds_refundable(invoice: Invoice, amount: int, room: int, target: RefundTarget) -> Refused:
    currency = invoice.currency
    detail = (
        f"{show(amount, currency)} is more than the {show(room, currency)} that a provider can"
        f" refund on invoice {invoice.id!r}"
    )
    if invoice.in_dispute:
        detail += f"; {show(invoice.in_dispute, currency)} is in dispute"
    allowed = [x for x in invoice.payments if target.payment_id in (None, x.id)]
    by_bank = min(sum(max(0, x.unrefunded) for x in allowed), transferable(invoice))
    if amount <= min(by_bank, invoice.room(promised=amount)) and not target.payment_method_id:
        detail += "; an operator can return a manual payment"
        if not target.takes_bank_account:
            detail += " once it is credit: use the outcome credit_balance, and pay that out"
        detail += " by giving bank_account"
    return Refused("exceeds_refundable", detail)


def _able_to_pay_out(
    work: UnitOfWork, payments: list[Payment], target: RefundTarget
) -> list[Payment]:
    if target.already_paid:
        return payments
    if not work.arrival.may_operate:
        detail = "paying to a method other than the one charged is an operator command"
        raise Refused("aal2_required", detail)
    able = [payment for payment in payments if payment.provider in work.policy.payout_providers]
    if not able and (providers := sorted({p.provider for p in payments if p.status != "failed"})):
        detail = f"{' and '.join(providers)} cannot pay to {target.payment_method_id!r}"
        raise Refused("payment_method_not_supported", f"{detail}, only to the method charged")
    return able
