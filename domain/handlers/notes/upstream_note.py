"""Notes that a billing system issued or voided. They are imported, and move no money from here."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.pricing.note_lines import Pricing, price_gross
from creditnotes.domain.pricing.requested_lines import price_against, requested_total
from creditnotes.domain.settlement.charge_allocation import place
from creditnotes.domain.settlement.credit_application import spend_elsewhere
from creditnotes.domain.settlement.issue_note import issue_credit
from creditnotes.domain.settlement.outcomes import Link, Parts, check_caps
from creditnotes.domain.settlement.refund_allocation import RefundTarget
from creditnotes.domain.settlement.refund_lifecycle import link_refund, set_aside
from creditnotes.domain.settlement.refund_matching import in_pieces
from creditnotes.domain.settlement.upstream_credit import match_spends, unmatch_note
from creditnotes.domain.values.money import optional_minor, show, to_major, to_minor
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused

from ..invoices.upstream_invoice import connected_invoice
from ..refunds.provider_refund_updated import update_imported
from .credit_note_create import begin_import, import_note

_ALREADY_PAID = RefundTarget(already_paid=True)
_VOID_SUFFIX = "-VOID"


def mirror_note(work: UnitOfWork, data: m.NoteIssuedUpstream) -> None:
    total = requested_total(data.total, data.currency)
    invoice = connected_invoice(work, data.invoice_id) if data.invoice_id else None
    if known := _known_note(work, data, invoice, total):
        _follow(work, known, data)
    elif not invoice:
        _import_standalone(work, data, total)
    elif invoice.cancelled is None or data.applied_to_invoice != -data.total:
        # Otherwise the void has already taken its amount off the invoice.
        _import_against(work, data, invoice, total)
    match_spends(work)


def void_note(work: UnitOfWork, data: m.NoteVoidedUpstream) -> None:
    if not work.find_note(data.credit_note_id):
        return
    note = work.note(data.credit_note_id)
    if not note.imported or note.kind == "debit" or note.refund or note.paid_out:
        detail = f"{note.id!r} is not an imported credit note on which no money has left"
        raise Refused("invalid_transition", detail)
    invoice = work.find_invoice(note.invoice_id or "")
    is_moot = invoice and invoice.cancelled is not None and note.applied_to_invoice == note.total
    if note.voided or is_moot:
        return
    unmatch_note(work, note)
    if note.reversed < note.total:
        number = f"{(note.number or '')[:200]}{_VOID_SUFFIX}"
        debit = m.ImportNote(reverses=note.id, reason="other", number=number, issued_at=work.now)
        import_note(work, debit)
    work.put_note(replace(work.note(note.id), voided=True))
    match_spends(work)


def _known_note(
    work: UnitOfWork, data: m.NoteIssuedUpstream, invoice: Invoice | None, total: int
) -> Note | None:
    """The note as it was first imported, or our own that this is the copy of."""
    if work.find_note(data.credit_note_id):
        note = work.note(data.credit_note_id)
        told = True, data.invoice_id, data.currency, total
        if (note.imported, note.invoice_id, note.currency, note.total) != told:
            raise Refused("id_taken", f"there is already another note with the id {note.id!r}")
        return note
    own = (x for x in work.notes_of(invoice) if not x.imported) if invoice else ()
    return next((work.note(x.id) for x in own if x.number == data.number), None)


def _request(work: UnitOfWork, data: m.NoteIssuedUpstream, **fields: object) -> m.ImportNote:
    names = ("credit_note_id", "number", "invoice_id", "customer_id", "currency", "reason")
    shared = {name: getattr(data, name) for name in (*names, "memo", "comment", "metadata")}
    # Its clock may be a little ahead of ours.
    return m.ImportNote.model_validate(
        shared | fields | {"issued_at": min(data.issued_at, work.now)}
    )


def _credit_left(data: m.NoteIssuedUpstream, total: int) -> int:
    named = (data.applied_to_invoice, data.out_of_band, *(x.amount for x in data.refunds))
    credit = total - sum(optional_minor(amount, data.currency, "total") for amount in named)
    if credit < 0:
        detail = f"the parts come to {show(total - credit, data.currency)}, above the note's total"
        raise Refused("outcome_mismatch", detail)
    return credit


def _import_standalone(work: UnitOfWork, data: m.NoteIssuedUpstream, total: int) -> None:
    outcome = {"credit_balance": to_major(_credit_left(data, total), data.currency)}
    import_note(work, _request(work, data, entity=data.entity, total=data.total, outcome=outcome))


def _import_against(
    work: UnitOfWork, data: m.NoteIssuedUpstream, invoice: Invoice, total: int
) -> None:
    links: list[Link] = []
    unseen, failed, unlinked = [], [], 0
    for refund in data.refunds:
        name, amount = refund.provider_refund_id, to_minor(refund.amount, data.currency, "refunds")
        shares = [(p, share) for p in invoice.payments if (share := p.outside_refund(name))]
        if not shares:
            unseen.append(name)
        elif shares[0][1].status == "failed":
            failed.append((shares[0][0], refund))
        elif sum(link.amount for link in _links(invoice, name, amount)) < amount:
            raise Refused("id_taken", f"the provider refund {name!r} is already on another note")
        links += _links(invoice, name, amount)
        unlinked += amount
    request = _request(work, data, lines=data.lines, provider_refund_ids=unseen)
    note = begin_import(work, request)
    parts = Parts(
        applied_to_invoice=optional_minor(data.applied_to_invoice, data.currency, "total"),
        refund=unlinked - sum(link.amount for link in links),
        credit_balance=_credit_left(data, total),
        out_of_band=optional_minor(data.out_of_band, data.currency, "out_of_band"),
        links=tuple(links),
    )
    pricing = _priced(invoice, request, total)
    # More can be due there than here, where a note of ours is not written yet. Once the rest has
    # been collected, this note adds to the overpayment, as it would have had it come first.
    check_caps(work, invoice, replace(parts, applied_to_invoice=0), _ALREADY_PAID)
    issue_credit(work, note, pricing, parts, _ALREADY_PAID)
    for payment, refund in failed:
        failure = m.ProviderRefundUpdated(
            provider=payment.provider,
            payment_reference=payment.reference,
            provider_refund_id=refund.provider_refund_id,
            amount=refund.amount,
            status="failed",
        )
        amount = to_minor(refund.amount, data.currency, "refunds")
        update_imported(work, work.note(note.id), failure, amount)
    _place(work, invoice, links)


def _priced(invoice: Invoice, request: m.ImportNote, total: int) -> Pricing:
    """By its lines where ours have the room. Earlier notes may have been spread otherwise there."""
    if request.lines:
        try:
            if (pricing := price_against(invoice, request)).total == total:
                return pricing
        except Refused:
            pass
    return price_gross(invoice, total)


def _follow(work: UnitOfWork, note: Note, data: m.NoteIssuedUpstream) -> None:
    """Credit that has since been refunded there, or settled in another way, leaves the note."""
    for refund in data.refunds:
        assert note.invoice_id
        name, invoice = refund.provider_refund_id, work.invoice(note.invoice_id)
        linked = sum(x.amount for x in note.refunds if x.provider_refund_id == name)
        rest = to_minor(refund.amount, note.currency, "refunds") - linked
        links = _links(invoice, name, max(0, min(rest, note.remaining)))
        for link in links:
            note = link_refund(work, set_aside(work, note, link.amount), link, from_credit=True)
        _place(work, invoice, links)
        note = work.note(note.id)
    # What the copy of our own note shows as settled is what we wrote there.
    if note.imported:
        before = note.outcome_as_issued()["out_of_band"] + note.applied
        before -= sum(application.amount for application in note.applications)
        told = optional_minor(data.out_of_band, note.currency, "out_of_band")
        if (amount := min(told - before, note.remaining)) > 0:
            spend_elsewhere(work, note, amount)


def _links(invoice: Invoice, refund_id: str, most: int) -> list[Link]:
    shares = ((paid, paid.outside_refund(refund_id)) for paid in invoice.payments)
    links = [Link(paid.id, refund_id, x.unlinked) for paid, x in shares if x and x.unlinked]
    return [link for _, link in in_pieces(links, [most])]


def _place(work: UnitOfWork, invoice: Invoice, links: list[Link]) -> None:
    for payment_id in dict.fromkeys(link.payment_id for link in links):
        place(work, work.payment(invoice.id, payment_id))
