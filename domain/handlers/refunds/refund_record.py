"""An operator records what the provider shows of a refund whose outcome we could not learn."""

from datetime import timedelta
from decimal import Decimal

from creditnotes.domain import messages as m
from creditnotes.domain.books.notes import Refund
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.values.money import to_major
from creditnotes.domain.values.notation import time_view
from creditnotes.domain.values.refusals import Refused, invalid

from .bank_transfers import record_transfer
from .provider_refund_updated import update_our_refund

# Well over the longest time for which a worker can be set to wait for a reply.
_AT_REST = timedelta(minutes=10)


def record_refund(work: UnitOfWork, data: m.RecordRefund) -> None:
    if not work.arrival.may_operate:
        raise Refused("aal2_required", "refund.record is an operator command")
    note, refund = work.refund(data.refund_id)
    if refund.origin == "bank":
        record_transfer(work, note, refund, data)
        return
    if data.paid_at or data.reference:
        raise invalid("paid_at" if data.paid_at else "reference", "is only for a bank transfer")
    _check(refund, data, [x for other in work.books.notes.values() for x in other.refunds])
    if data.status == "failed":
        _require_at_rest(work, refund, data)
    shown = m.ProviderRefundUpdated(
        provider=refund.provider,
        payment_reference=refund.payment_reference,
        refund_id=refund.id,
        provider_refund_id=data.provider_refund_id or refund.provider_refund_id,
        amount=data.amount or Decimal(to_major(refund.amount, refund.currency)),
        status=data.status,
        failure_reason=data.failure_reason or "an operator saw that the provider did not pay it",
    )
    update_our_refund(work, note, refund, shown)


def _require_at_rest(work: UnitOfWork, refund: Refund, data: m.RecordRefund) -> None:
    """A failed refund can be paid again, so no request may have paid it since the person looked."""
    sent_at = work.books.last_sent_at.get(refund.id)
    if not sent_at or work.arrival.received_at - sent_at >= _AT_REST:
        return
    if not refund.provider_refund_id:
        detail = (
            f"a request for {refund.id!r} may still be under way; look at the provider again"
            f" {_AT_REST.seconds // 60} minutes after the last one, sent at {time_view(sent_at)}"
        )
        raise Refused("refund_in_progress", detail)
    if not data.provider_refund_id:
        detail = (
            f"the provider has just made {refund.id!r}, as {refund.provider_refund_id!r};"
            " if it shows that as failed, give it as provider_refund_id"
        )
        raise Refused("refund_in_progress", detail)


def _check(refund: Refund, data: m.RecordRefund, others: list[Refund]) -> None:
    if not refund.provider_key:
        detail = f"{refund.id!r} was not sent by us, so only its provider can speak for it"
        raise Refused("invalid_transition", detail)
    if refund.status == "failed" or (refund.status == "succeeded" and data.status != "failed"):
        raise Refused("invalid_transition", f"{refund.id!r} has already {refund.status}")
    given, known = data.provider_refund_id, refund.provider_refund_id
    if given and known and given != known:
        raise invalid("provider_refund_id", f"the provider calls this refund {known!r}")
    for other in others:
        same = (other.provider, other.provider_refund_id) == (refund.provider, given)
        if given and not known and same:
            raise Refused("id_taken", f"{given!r} is already recorded, as {other.id!r}")
    if not (given or known):
        if data.status == "pending":
            raise invalid("provider_refund_id", "is required for a refund that is pending there")
        if data.amount is not None:
            raise invalid("provider_refund_id", "is required with an amount")
