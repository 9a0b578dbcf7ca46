"""Where what a billing system shows differs from the books."""

from collections.abc import Iterable, Sequence

from typing_extensions import TypedDict

from creditnotes.adapters.billing import Reading
from creditnotes.adapters.postgres.billing.copies import credited_beyond_ours
from creditnotes.adapters.postgres.billing.figures import Shown, credit_of_customers
from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.reads.queries import load_invoices, notes_named
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.values.money import to_major

from .accounts import BillingAccount

_FIGURES = ("total", "amount_due", "credit")
Ours = dict[str, int]


class Difference(TypedDict):
    account: str
    kind: str
    id: str
    figure: str
    currency: str
    theirs: str
    # None if the books lack the record.
    ours: str | None


def shown_in(readings: Iterable[Reading]) -> list[Shown]:
    return [
        Shown(
            x.kind,
            x.id,
            x.currency,
            x.total,
            x.amount_due,
            x.credit,
            *(reading.invoice or reading.ref),
        )
        for reading in readings
        for x in reading.figures
    ]


async def differences(
    connection: Connection, account: BillingAccount, shown: Sequence[Shown]
) -> dict[Shown, list[Difference]]:
    """Only those that differ."""
    books, found = await _ours(connection, account, shown), {}
    for theirs in shown:
        ours = books.get(theirs)
        names = [name for name in _FIGURES if getattr(theirs, name) is not None]
        if differing := [x for x in names if ours[x] != getattr(theirs, x)] if ours else names[:1]:
            found[theirs] = [
                Difference(
                    account=account.name,
                    kind=theirs.kind,
                    id=theirs.id,
                    figure=name,
                    currency=theirs.currency,
                    theirs=to_major(getattr(theirs, name), theirs.currency),
                    ours=to_major(ours[name], theirs.currency) if ours else None,
                )
                for name in differing
            ]
    return found


async def _ours(
    connection: Connection, account: BillingAccount, shown: Sequence[Shown]
) -> dict[Shown, Ours]:
    invoices, notes, customers = (
        {figures.id: figures for figures in shown if figures.kind == kind}
        for kind in ("invoice", "credit_note", "customer")
    )
    books: dict[Shown, Ours] = {}
    if invoices:
        beyond = await credited_beyond_ours(connection, list(invoices))
        for invoice in await load_invoices(connection, list(invoices)):
            books[invoices[invoice.id]] = ours = _of_invoice(invoice, invoices[invoice.id])
            ours["credit"] += beyond.get(invoice.id, 0)
    if notes:
        # The copy of a note of ours is known there by our number.
        numbers = {account.id_there(name): figures for name, figures in notes.items()}
        for note in await notes_named(connection, list(notes), list(numbers), account.entity):
            figures = notes.get(note.id) or numbers[note.number or ""]
            books[figures] = {"credit": note.remaining - note.held}
    if customers:
        credit = await credit_of_customers(connection, account.entity, list(customers))
        books |= {x: {"credit": credit.get((x.id, x.currency), 0)} for x in customers.values()}
    return books


def _of_invoice(invoice: Invoice, theirs: Shown) -> Ours:
    # A billing system may leave an invoice paid when its payment is charged back.
    but_for_losses = max(0, invoice.balance - invoice.lost)
    due = but_for_losses if theirs.amount_due == but_for_losses else invoice.due
    return {"total": invoice.total, "amount_due": due, "credit": invoice.credited}
