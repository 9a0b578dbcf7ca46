"""An operator accounts for a refund that was made at the provider and is on no note."""

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.charge_allocation import place
from creditnotes.domain.settlement.credit_application import positive_amount
from creditnotes.domain.settlement.outcomes import Link, find_links
from creditnotes.domain.settlement.provider_refunds import note_request
from creditnotes.domain.settlement.refund_lifecycle import link_refund
from creditnotes.domain.settlement.refund_matching import in_pieces, put_share
from creditnotes.domain.values.money import show
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused


def resolve_unlinked_refund(work: UnitOfWork, data: m.ResolveUnlinkedRefund) -> None:
    invoice = work.standing_invoice(data.invoice_id)
    links = find_links(invoice, data.provider_refund_id)
    payment = work.payment(invoice.id, links[0].payment_id)
    whole = work.charge_of(payment).refunds()[data.provider_refund_id]
    if whole.status == "pending":
        detail = f"refund {data.provider_refund_id!r} is still pending at the provider"
        raise Refused("refund_in_progress", detail)
    if data.action == "credit_note":
        told = replace(whole, issue_note=True, hold=None, request=note_request(work, data))
        place(work, payment, told, is_confirmed=True)
        if work.charge_of(payment).refunds()[data.provider_refund_id].unlinked == whole.unlinked:
            raise Refused(
                "nothing_to_credit",
                f"invoice {invoice.id!r} has no room for a note; match the refund to a settlement"
                " (out_of_band), or record it as owed_back or written_off",
            )
        return
    if data.amount is not None:
        links = _part(links, positive_amount(data.amount, invoice.currency), invoice)
    if data.action == "out_of_band":
        _match(work, invoice, links, data)
    else:
        _record_excess(work, invoice, links, is_owed_back=data.action == "owed_back")


def _part(links: list[Link], amount: int, invoice: Invoice) -> list[Link]:
    if amount > (unlinked := sum(link.amount for link in links)):
        detail = f"{show(unlinked, invoice.currency)} of the refund is unlinked on {invoice.id!r}"
        raise Refused("exceeds_remaining", detail)
    return [link for _, link in in_pieces(links, [amount])]


def _record_excess(
    work: UnitOfWork, invoice: Invoice, links: list[Link], *, is_owed_back: bool
) -> None:
    for link in links:
        payment = work.payment(invoice.id, link.payment_id)
        share = payment.outside_refund(link.provider_refund_id)
        assert share
        share = replace(
            share,
            unlinked=share.unlinked - link.amount,
            owed_back=share.owed_back + link.amount * is_owed_back,
            written_off=share.written_off + link.amount * (not is_owed_back),
        )
        put_share(work, payment, share)


def _match(
    work: UnitOfWork, invoice: Invoice, links: list[Link], data: m.ResolveUnlinkedRefund
) -> None:
    """What was taken to be settled elsewhere becomes a refund on the same note."""
    amount = sum(link.amount for link in links)
    notes = [x for x in work.notes_of(invoice) if data.credit_note_id in (None, x.id)]
    if data.credit_note_id and not notes:
        detail = f"invoice {invoice.id!r} has no note with the id {data.credit_note_id!r}"
        raise Refused("not_found", detail)
    notes.sort(key=lambda note: amount not in note.settlements_elsewhere())
    parts = [
        (note.id, from_credit, settled)
        for note in notes
        for from_credit, settled in ((False, note.out_of_band), (True, note.credit_paid_elsewhere))
    ]
    settled = sum(part for _, _, part in parts)
    if not settled or (data.amount is not None and amount > settled):
        where = data.credit_note_id or invoice.id
        detail = f"{show(settled, invoice.currency)} was settled out of band on {where!r}"
        raise Refused("outcome_mismatch", f"{detail} and is not matched yet")
    for index, link in in_pieces(links, (part for _, _, part in parts)):
        note_id, from_credit, _ = parts[index]
        _take_for_refund(work, work.known_note(note_id), link, from_credit=from_credit)
    invoice = work.invoice(invoice.id)
    matched = min(amount, settled)
    work.put_invoice(replace(invoice, returned_out_of_band=invoice.returned_out_of_band - matched))


def _take_for_refund(work: UnitOfWork, note: Note, link: Link, *, from_credit: bool) -> None:
    if not from_credit:
        note = note.with_refund_moved(to_out_of_band=-link.amount)
    note = link_refund(work, note, link, from_credit=from_credit)
    refund = replace(note.refunds[-1], to_out_of_band=-link.amount)
    work.note_id = work.put_note(note.with_refund(refund)).id
    legs = journal.move(-link.amount, debit="refunds_payable", credit="settled_elsewhere")
    work.post("resolution", note, legs, refund_id=refund.id)
