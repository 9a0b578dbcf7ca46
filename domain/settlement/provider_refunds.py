"""What a provider says of a refund that was made there. It is recorded whole, then placed."""

from typing import Any

from .. import messages as m
from ..books.charges import Charge
from ..books.note_index import with_provider_refund
from ..books.payments import OutsideRefund
from ..books.unit_of_work import UnitOfWork
from ..messages.facts import MakesNote
from ..values.records import replace
from .charge_allocation import place
from .refund_lifecycle import fail, succeed
from .refund_matching import put_share


def record_outside_refund(
    work: UnitOfWork, charge: Charge, data: m.ProviderRefundUpdated, amount: int
) -> None:
    refund_id = data.provider_refund_id
    assert refund_id
    before = charge.refunds().get(refund_id)
    if before and (before.status in ("failed", data.status) or data.status == "pending"):
        return
    told = None
    if data.status == "failed":
        _fail_shares(work, charge, OutsideRefund(refund_id, "failed", amount, 0))
    else:
        linked = before.amount - before.unlinked if before else 0
        amount = max(amount, linked)
        issue_note = (
            work.policy.note_outside_refunds if data.issue_note is None else data.issue_note
        )
        told = OutsideRefund(refund_id, data.status, amount, amount - linked, since=work.now)
        told = replace(told, issue_note=issue_note, request=note_request(work, data))
        if before:
            told = replace(told, hold=before.hold)
        elif any(work.known_invoice(paid.invoice_id).billing_system for paid in charge.payments):
            told = replace(told, hold="awaits_notes")
    _follow_on_notes(work, charge, data)
    place(work, charge.payments[0], told)


def note_request(work: UnitOfWork, data: MakesNote) -> dict[str, Any] | None:
    work.policy.check_reason_code(data.custom_reason_code, by_operator=False)
    asked = {name: getattr(data, name) for name in MakesNote.model_fields}
    return {name: value for name, value in asked.items() if value is not None} or None


def forget_outside_refund(work: UnitOfWork, charge: Charge, refund_id: str) -> None:
    """Take off the books a refund that no note accounts for, as it has turned out to be ours."""
    for payment in charge.payments:
        if share := payment.outside_refund(refund_id):
            put_share(work, payment, replace(share, amount=0, unlinked=0))


def _fail_shares(work: UnitOfWork, charge: Charge, failed: OutsideRefund) -> None:
    shares = [(p, x) for p in charge.payments if (x := p.outside_refund(failed.provider_refund_id))]
    for payment, share in shares or [(charge.payments[0], failed)]:
        put_share(work, payment, replace(failed, amount=share.amount))


def _follow_on_notes(work: UnitOfWork, charge: Charge, data: m.ProviderRefundUpdated) -> None:
    """The notes that account for the refund learn what became of it."""
    payment_ids = {payment.id for payment in charge.payments}
    for note in work.notes_on(charge, with_provider_refund(data.provider_refund_id)):
        for refund in note.refunds:
            is_share = refund.origin == "provider" and refund.payment_id in payment_ids
            if is_share and refund.provider_refund_id == data.provider_refund_id:
                with work.acting_for(note.customer_id):
                    if data.status == "failed":
                        note = fail(work, note, refund, data.failure_reason)
                    else:
                        note = succeed(work, note, refund)
