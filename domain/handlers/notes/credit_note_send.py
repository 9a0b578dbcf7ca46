"""Asking for a note's email again. The books stay as they are, and the outbox sends it."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.messages.routing import supplemented
from creditnotes.domain.values.refusals import Refused, invalid


def send_note(work: UnitOfWork, data: m.SendNote) -> None:
    note = work.note(data.credit_note_id)
    if not note.is_issued or note.imported:
        cause = "it was imported" if note.imported else "it has not been issued"
    elif not (work.policy.sends_email and work.policy.entity(note.entity).email_from):
        cause = f"that needs the settings smtp_url and entities.{note.entity}.email_from"
    else:
        customer = supplemented(note.details, note.supplied).get("customer", {})
        # A standalone note may take its customer from an invoice, which is known only later.
        if note.invoice_id and not (data.to or customer.get("email")):
            raise invalid("to", "is required, as the note's customer has no email")
        return
    raise Refused("invalid_transition", f"{note.id!r} cannot be sent: {cause}")
