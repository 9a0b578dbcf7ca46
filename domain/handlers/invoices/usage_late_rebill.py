"""Replacing an invoice after late usage, or to correct it."""

from typing import Any

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.messages import keys
from creditnotes.domain.messages.e_invoices import Terms
from creditnotes.domain.messages.routing import chosen_profile, completed_seller, supplemented
from creditnotes.domain.pricing.note_lines import price_gross
from creditnotes.domain.pricing.replacement_lines import ReplacementLines
from creditnotes.domain.settlement.issue_note import issue_credit, issue_overpayment, new_note
from creditnotes.domain.settlement.outcomes import Parts
from creditnotes.domain.settlement.refund_allocation import wait_behind_callbacks
from creditnotes.domain.values.codes import Reason
from creditnotes.domain.values.money import optional_minor, share, show
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused

from ..payment_updated import record_payments
from .invoice_finalized import build_invoice, distinct_taxes, open_invoice, totals

_INHERITED = ("customer", "seller", "buyer_reference", "order_reference", *Terms.model_fields)


def bill_late_usage(work: UnitOfWork, data: m.UsageLate) -> None:
    old = work.standing_invoice(data.invoice_id)
    if data.late_events == "rebill":
        _rebill(work, old, data)


def correct_invoice(work: UnitOfWork, data: m.CorrectionRequested) -> None:
    _rebill(work, work.standing_invoice(data.invoice_id), data)


def _rebill(work: UnitOfWork, old: Invoice, data: m.Rebill) -> None:
    correction = data if isinstance(data, m.CorrectionRequested) else None
    if system := old.billing_system:
        detail = f"revise invoice {old.id!r} in {system}, which would never collect a replacement"
        raise Refused("connected_invoice", f"{detail} made here")
    new_id = data.replacement_id or work.new_id("inv")
    if work.find_invoice(new_id):
        raise Refused("invoice_conflict", f"there is already an invoice with the id {new_id!r}")
    withheld = old.withheld
    if given := data.replacement:
        new = _as_given(work, old, new_id, given)
        record_payments(work, old.id, given.payments, new_id)
        if given.taxes_withheld is not None:
            withheld = optional_minor(given.taxes_withheld, old.currency, "taxes_withheld")
    else:
        lines = ReplacementLines(old)
        lines.add_usage(data.usage or [])
        if correction and correction.taxes is not None:
            lines.set_taxes(distinct_taxes(correction.taxes))
        work.remarks += lines.remarks
        new = _with_lines(work, old, new_id, lines)
    if correction and correction.customer:
        new = replace(new, details=_with_customer(new.details, correction.customer))
    new = replace(
        new,
        number=data.new_invoice_number or new.number,
        books_rate=new.books_rate or old.books_rate,
        position=old.position,
        replaces=(*old.replaces, old.id),
        details=_as_issued(work, old, new),
    )
    if old.withholding and not (given and given.withholding is not None):
        at_old_ratio = share(old.withholding, new.subtotal, old.subtotal)
        new = replace(new, withholding=max(0, min(at_old_ratio, new.total)))
    old = work.invoice(old.id)
    surplus = max(0, old.returnable + withheld - old.withheld - new.cash_left)
    cash = _to_refund(work, old, surplus) if correction and correction.outcome == "refund" else 0
    _credit_in_full(work, old, data, "billing_error" if correction else "void", surplus, cash)
    _hand_over(work, work.invoice(old.id), open_invoice(work, new, "rebill"), withheld)
    work.events.append(("invoice.rebilled", work.note_id, old.id))


def _as_given(work: UnitOfWork, old: Invoice, new_id: str, given: m.Replacement) -> Invoice:
    if given.customer_id not in (None, old.customer_id) or given.entity not in (None, old.entity):
        raise Refused("customer_mismatch", "a replacement keeps the customer and the entity")
    if given.currency not in (None, old.currency):
        raise Refused("currency_mismatch", f"the replacement must be in {old.currency}")
    try:
        new = build_invoice(work, given, new_id, old.customer_id, old.entity, old.currency)
    except Refused as refusal:
        raise Refused(
            refusal.code, refusal.detail.replace("data.", "data.replacement.", 1)
        ) from None
    known = supplemented(old.details, old.supplied)
    inherited = {name: known[name] for name in _INHERITED if name in known}
    return replace(new, details=inherited | new.details)


