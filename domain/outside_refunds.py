"""Refunds made at the provider. The money has moved, so they are recorded whatever the caps say."""

from . import journal
from . import messages as m
from .books import Work
from .invoices import Invoice
from .issuing import issue_credit, issue_overpayment, new_note
from .notes import Note, Refund
from .outcomes import Link, Parts
from .paying_out import set_aside
from .payments import OutsideRefund, Payment
from .pricing import price_gross
from .refunding import fail, link_refund, succeed, write_off


def record_outside_refund(
    work: Work, payment: Payment, data: m.ProviderRefundUpdated, amount: int
) -> None:
    refund_id = data.provider_refund_id
    assert refund_id
    invoice = work.invoice(payment.invoice_id)
    before = payment.outside_refund(refund_id)
    if before and (before.status in ("failed", data.status) or data.status == "pending"):
        return
    counted = before.amount if before else 0
    linked = before.amount - before.unlinked if before else 0
    if data.status == "failed":
        after = OutsideRefund(refund_id, "failed", counted or amount, 0)
        change, cash = -counted, -counted * (before is not None and before.status == "succeeded")
    else:
        amount = max(amount, linked)
        after = OutsideRefund(refund_id, data.status, amount, amount - linked)
        change, cash = amount - counted, amount * (data.status == "succeeded")
    work.put_payment(payment.with_outside_refund(after).but(refunded=payment.refunded + change))
    legs = journal.move(cash, debit=journal.UNLINKED_REFUNDS, credit=journal.CASH)
    work.post("provider_refund", invoice, legs)

    for refund in _linked_refunds(work, payment, refund_id):
        note = work.known_note(refund.note_id)
        if data.status == "failed":
            fail(work, note, refund, data.failure_reason)
        else:
            succeed(work, note, refund)
    if data.status == "succeeded":
        _settle(work, invoice.id, Link(payment.id, refund_id, after.unlinked), data)


def forget_outside_refund(work: Work, payment: Payment, refund: OutsideRefund) -> Payment:
    """Take off the books a refund that no note accounts for, as it has turned out to be ours."""
    others = tuple(other for other in payment.outside_refunds if other != refund)
    counted = 0 if refund.status == "failed" else refund.amount
    payment = payment.but(outside_refunds=others, refunded=payment.refunded - counted)
    cash = refund.amount * (refund.status == "succeeded")
    legs = journal.move(cash, debit=journal.CASH, credit=journal.UNLINKED_REFUNDS)
    work.post("provider_refund", work.put_payment(payment), legs)
    return payment


def _linked_refunds(work: Work, payment: Payment, refund_id: str) -> list[Refund]:
    return [
        refund
        for note in sorted(work.loaded_notes(), key=Note.age_order)
        for refund in note.refunds
        if (refund.origin, refund.payment_id) == ("provider", payment.id)
        and refund.provider_refund_id == refund_id
    ]


def _settle(work: Work, invoice_id: str, whole: Link, data: m.ProviderRefundUpdated) -> None:
    """Set the refund against what the customer was owed anyway, and only then credit the sale."""

    def part(amount: int) -> Link:
        return Link(whole.payment_id, whole.provider_refund_id, amount)

    rest = whole.amount
    for refund in [r for note in _notes_of(work, work.invoice(invoice_id)) for r in note.refunds]:
        if amount := min(rest, refund.owed):
            note = write_off(work, work.known_note(refund.note_id), refund, amount, "provider")
            work.note_id = link_refund(work, note, part(amount), from_credit=refund.from_credit).id
            rest -= amount

    invoice = work.invoice(invoice_id)
    # `rest` is itself unlinked, and must not count against itself.
    returnable = invoice.returnable + rest
    overpaid = max(0, min(rest, returnable - invoice.left))
    holders = _notes_of(work, invoice)
    unspent = min(rest - overpaid, sum(note.remaining for note in holders))
    sale = rest - overpaid - unspent
    beyond_payment = max(0, -work.payment(invoice_id, whole.payment_id).unrefunded)
    sale = max(0, min(sale - beyond_payment, invoice.left, returnable - overpaid))
    if not (work.policy.note_outside_refunds if data.issue_note is None else data.issue_note):
        sale = 0

    if overpaid:
        note = new_note(work, data, "overpayment", invoice, last=not sale)
        issue_overpayment(work, note, Parts(link=part(overpaid)))
    for note in holders:
        if amount := min(unspent, note.remaining):
            link_refund(work, set_aside(work, note, amount), part(amount), from_credit=True)
            work.note_id = work.note_id or note.id
            unspent -= amount
    if sale:
        invoice = work.invoice(invoice_id)
        note = new_note(work, data, "refund", invoice)
        issue_credit(work, note, price_gross(invoice, sale), Parts(link=part(sale)))


def _notes_of(work: Work, invoice: Invoice) -> list[Note]:
    ids = (invoice.id, *invoice.replaces)
    return sorted((n for n in work.loaded_notes() if n.invoice_id in ids), key=Note.age_order)
