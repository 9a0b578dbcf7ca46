"""Upstream asks for a refund."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.payments import MANUAL
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.pricing.note_lines import exceeds_invoice_total, nothing_to_credit
from creditnotes.domain.settlement.credit_application import positive_amount
from creditnotes.domain.settlement.issue_note import (
    claim_note_id,
    issue_credit,
    issue_overpayment,
    new_note,
)
from creditnotes.domain.settlement.outcomes import (
    Parts,
    check_caps,
    exceeds_amount_paid,
    unless_payment_pending,
)
from creditnotes.domain.settlement.refund_allocation import (
    RefundTarget,
    draw,
    targeted_payments,
    transferable,
)
from creditnotes.domain.settlement.withholding import price_cash


def request_refund(work: UnitOfWork, data: m.RefundRequested) -> None:
    invoice = work.creditable_invoice(data.invoice_id)
    if data.credit_note_id:
        claim_note_id(work, data.credit_note_id)
    target = RefundTarget(data.payment_id, data.payment_method_id, bank_account=data.bank_account)
    cash, credit = unless_payment_pending(invoice, lambda x: _to_return(work, x, data, target))
    overpaid = min(cash + credit, invoice.surplus)
    sale = cash + credit - overpaid
    if overpaid:
        first = Parts(refund=min(cash, overpaid), credit_balance=max(0, overpaid - cash))
        note = new_note(work, data, "overpayment", invoice, last=not sale)
        issue_overpayment(work, note, first, target)
        cash -= first.refund
    if sale:
        invoice = work.invoice(invoice.id)
        note = new_note(work, data, data.reason or "refund", invoice)
        parts = Parts(refund=cash, credit_balance=sale - cash)
        issue_credit(work, note, price_cash(invoice, sale), parts, target)


def _to_return(
    work: UnitOfWork, invoice: Invoice, data: m.RefundRequested, target: RefundTarget
) -> tuple[int, int]:
    """How much goes back in cash, and how much as credit."""
    only_overpayment = data.reason == "overpayment"
    creditable = invoice.surplus + (0 if only_overpayment else invoice.cash_left)
    if data.amount is not None:
        amount = positive_amount(data.amount, invoice.currency)
        if amount > creditable and only_overpayment:
            raise exceeds_amount_paid(invoice, amount, creditable, "returned as overpaid")
        if amount > creditable:
            raise exceeds_invoice_total(invoice, amount, creditable)
        check_caps(work, invoice, Parts(refund=amount), target)
        return amount, 0

    payments = targeted_payments(work, invoice, target)
    room = max(0, min(creditable, invoice.room()))
    # Cash that failed refunds still owe is spoken for.
    cash = min(room, sum(max(0, target.room_of(p) - p.owed) for p in payments))
    if target.bank_account:
        cash = max(0, min(cash, transferable(invoice) - invoice.owed))
    if invoice.expiring:
        cash = max(0, min(cash, invoice.lasting_room()))
    credit = 0
    names_payment = target.payment_id or (
        target.payment_method_id and not any(map(target.is_other_method, payments))
    )
    if not names_payment:
        manual = sum(p.unrefunded for p in invoice.payments if p.provider == MANUAL)
        manual -= min(manual, cash) if target.bank_account else 0
        left_alone = max(0, manual + invoice.withheld - invoice.returned_out_of_band)
        credit = max(
            0, min(invoice.credit_received, room - cash, invoice.room() - cash - left_alone)
        )
    if not cash + credit:
        raise nothing_to_credit(invoice, "that was paid by a provider or with credit is left")
    draw(work, invoice, cash, target)
    return cash, credit
