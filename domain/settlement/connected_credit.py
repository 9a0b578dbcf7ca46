"""Credit that a billing system can spend. It must never be spendable on both sides."""

from collections.abc import Iterable

from ..books.invoices import Invoice
from ..books.notes import Note, Refund
from ..books.unit_of_work import UnitOfWork
from ..values.refusals import Refused


def is_spent_upstream(work: UnitOfWork, note: Note) -> bool:
    """Of the credit that is not held."""
    writes_back = work.policy.writes_back.get(note.entity)
    if writes_back is None or (note.customer_id, note.entity) not in work.books.connected:
        return False
    is_there = writes_back or note.imported or note.id in work.books.written_credit
    return is_there and not note.expires_at


def require_applicable_here(work: UnitOfWork, note: Note, invoice: Invoice, amount: int) -> None:
    if invoice.billing_system and work.policy.writes_back.get(invoice.entity):
        detail = f"{invoice.billing_system} applies credit to invoice {invoice.id!r} by itself"
        raise Refused("connected_invoice", f"{detail}; to lower what is due, credit that invoice")
    if amount > note.held and is_spent_upstream(work, note):
        detail = f"the billing system has the credit of {note.id!r}, and spends it by itself"
        raise Refused("connected_invoice", detail)


def require_set_off_here(
    work: UnitOfWork, note: Note, invoice: Invoice, failed: Iterable[Refund]
) -> None:
    """What the billing system has credited already, it cannot take off the invoice as well."""
    is_credited_there = note.imported or any(refund.from_credit for refund in failed)
    if is_credited_there and invoice.billing_system and work.policy.writes_back.get(invoice.entity):
        detail = f"{invoice.billing_system} cannot take this refund off invoice {invoice.id!r}"
        raise Refused("connected_invoice", f"{detail}; retry it, or resolve it as credit_balance")


def require_voidable_here(work: UnitOfWork, note: Note) -> None:
    """A void note takes no credit back, and a billing system can undo what it spent."""
    if note.applied and is_spent_upstream(work, note):
        detail = f"the billing system may yet return what was spent of {note.id!r}"
        raise Refused("connected_invoice", f"{detail}; take the rest back with a debit note")


def require_mirrored(work: UnitOfWork, note: Note, verb: str) -> None:
    if is_spent_upstream(work, note) and not work.policy.writes_back[note.entity]:
        detail = f"the billing system has the credit of {note.id!r}, and nothing is written there"
        way_out = f"{verb} it there" if note.imported else "turn writing on again first"
        raise Refused("connected_invoice", f"{detail}; {way_out}")
