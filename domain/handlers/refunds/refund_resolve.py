"""An operator settles refunds that failed."""

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note, Refund
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.connected_credit import require_set_off_here
from creditnotes.domain.settlement.credit_application import apply_credit, exceeds_amount_due
from creditnotes.domain.settlement.outcomes import require_room
from creditnotes.domain.settlement.refund_allocation import RefundTarget, wait_behind_callbacks
from creditnotes.domain.settlement.refund_lifecycle import (
    mark_resolved,
    paying_invoice,
    start_refunds,
)
from creditnotes.domain.settlement.upstream_credit import match_spends
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused, invalid


def resolve_refunds(work: UnitOfWork, data: m.ResolveRefund) -> None:
    note = work.note(data.credit_note_id)
    failed = [x for x in note.refunds if x.owed and data.refund_id in (None, x.id)]
    if not failed:
        named = f" {data.refund_id!r}" if data.refund_id else ""
        raise Refused("invalid_transition", f"{note.id!r} has no failed refund{named} to resolve")
    invoice = paying_invoice(work, note) if note.invoice_id else None
    if invoice:
        wait_behind_callbacks(work, invoice)
        require_none_being_returned(invoice)
    elif data.action == "applied_to_invoice":
        detail = f"{note.id!r} has no invoice; resolve it as credit_balance, and apply that"
        raise Refused("outcome_mismatch", detail)
    if data.action == "applied_to_invoice":
        _set_against_amount_due(work, note, failed)
        return
    for refund in failed:
        note = mark_resolved(work, note, refund, refund.owed, data.action)
        if data.action == "retry":
            note = start_refunds(
                work, note, refund.owed, _target(refund, data), from_credit=refund.from_credit
            )
        else:
            note = _settle_otherwise(work, note, refund, refund.owed, data.action)
    if invoice:
        require_room(invoice, sum(refund.owed for refund in failed), promised=invoice.owed)
    if work.policy.writes_back:
        # A pay-out fails when the billing system has spent its credit first.
        match_spends(work)


def _set_against_amount_due(work: UnitOfWork, note: Note, failed: list[Refund]) -> None:
    """As far as it fits. No value leaves, so this needs no room."""
    invoice = paying_invoice(work, note)
    require_set_off_here(work, note, invoice, failed)
    if not (due := invoice.due_and_not_pending):
        raise exceeds_amount_due(invoice, sum(refund.owed for refund in failed))
    for refund in failed:
        if amount := min(due, refund.owed):
            note = mark_resolved(work, note, refund, amount, "applied_to_invoice")
            note = _settle_otherwise(work, note, refund, amount, "credit_balance")
            note = replace(note, applied=note.applied + amount)
            apply_credit(work, note, paying_invoice(work, note), amount, was_cash=True)
            note, due = work.known_note(note.id), due - amount


def _target(refund: Refund, data: m.ResolveRefund) -> RefundTarget:
    """As before, unless another bank account is given."""
    if account := data.bank_account or refund.bank_account:
        return RefundTarget(
            payment_id=refund.payment_id if refund.pinned else None,
            preferred_id=refund.payment_id,
            bank_account=m.BankAccount.model_validate(account),
        )
    if refund.origin == "bank":
        raise invalid("bank_account", f"is required, as that of {refund.id!r} has been erased")
    if not refund.pinned:
        return RefundTarget(preferred_id=refund.payment_id)
    return RefundTarget(
        refund.payment_id, refund.payment_method_id if refund.to_other_method else None
    )


def _settle_otherwise(
    work: UnitOfWork, note: Note, refund: Refund, amount: int, action: str
) -> Note:
    credit, elsewhere = (amount, 0) if action == "credit_balance" else (0, amount)
    refund = note.refunds[refund.ordinal]
    note = note.with_refund(
        replace(
            refund,
            to_credit=refund.to_credit + credit,
            to_out_of_band=refund.to_out_of_band + elsewhere,
        )
    )
    if refund.from_credit:
        note = replace(note, paid_out=note.paid_out - credit)
    else:
        note = note.with_refund_moved(to_credit=credit, to_out_of_band=elsewhere)
    if note.invoice_id:
        invoice = paying_invoice(work, note)
        settled = invoice.returned_out_of_band + elsewhere
        work.put_invoice(replace(invoice, returned_out_of_band=settled))
    legs: journal.Legs = {
        "refunds_payable": amount,
        "customer_credit": -credit,
        "settled_elsewhere": -elsewhere,
    }
    work.post("resolution", note, legs, refund_id=refund.id)
    return work.put_note(note)


def require_none_being_returned(invoice: Invoice) -> None:
    for refund in (refund for paid in invoice.payments for refund in paid.outside_refunds):
        if refund.status == "pending" and refund.unlinked:
            raise Refused(
                "refund_in_progress",
                f"refund {refund.provider_refund_id!r}, made at the provider, is pending and may"
                " be for this same money",
            )
