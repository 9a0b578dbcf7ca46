"""Issuing a note whose lines and outcome have been settled."""

from collections.abc import Sequence
from typing import Any

from .. import messages as m
from ..books import journal
from ..books.conversion import minor_rate
from ..books.invoices import Invoice, LineState
from ..books.notes import Note, NoteLine, TaxTotal
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..messages.facts import MakesNote
from ..messages.routing import chosen_profile, completed_seller, supplemented
from ..pricing.note_lines import Pricing
from ..pricing.requested_lines import plain_line
from ..values.codes import Reason
from ..values.money import half_up, round_together
from ..values.records import replace
from ..values.refusals import Refused
from ..values.tax import Tax, by_tax
from .expiring_credit import give_back, lapse
from .outcomes import Parts
from .refund_allocation import RefundTarget
from .refund_lifecycle import link_refund, start_refunds

_ANY_PAYMENT = RefundTarget()
_NOT_INHERITED = ("metadata", "letterhead", "issued_at")


def claim_note_id(work: UnitOfWork, chosen: str | None) -> str:
    if chosen and work.find_note(chosen):
        raise Refused("id_taken", f"there is already a note with the id {chosen!r}")
    return chosen or work.new_id("cn")


def new_note(
    work: UnitOfWork,
    request: MakesNote,
    reason: Reason,
    about: Invoice | Note,
    *,
    last: bool = True,
) -> Note:
    """An empty note for the customer of `about`. A message's last note gets the id it chose."""
    note_id = claim_note_id(work, request.credit_note_id if last else None)
    return blank_note(work, note_id, request, reason, about)


def blank_note(
    work: UnitOfWork, note_id: str, request: MakesNote, reason: Reason, about: Invoice | Note
) -> Note:
    note = standalone_note(work, note_id, request, reason, about.entity, about.currency)
    kept = {name: value for name, value in about.details.items() if name not in _NOT_INHERITED}
    if isinstance(about, Invoice):
        kept = supplemented(kept, about.supplied)
        kept["invoice_issued_at"] = about.details.get("issued_at") or about.issued_at.isoformat()
    # The seller that the invoice names stands; the buyer may be corrected on the note.
    details = kept | note.details
    if "seller" in kept:
        configured = note.details.get("seller") if chosen_profile(details) else None
        details["seller"] = completed_seller(kept["seller"], configured)
    return replace(
        note,
        invoice_id=about.id if isinstance(about, Invoice) else about.invoice_id,
        invoice_number=about.number if isinstance(about, Invoice) else about.invoice_number,
        tax_currency=about.tax_currency,
        exchange_rate=about.exchange_rate,
        details=details,
        supplied=about.supplied if isinstance(about, Note) else None,
    )


def standalone_note(
    work: UnitOfWork, note_id: str, request: MakesNote, reason: Reason, entity: str, currency: str
) -> Note:
    work.policy.check_reason_code(request.custom_reason_code, by_operator=False)
    customer = request.customer if isinstance(request, m.CreateNote) else None
    details: dict[str, Any] = {
        "seller": work.policy.seller(entity),
        "letterhead": work.policy.entity(entity).letterhead,
        "customer": customer.model_dump(exclude_none=True) if customer else None,
        "metadata": request.metadata,
    }
    return Note(
        id=note_id,
        customer_id=work.customer_id,
        entity=entity,
        currency=currency,
        reason=reason,
        custom_reason_code=request.custom_reason_code,
        tax_reason_code=work.policy.tax_reason_codes.get(reason),
        memo=request.memo,
        comment=request.comment,
        details={name: value for name, value in details.items() if value is not None},
        created_at=work.now,
        position=work.arrival.position,
    )


def with_lines(note: Note, lines: Sequence[NoteLine]) -> Note:
    taxes = by_tax([(line.taxes, line.amounts) for line in lines])
    rows = [TaxTotal(tax, base, amount) for tax, (base, amount) in taxes.items()]
    subtotal = sum([line.amounts.net for line in lines])
    total = subtotal + sum([row.amount for row in rows])
    return replace(note, lines=tuple(lines), taxes=tuple(rows), subtotal=subtotal, total=total)


def issue_credit(
    work: UnitOfWork,
    note: Note,
    pricing: Pricing,
    parts: Parts,
    target: RefundTarget = _ANY_PAYMENT,
) -> Note:
    """What `parts` leave of the total is the note's share of the withholding."""
    note = with_lines(note, pricing.lines)
    if withholding := note.total - parts.applied_to_invoice - parts.returned:
        note = replace(note, withholding=withholding)
    note = move_line_states(work, note, pricing.states, note.total)
    return issue(work, note, parts, target)


def issue_overpayment(
    work: UnitOfWork, note: Note, parts: Parts, target: RefundTarget = _ANY_PAYMENT
) -> Note:
    return issue(work, with_lines(note, [plain_line(parts.returned, "overpayment")]), parts, target)


