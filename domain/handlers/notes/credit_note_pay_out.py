"""An operator pays out a note's credit."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.notes import Note
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.connected_credit import require_mirrored
from creditnotes.domain.settlement.credit_application import amount_to_spend, spendable_note
from creditnotes.domain.settlement.outcomes import require_room
from creditnotes.domain.settlement.refund_allocation import RefundTarget, draw
from creditnotes.domain.settlement.refund_lifecycle import paying_invoice, set_aside, start_refunds
from creditnotes.domain.values.money import show
from creditnotes.domain.values.refusals import Refused

from ..refunds.refund_resolve import require_none_being_returned


def pay_out(work: UnitOfWork, data: m.PayOutNote) -> None:
    note = spendable_note(work, data.credit_note_id, "paid out")
    require_mirrored(work, note, "refund")
    if note.invoice_id and note.remaining:
        require_none_being_returned(paying_invoice(work, note))
    amount, target = _amount_to_pay_out(note, data), RefundTarget(bank_account=data.bank_account)
    if note.invoice_id:
        invoice = paying_invoice(work, note)
        draw(work, invoice, amount, target)
        require_room(invoice, amount, promised=note.remaining)
    elif not data.bank_account:
        detail = f"{note.id!r} has no invoice, so no payment to refund; give bank_account"
        raise Refused("exceeds_refundable", detail)
    start_refunds(work, set_aside(work, note, amount), amount, target, from_credit=True)


def _amount_to_pay_out(note: Note, data: m.PayOutNote) -> int:
    amount, most = amount_to_spend(note, data.amount), note.lasting - note.reserved
    if amount > most and (data.amount is not None or most <= 0):
        expiring = show(note.remaining - note.lasting, note.currency)
        detail = f"{expiring} of {note.id!r} is credit that expires, which cannot be paid out"
        raise Refused("exceeds_refundable", detail)
    return min(amount, most)
