"""An operator spends a note's credit on an invoice."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.connected_credit import require_applicable_here
from creditnotes.domain.settlement.credit_application import (
    amount_to_spend,
    apply_credit,
    exceeds_amount_due,
    spendable_note,
)
from creditnotes.domain.values.refusals import Refused


def apply_note(work: UnitOfWork, data: m.ApplyNote) -> None:
    note = spendable_note(work, data.credit_note_id, "applied")
    invoice = work.known_invoice(data.invoice_id)
    if (invoice.customer_id, invoice.entity) != (note.customer_id, note.entity):
        whose = "billing entity" if invoice.customer_id == note.customer_id else "customer"
        raise Refused("customer_mismatch", f"invoice {invoice.id!r} belongs to another {whose}")
    if invoice.currency != note.currency:
        detail = f"the note is in {note.currency} and the invoice in {invoice.currency}"
        raise Refused("currency_mismatch", detail)
    room = work.creditable_invoice(invoice.id).due_and_not_pending
    amount = amount_to_spend(note, data.amount)
    if data.amount is None and room:
        amount = min(amount, room)
    if amount > room:
        raise exceeds_amount_due(invoice, amount)
    require_applicable_here(work, note, invoice, amount)
    apply_credit(work, note.spending(amount, "applied"), invoice, amount)
