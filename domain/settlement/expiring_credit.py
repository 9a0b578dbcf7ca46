"""Granting credit that expires, giving it back with its time, and letting it lapse."""

from datetime import datetime

from ..books import journal
from ..books.expiry import Lot, merged, split_lots, total_of
from ..books.invoices import Invoice
from ..books.notes import Note
from ..books.unit_of_work import UnitOfWork
from ..values.money import show
from ..values.records import replace
from ..values.refusals import Refused, invalid


def grant(work: UnitOfWork, note: Note, expires_at: datetime) -> None:
    """All that remains on a new standalone note expires."""
    if expires_at <= work.now:
        raise invalid("expires_at", "has already passed")
    if not note.credit_balance + note.hold:
        raise Refused("outcome_mismatch", "expires_at needs an outcome that leaves credit")
    work.put_note(note.with_lots(merged(Lot(expires_at, note.remaining))))


def lapse(work: UnitOfWork, note: Note) -> Note:
    """Whatever touches a note's credit calls this first, so none is spent after its time."""
    if not (amount := total_of(lot for lot in note.expiring if lot.expires_at <= work.now)):
        return note
    note = note.with_lots(split_lots(note.expiring, amount)[1])
    note = replace(note, taken_back=note.taken_back + amount, expired=note.expired + amount)
    note = work.put_note(replace(note, held=min(note.held, note.remaining)))
    work.post(
        "expiry", note, journal.move(amount, debit="customer_credit", credit="expired_credit")
    )
    work.emit("credit_note.expired", note)
    return note


def give_back(work: UnitOfWork, note: Note, returned: int) -> Note:
    """For a note about to give `returned` back: the customer's own money goes first."""
    if not note.invoice_id or not (invoice := work.invoice(note.invoice_id)).expiring:
        return note
    amount = min(note.remaining, returned - max(0, invoice.lasting_room()))
    # The soonest was spent first, so it is the last to come back.
    staying, back = split_lots(invoice.expiring, total_of(invoice.expiring) - amount)
    work.put_invoice(replace(invoice, expiring=staying))
    return note.with_lots(back)


def take_back(work: UnitOfWork, note: Note, amount: int) -> Note:
    """A debit note undoes `give_back`, so what expires pays the note's invoice again."""
    if not note.expiring:
        return note
    taken, rest = split_lots(note.expiring, amount)
    if note.invoice_id:
        invoice = work.invoice(note.invoice_id)
        work.put_invoice(replace(invoice, expiring=merged(*invoice.expiring, *taken)))
    return note.with_lots(rest)


def require_lasting(invoice: Invoice, cash: int) -> None:
    if invoice.expiring and cash > (room := max(0, invoice.lasting_room())):
        currency = invoice.currency
        raise Refused(
            "exceeds_amount_paid",
            f"{show(cash, currency)} is more than the {show(room, currency)} that can go back as"
            f" money on invoice {invoice.id!r}; {show(total_of(invoice.expiring), currency)} was"
            " paid with credit that expires, which goes back only as credit",
        )
