"""An operator's notes: created, drafted, edited, issued or imported."""

from decimal import Decimal

from pydantic import ValidationError

from creditnotes.domain import messages as m
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note, NoteLine
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.messages.envelope import explain
from creditnotes.domain.messages.fields import offset_kept
from creditnotes.domain.messages.routing import chosen_profile
from creditnotes.domain.pricing.note_lines import nothing_to_credit
from creditnotes.domain.pricing.requested_lines import (
    as_requested,
    plain_line,
    price_against,
    price_standalone,
    requested_total,
)
from creditnotes.domain.settlement.credit_application import spend_elsewhere
from creditnotes.domain.settlement.expiring_credit import grant
from creditnotes.domain.settlement.issue_note import (
    blank_note,
    claim_note_id,
    issue,
    issue_credit,
    save,
    standalone_note,
    with_lines,
)
from creditnotes.domain.settlement.outcomes import (
    Parts,
    exceeds_amount_paid,
    find_links,
    settle,
    settle_standalone,
    split,
    unless_payment_pending,
)
from creditnotes.domain.settlement.refund_allocation import RefundTarget
from creditnotes.domain.settlement.withholding import to_settle
from creditnotes.domain.values.money import show, to_minor
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused, invalid

from ..exchange_rates import note_rate
from .credit_note_void import draft_debit_lines, reverse

# A draft may break these for now; they are checked when it is issued.
_CAPS = {"exceeds_line", "exceeds_invoice_total", "nothing_to_credit", "mixed_credit_modes"}
# Each says how much to credit, so an edit that gives one drops the others.
_MEASURES = ("lines", "total", "percent", "tax_only")


def create_note(work: UnitOfWork, data: m.CreateNote) -> None:
    _save_or_issue(work, claim_note_id(work, data.credit_note_id), data)


def edit_draft(work: UnitOfWork, data: m.EditNote) -> None:
    request = _draft_request(work, data.credit_note_id, "edited")
    fields = {name: getattr(request, name) for name in request.model_fields_set}
    changes = {name: getattr(data, name) for name in data.model_fields_set}
    if changes.get("total") is not None or any(map(changes.get, _MEASURES)):
        fields |= dict.fromkeys(_MEASURES)
    try:
        request = m.CreateNote.model_validate(fields | changes)
    except ValidationError as error:
        raise Refused("invalid_message", explain(error, "data")) from None
    _save_or_issue(work, data.credit_note_id, request)


def issue_draft(work: UnitOfWork, data: m.IssueNote) -> None:
    request = _draft_request(work, data.credit_note_id, "issued")
    _save_or_issue(work, data.credit_note_id, request.model_copy(update={"draft": False}))


def begin_import(work: UnitOfWork, data: m.ImportNote) -> Note:
    note = _begin(work, claim_note_id(work, data.credit_note_id), data)
    if (note.entity, data.number) in work.books.numbers_taken:
        raise Refused("id_taken", f"the number {data.number!r} is already used in {note.entity!r}")
    if taken := work.books.provider_refund_ids_taken.intersection(data.provider_refund_ids):
        raise Refused("id_taken", f"the provider refund {min(taken)!r} is already recorded")
    if data.issued_at > work.now:
        raise invalid("issued_at", "lies in the future, and an import is of a note already issued")
    return replace(
        note,
        imported=True,
        number=data.number,
        issued_at=data.issued_at,
        details=note.details | offset_kept(data.issued_at),
        provider_refund_ids=tuple(dict.fromkeys(data.provider_refund_ids)),
    )


def import_note(work: UnitOfWork, data: m.ImportNote) -> None:
    note = _issue(work, begin_import(work, data), data)
    if data.provider_refund_ids and not note.refund:
        raise Refused("outcome_mismatch", "provider_refund_ids need an outcome that refunds")
    if data.amount_remaining is not None:
        _spend_before_import(work, note, data.amount_remaining)
    if data.expires_at:
        grant(work, work.known_note(note.id), data.expires_at)


def _spend_before_import(work: UnitOfWork, note: Note, remaining: Decimal) -> None:
    spent = note.remaining - to_minor(remaining, note.currency, "amount_remaining")
    if spent > note.lasting:
        detail = "amount_remaining is less than the credit that expires, which was spent here"
        raise Refused("outcome_mismatch", detail)
    if spent < 0:
        credit = show(note.remaining, note.currency)
        detail = f"amount_remaining is more than the {credit} that the outcome leaves on the note"
        raise Refused("outcome_mismatch", detail)
    spend_elsewhere(work, note, spent)


def _draft_request(work: UnitOfWork, note_id: str, verb: str) -> m.CreateNote:
    note = work.note(note_id)
    if note.status != "draft":
        detail = f"{note.id!r} is {note.status}, and only a draft can be {verb}"
        raise Refused("invalid_transition", detail)
    return m.CreateNote.model_validate(note.draft)


def _save_or_issue(work: UnitOfWork, note_id: str, request: m.CreateNote) -> None:
    work.policy.check_reason_code(request.custom_reason_code, by_operator=True)
    note = replace(_begin(work, note_id, request), expires_at=request.expires_at)
    if request.tax_only and (profile := chosen_profile(note.details)):
        way_out = "send invoice.correction_requested with the right taxes"
        if system := work.known_invoice(note.invoice_id or "").billing_system:
            way_out = f"revise the invoice in {system}"
        detail = f"a note without a net cannot be an e-invoice ({profile})"
        raise invalid("tax_only", f"{detail}; {way_out}")
    if request.draft:
        note = with_lines(note, _draft_lines(work, note, request))
        save(work, replace(note, draft=request.model_dump(exclude_none=True)))
        return
    note = _issue(work, note, request)
    if request.expires_at:
        grant(work, note, request.expires_at)


