"""Setting a refund that was made at the provider against what an invoice's customer was owed."""

from collections.abc import Iterable, Iterator

from ..books import journal
from ..books.invoices import Invoice
from ..books.notes import Note
from ..books.payments import OutsideRefund, Payment
from ..books.unit_of_work import UnitOfWork
from ..messages.facts import MakesNote
from ..values.codes import Reason
from ..values.records import replace
from .issue_note import issue_credit, issue_overpayment, new_note
from .outcomes import Link, Parts
from .refund_lifecycle import link_refund, mark_resolved, set_aside
from .withholding import price_cash


def put_share(work: UnitOfWork, payment: Payment, share: OutsideRefund) -> None:
    """Change a payment's share of the refund, and book the difference."""
    payment = work.payment(payment.invoice_id, payment.id)
    before = payment.outside_refund(share.provider_refund_id)
    if share == before:
        return
    before = before or OutsideRefund(share.provider_refund_id, share.status, 0, 0)
    owed_back, written_off = (
        share.owed_back - before.owed_back,
        share.written_off - before.written_off,
    )
    invoice = work.put_payment(payment.with_outside_refund(share))
    invoice = work.put_invoice(replace(invoice, returned=invoice.returned + owed_back))
    paid = share.paid - before.paid
    legs = journal.move(paid, debit="unlinked_refunds", credit="cash")
    work.post("provider_refund", invoice, legs)
    legs = {"receivable": owed_back, "refund_losses": written_off}
    work.post("excess", invoice, legs | {"unlinked_refunds": -owed_back - written_off})


def pay_failed_refunds(work: UnitOfWork, invoice: Invoice, links: list[Link]) -> None:
    notes = work.unsettled_notes_of(invoice)
    failed = [refund for note in notes for refund in note.refunds if refund.owed]
    for index, link in in_pieces(links, (refund.owed for refund in failed)):
        note = work.known_note(failed[index].note_id)
        refund = note.refunds[failed[index].ordinal]
        note = mark_resolved(work, note, refund, link.amount, "provider")
        work.note_id = link_refund(work, note, link, from_credit=refund.from_credit).id


def pay_credit(work: UnitOfWork, invoice: Invoice, links: list[Link]) -> None:
    notes = work.unsettled_notes_of(invoice)
    for index, link in in_pieces(links, (note.lasting for note in notes)):
        note = set_aside(work, work.known_note(notes[index].id), link.amount)
        link_refund(work, note, link, from_credit=True)
        work.note_id = work.note_id or note.id


def return_overpayment(
    work: UnitOfWork, invoice: Invoice, links: list[Link], refund: OutsideRefund, *, last: bool
) -> None:
    note = _note_for(work, refund, "overpayment", invoice, last)
    issue_overpayment(work, note, Parts(links=tuple(links)))


def credit_sale(
    work: UnitOfWork, invoice: Invoice, links: list[Link], refund: OutsideRefund, *, last: bool
) -> None:
    parts = Parts(links=tuple(links))
    note = _note_for(work, refund, "refund", invoice, last)
    issue_credit(work, note, price_cash(invoice, parts.linked), parts)


def in_pieces(links: list[Link], wanted: Iterable[int]) -> Iterator[tuple[int, Link]]:
    """Cut `links` to fill each wanted amount in turn. Each piece comes with that amount's index."""
    rest = links[::-1]
    for index, amount in enumerate(wanted):
        while amount and rest:
            link = rest.pop()
            if link.amount > amount:
                rest.append(replace(link, amount=link.amount - amount))
                link = replace(link, amount=amount)
            amount -= link.amount
            yield index, link


def _note_for(
    work: UnitOfWork, refund: OutsideRefund, reason: Reason, invoice: Invoice, last: bool
) -> Note:
    """The note may come long after it was asked for, and nothing in the asking may now stop it."""
    request = dict(refund.request or {})
    if work.find_note(request.get("credit_note_id", "")):
        del request["credit_note_id"]
    codes = work.policy.reason_codes
    if codes and request.get("custom_reason_code") not in codes:
        request.pop("custom_reason_code", None)
    return new_note(work, MakesNote.model_construct(**request), reason, invoice, last=last)