def move_line_states(
    work: UnitOfWork, note: Note, states: dict[str, LineState], credited: int
) -> Note:
    """Put the note's lines on its invoice, and state its tax in the invoice's tax currency."""
    assert note.invoice_id
    before = work.invoice(note.invoice_id)
    sign = 1 if credited > 0 else -1
    after = replace(
        before,
        line_states=states,
        credited=before.credited + credited,
        withholding_credited=before.withholding_credited + sign * note.withholding,
    )
    work.put_invoice(after)
    if not before.tax_currency:
        return note
    old, new = _credited_in_tax_currency(before), _credited_in_tax_currency(after)
    taxes = (
        replace(row, in_tax_currency=sign * (new[row.tax] - old[row.tax])) for row in note.taxes
    )
    return replace(note, taxes=tuple(taxes))


def issue(work: UnitOfWork, note: Note, parts: Parts, target: RefundTarget = _ANY_PAYMENT) -> Note:
    """Carry out the outcome of a credit note that has its lines."""
    note = replace(
        note,
        applied_to_invoice=parts.applied_to_invoice,
        refund=parts.refund + parts.linked,
        credit_balance=parts.credit_balance,
        hold=parts.hold,
        held=parts.hold,
        out_of_band=parts.out_of_band,
    )
    note = give_back(work, note, parts.returned - parts.linked)
    note = record_issue(work, note, parts.returned, parts.out_of_band)
    legs: journal.Legs = {
        "receivable": -parts.applied_to_invoice,
        "refunds_payable": -note.refund,
        "customer_credit": -parts.credit_balance - parts.hold,
        "settled_elsewhere": -parts.out_of_band,
    }
    if note.imported:
        # The old system has booked the rest, so only what is still open comes over.
        legs |= {"refunds_payable": -parts.linked, "settled_elsewhere": 0}
    post_note(work, note, legs, is_overpayment=note.is_overpayment)
    for link in parts.links:
        note = link_refund(work, note, link, from_credit=False)
    if parts.refund:
        note = start_refunds(work, note, parts.refund, target, from_credit=False)
    return lapse(work, note)


def record_issue(work: UnitOfWork, note: Note, returned: int, out_of_band: int = 0) -> Note:
    """What issuing any note does: count it on its invoice, keep it, and announce it."""
    if note.invoice_id:
        invoice = work.invoice(note.invoice_id)
        invoice = replace(
            invoice,
            returned=invoice.returned + returned,
            returned_out_of_band=invoice.returned_out_of_band + out_of_band,
            note_count=invoice.note_count + 1,
        )
        note = replace(note, sequential_id=work.put_invoice(invoice).note_count)
    note = save(work, note)
    if not note.imported:
        work.emit("credit_note.issued", note)
    return note


def save(work: UnitOfWork, note: Note) -> Note:
    if earlier := work.find_note(note.id):
        note = replace(note, created_at=earlier.created_at)
    else:
        work.arrived.add(keys.note(note.id))
        if not note.imported:
            work.emit("credit_note.created", note)
    work.note_id = note.id
    return work.put_note(note)


def post_note(
    work: UnitOfWork, note: Note, settlement: journal.Legs, *, is_overpayment: bool
) -> None:
    """Book the note's total against `settlement`, the accounts that its outcome moves."""
    sign = -note.sign
    legs: journal.Legs = {**settlement, "tax_withheld": -sign * note.withholding}
    if is_overpayment and note.invoice_id:
        legs["receivable"] = legs.get("receivable", 0) + sign * note.total
    elif is_overpayment:
        legs["opening_balance"] = sign * note.total
    elif not note.imported:
        legs["sales_returns"] = sign * note.subtotal
        legs["tax_payable"] = sign * (note.total - note.subtotal)
    if note.imported:
        legs["opening_balance"] = legs.get("opening_balance", 0) - sum(legs.values())
    kind: journal.EntryKind = "debit_note" if note.kind == "debit" else "credit_note"
    work.post("import" if note.imported else kind, note, legs)


def _credited_in_tax_currency(invoice: Invoice) -> dict[Tax, int]:
    """Converted as running totals, so that a full credit is exactly the invoice's converted tax."""
    assert invoice.tax_currency
    rate = minor_rate(invoice.exchange_rate or "1", invoice.currency, invoice.tax_currency)
    charged = by_tax((line.taxes, line.charged) for line in invoice.lines)
    credited = by_tax((line.taxes, invoice.state_of(line).credited) for line in invoice.lines)
    in_full = round_together([amount * rate for _, amount in charged.values()])
    return {
        tax: full if credited[tax][1] == charged[tax][1] else half_up(credited[tax][1] * rate)
        for tax, full in zip(charged, in_full, strict=True)
    }