def _begin(work: UnitOfWork, note_id: str, request: m.CreateNote) -> Note:
    note = _empty_note(work, note_id, request)
    if request.exchange_rate is None:
        return note
    return replace(note, books_rate=note_rate(work, note, request.exchange_rate))


def _empty_note(work: UnitOfWork, note_id: str, request: m.CreateNote) -> Note:
    """An empty note for the invoice, the reversed note or the customer that `request` names."""
    named: list[Invoice | Note] = []
    if request.invoice_id:
        named.append(work.known_invoice(request.invoice_id))
    if request.reverses:
        named.append(work.known_note(request.reverses))
    if named and not work.find_note(note_id):
        # A new note follows what it names. A draft stays with its customer.
        work.require_own(named[0])
    customers = {request.customer_id, *(record.customer_id for record in named)} - {None}
    if customers != {work.arrival.customer_id}:
        detail = f"the note is for customer {work.arrival.customer_id!r}, but another is named"
        raise Refused("customer_mismatch", detail)
    if not named:
        assert request.currency
        entity = work.policy.entity_name(request.entity)
        note = standalone_note(work, note_id, request, request.reason, entity, request.currency)
        if buyer := work.books.buyer(work.customer_id, entity):
            note = replace(note, details={"customer": buyer} | note.details)
        return note
    note = blank_note(work, note_id, request, request.reason, named[-1])
    if request.invoice_id not in (None, note.invoice_id):
        raise invalid("invoice_id", f"{request.reverses!r} is not a note of that invoice")
    if request.entity not in (None, note.entity):
        raise Refused("customer_mismatch", f"the note belongs to the entity {note.entity!r}")
    if request.currency not in (None, note.currency):
        raise Refused("currency_mismatch", f"the note must be in {note.currency}")
    if note.invoice_id:
        work.creditable_invoice(note.invoice_id)
    return replace(note, kind="debit", reverses=request.reverses) if request.reverses else note


def _issue(work: UnitOfWork, note: Note, request: m.CreateNote) -> Note:
    if note.kind == "debit":
        return reverse(work, note, request.total)
    outcome = request.outcome or "auto"
    target = RefundTarget(
        request.payment_id,
        request.payment_method_id,
        already_paid=note.imported,
        bank_account=request.bank_account,
    )
    if not note.invoice_id:
        note = with_lines(note, _standalone_lines(note, request))
        parts = settle_standalone(note.total, outcome, note.currency, target)
        if parts.refund and request.expires_at:
            raise Refused("outcome_mismatch", "a note with expires_at cannot be refunded")
        return issue(work, note, parts, target)
    invoice = work.invoice(note.invoice_id)
    if note.is_overpayment:

        def attempt(invoice: Invoice) -> tuple[list[NoteLine], Parts]:
            lines = _overpayment_lines(invoice, request)
            total, room = sum(line.amounts.gross for line in lines), _surplus(invoice, request)
            if not total:
                raise nothing_to_credit(invoice, "was overpaid")
            if total > room:
                raise exceeds_amount_paid(invoice, total, room, "returned as overpaid")
            return lines, settle(work, invoice, total, outcome, target)

        lines, parts = unless_payment_pending(invoice, attempt)
        return issue(work, with_lines(note, lines), parts, target)
    pricing = price_against(invoice, request)
    parts = settle(work, invoice, to_settle(pricing), outcome, target)
    return issue_credit(work, note, pricing, parts, target)


def _draft_lines(work: UnitOfWork, note: Note, request: m.CreateNote) -> list[NoteLine]:
    if isinstance(request.outcome, m.Split):
        # Faults that no later state could mend are refused now.
        unlinked = request.outcome.model_copy(update={"link_refund": None})
        split(2**63, unlinked, note.currency, None)
    if note.kind == "debit":
        return draft_debit_lines(work, note, request.total)
    if not note.invoice_id:
        return _standalone_lines(note, request)
    invoice = work.invoice(note.invoice_id)
    if note.is_overpayment:
        return _overpayment_lines(invoice, request)
    try:
        return price_against(invoice, request).lines
    except Refused as refusal:
        if refusal.code not in _CAPS:
            raise
        return as_requested(invoice, request)


def _standalone_lines(note: Note, request: m.CreateNote) -> list[NoteLine]:
    if note.is_overpayment and not note.imported:
        raise invalid("invoice_id", "is required to return an overpayment")
    return (_untaxed_lines if note.is_overpayment else price_standalone)(request, note.currency)


def _overpayment_lines(invoice: Invoice, request: m.CreateNote) -> list[NoteLine]:
    if request.lines:
        return _untaxed_lines(request, invoice.currency)
    if request.total is not None:
        return [plain_line(requested_total(request.total, invoice.currency), request.reason)]
    return [plain_line(_surplus(invoice, request), request.reason)]


def _untaxed_lines(request: m.CreateNote, currency: str) -> list[NoteLine]:
    if any(line.invoice_line_id or line.tax_rate for line in request.lines or ()):
        raise invalid("lines", "an overpayment carries no tax and credits no invoice line")
    return price_standalone(request, currency)


def _surplus(invoice: Invoice, request: m.CreateNote) -> int:
    outcome = request.outcome
    if isinstance(outcome, m.Split) and outcome.link_refund:
        linked = sum(link.amount for link in find_links(invoice, outcome.link_refund))
        return max(0, invoice.returnable + linked - invoice.cash_left)
    return invoice.surplus
