"""Spending a note's credit on invoices."""

from decimal import Decimal

from ..books import journal
from ..books.expiry import merged, split_lots
from ..books.invoices import Application, Invoice
from ..books.note_index import with_credit
from ..books.notes import Note
from ..books.unit_of_work import UnitOfWork
from ..values.money import show, to_minor
from ..values.records import replace
from ..values.refusals import Refused
from .connected_credit import is_spent_upstream
from .expiring_credit import lapse


def apply_balance(work: UnitOfWork, invoice_id: str) -> None:
    invoice = work.invoice(invoice_id)
    if not invoice.due_and_not_pending:
        return
    notes = [
        note
        for note in work.notes_with(with_credit(work.customer_id))
        if (note.entity, note.currency) == (invoice.entity, invoice.currency)
        and not is_spent_upstream(work, note)
    ]
    notes = [lapse(work, note) for note in sorted(notes, key=Note.age_order)]
    for note, amount in _shares(notes, invoice.due_and_not_pending):
        invoice = apply_credit(work, replace(note, applied=note.applied + amount), invoice, amount)


def _shares(notes: list[Note], due: int) -> list[tuple[Note, int]]:
    """What each note pays: credit that expires goes first, soonest first, and then the oldest."""
    lots = sorted(
        (x.expires_at, n, x.amount) for n, note in enumerate(notes) for x in note.expiring
    )
    turns = [lot[1:] for lot in lots] + [(n, note.lasting) for n, note in enumerate(notes)]
    spent: dict[int, int] = {}
    for n, most in turns:
        note = notes[n]
        free = note.remaining - max(note.held, note.reserved) - spent.get(n, 0)
        if amount := min(most, free, due):
            spent[n], due = spent.get(n, 0) + amount, due - amount
    return [(notes[n], amount) for n, amount in spent.items()]


def spendable_note(work: UnitOfWork, note_id: str, verb: str) -> Note:
    return lapse(work, standing_credit(work.note(note_id), verb))


def standing_credit(note: Note, verb: str) -> Note:
    if note.kind == "debit" or note.voided or not note.is_issued:
        state = "a debit note" if note.kind == "debit" else f"in status {note.status}"
        raise Refused("invalid_transition", f"{note.id!r} is {state} and cannot be {verb}")
    return note


def spend_elsewhere(work: UnitOfWork, note: Note, amount: int) -> None:
    """Credit of an imported note that its own system has spent."""
    work.put_note(note.spending(amount, "applied"))
    work.post(
        "import", note, journal.move(amount, debit="customer_credit", credit="opening_balance")
    )


def amount_to_spend(note: Note, requested: Decimal | None) -> int:
    free = note.remaining - note.reserved
    amount = free if requested is None else positive_amount(requested, note.currency)
    if note.reserved and (not amount or free < amount <= note.remaining):
        detail = f"a refund that is pending at the provider will pay {note.id!r}'s credit of"
        raise Refused("refund_in_progress", f"{detail} {show(note.reserved, note.currency)}")
    if amount > note.remaining or not amount:
        detail = f"{show(note.remaining, note.currency)} remains on {note.id!r}"
        if note.expired:
            detail += f"; {show(note.expired, note.currency)} has expired"
        raise Refused("exceeds_remaining", detail)
    return amount


def positive_amount(amount: Decimal, currency: str) -> int:
    minor = to_minor(amount, currency, "amount")
    if minor < 0:
        detail = "amount is unsigned here: give it as a positive number. Only a note's lines"
        raise Refused("wrong_sign", f"{detail} and total are negative")
    if not minor:
        raise Refused("not_a_credit", "amount is zero")
    return minor


def exceeds_amount_due(invoice: Invoice, amount: int) -> Refused:
    currency = invoice.currency
    pending = f" after pending payments of {show(invoice.pending, currency)}" * bool(
        invoice.pending
    )
    return Refused(
        "exceeds_amount_due",
        f"{show(amount, currency)} is more than the {show(invoice.due_and_not_pending, currency)}"
        f" due on invoice {invoice.id!r}{pending}",
    )


def apply_credit(
    work: UnitOfWork, spent: Note, invoice: Invoice, amount: int, *, was_cash: bool = False
) -> Invoice:
    if spent.expiring and not was_cash:
        moved, rest = split_lots(spent.expiring, amount)
        spent = spent.with_lots(rest)
        invoice = replace(invoice, expiring=merged(*invoice.expiring, *moved))
    application = Application(
        id=work.new_id("app"),
        note_id=spent.id,
        note_number=spent.number,
        invoice_id=invoice.id,
        amount=amount,
    )
    note = work.put_note(replace(spent, applications=(*spent.applications, application)))
    legs = journal.move(amount, debit="customer_credit", credit="receivable")
    work.post("application", note, legs, invoice_id=invoice.id)
    if amount > 0:
        work.emit("credit_note.applied", note, invoice.id)
    return work.put_invoice(
        replace(
            invoice,
            credit_received=invoice.credit_received + amount,
            credits=(*invoice.credits, application),
        )
    )