def _as_issued(work: UnitOfWork, old: Invoice, new: Invoice) -> dict[str, Any]:
    """We issue the replacement, so like a note it keeps what shapes its documents."""
    entity = work.policy.entity(old.entity)
    details = new.details | {"letterhead": entity.letterhead or {}}
    if "seller" not in details and entity.seller_details:
        details["letterhead"] = details["letterhead"] | {"seller": entity.seller_details}
    elif "seller" in details and chosen_profile(details):
        details["seller"] = completed_seller(details["seller"], entity.seller_details)
    return details


def _with_customer(details: dict[str, Any], given: m.Party) -> dict[str, Any]:
    stated = given.model_dump(mode="json", exclude_none=True)
    kept = {k: v for k, v in details.get("customer", {}).items() if k not in given.model_fields_set}
    return details | {"customer": kept | stated}


def _with_lines(work: UnitOfWork, old: Invoice, new_id: str, changed: ReplacementLines) -> Invoice:
    lines = tuple(changed.lines.values())
    subtotal, total = totals(lines, old.currency)
    known = supplemented(old.details, old.supplied)
    return Invoice(
        id=new_id,
        customer_id=old.customer_id,
        entity=old.entity,
        currency=old.currency,
        number=None,
        issued_at=work.now,
        position=old.position,
        fingerprint="",
        tax_inclusive=old.tax_inclusive,
        tax_currency=old.tax_currency,
        exchange_rate=old.exchange_rate,
        details={name: value for name, value in known.items() if name != "issued_at"},
        lines=lines,
        subtotal=subtotal,
        total=total,
        line_states=changed.line_states(),
    )


def _to_refund(work: UnitOfWork, old: Invoice, surplus: int) -> int:
    """All of the surplus, except what only credit can have paid."""
    free = sum(max(0, payment.refundable - payment.owed) for payment in old.payments)
    cash = min(surplus, max(free, surplus - old.credit_received))
    if old.expiring:
        cash = max(0, min(cash, old.lasting_room()))
    if cash > free:
        raise Refused(
            "exceeds_refundable",
            f"{show(cash, old.currency)} was paid too much, and a provider can refund"
            f" {show(free, old.currency)}; use the outcome credit_balance",
        )
    if cash:
        wait_behind_callbacks(work, old)
    return cash


def _credit_in_full(
    work: UnitOfWork, old: Invoice, data: m.Rebill, reason: Reason, surplus: int, cash: int
) -> None:
    # A note can hold no more credit than its total, so a larger surplus needs one more.
    if beyond := max(0, surplus - old.cash_left):
        note = new_note(work, data, "overpayment", old, last=not old.left)
        first = min(cash, beyond)
        issue_overpayment(work, note, Parts(refund=first, credit_balance=beyond - first))
        cash -= first
    if old.left:
        back = surplus - beyond
        parts = Parts(old.cash_left - back, refund=cash, credit_balance=back - cash)
        issue_credit(work, new_note(work, data, reason, old), price_gross(old, old.left), parts)


def _hand_over(work: UnitOfWork, old: Invoice, new: Invoice, withheld: int) -> None:
    paid = old.received - old.returned
    work.put_invoice(
        replace(
            old,
            replaced_by=new.id,
            payments=(),
            credits=(),
            credit_received=0,
            expiring=(),
            withheld=0,
            returned=0,
            returned_out_of_band=0,
        )
    )
    work.put_invoice(
        replace(
            new,
            payments=tuple(replace(payment, invoice_id=new.id) for payment in old.payments),
            credits=old.credits,
            credit_received=old.credit_received,
            expiring=old.expiring,
            withheld=withheld,
            returned=old.returned,
            returned_out_of_band=old.returned_out_of_band,
        )
    )
    work.invoice_id = new.id
    # What waited on the old invoice's payments must now wait on the new one's.
    work.arrived.add(keys.payment_outcome(old.id))
    work.post("transfer", old, journal.move(paid, debit="receivable", credit="rebill_clearing"))
    work.post("transfer", new, journal.move(paid, debit="rebill_clearing", credit="receivable"))
    more_withheld = withheld - old.withheld
    work.post("rebill", new, journal.move(more_withheld, debit="tax_withheld", credit="receivable"))
