"""What a provider says about a refund: ours, an imported one, or one made there."""

from . import keys
from . import messages as m
from .books import Work
from .money import to_minor
from .notes import Note, Refund
from .outside_refunds import forget_outside_refund, record_outside_refund
from .payments import Payment
from .refunding import fail, fail_part, paying_invoice, succeed
from .refusals import MustWait, Refused, not_yet_known


def update_refund(work: Work, data: m.ProviderRefundUpdated) -> None:
    refunds = [
        (note, refund)
        for note in work.loaded_notes()
        for refund in note.refunds
        if refund.provider == data.provider
    ]
    for note, refund in refunds:
        if _is_about(data, refund):
            update_our_refund(work, work.note(note.id), refund, data)
            return
    named = next((refund for _, refund in refunds if refund.id == data.refund_id), None)
    payments = payments_referred_to(
        work, data.provider, named.payment_reference if named else data.payment_reference
    )
    if not data.provider_refund_id:
        raise Refused("not_found", f"{data.refund_id!r} is not a refund that we sent")
    amount = _amount(work, payments[0], data)
    if known := next((p for p in payments if p.outside_refund(data.provider_refund_id)), None):
        record_outside_refund(work, known, data, amount)
        return
    of_payment = [pair for pair in refunds if pair[1].payment_reference == payments[0].reference]
    for note in work.loaded_notes():
        if data.provider_refund_id in note.provider_refund_ids:
            _update_imported(work, work.note(note.id), data, amount)
            return
    if any(refund.awaits_answer for _, refund in of_payment):
        raise MustWait(
            "refund_unanswered",
            "this may be a refund of ours that the provider has not yet answered for",
            keys.provider_reply(data.provider, payments[0].reference),
            expires=False,
        )
    # One charge can pay several invoices. The newest with room for the refund takes it.
    payment = max(payments, key=lambda p: (min(p.refundable, amount), p.paid_at))
    record_outside_refund(work, payment, data, amount)


def _is_about(data: m.ProviderRefundUpdated, refund: Refund) -> bool:
    if not refund.provider_key:
        return False
    if refund.provider_refund_id and data.provider_refund_id:
        # Another id under our name is another refund, and must be recorded as one.
        return refund.provider_refund_id == data.provider_refund_id and (
            refund.id == data.refund_id or refund.payment_reference == data.payment_reference
        )
    # We gave this one up on an error reply. If the provider made it after all, money has moved.
    made_after_all = refund.status == "failed" and data.provider_refund_id
    return refund.id == data.refund_id and not made_after_all


def payments_referred_to(work: Work, provider: str, reference: str) -> list[Payment]:
    key = keys.reference(provider, reference)
    found = [
        (invoice, payment)
        for invoice in work.books.invoices_with(key)
        for payment in invoice.payments
        if (payment.provider, payment.reference) == (provider, reference)
    ]
    if not found:
        raise not_yet_known(keys.describe(key), key)
    own = [payment for invoice, payment in found if invoice.customer_id == work.arrival.customer_id]
    if not own:
        work.require_own(found[0][0])
    return own


def _amount(work: Work, payment: Payment, data: m.ProviderRefundUpdated) -> int:
    currency = work.invoice(payment.invoice_id).currency
    if data.currency not in (None, currency):
        raise Refused("currency_mismatch", f"the payment is in {currency}, not {data.currency}")
    return to_minor(data.amount, currency, "amount")


def update_our_refund(
    work: Work, note: Note, refund: Refund, data: m.ProviderRefundUpdated
) -> None:
    payment = work.payment(paying_invoice(work, note).id, refund.payment_id)
    amount = _amount(work, payment, data)
    work.arrived.add(keys.provider_reply(refund.provider, refund.payment_reference))
    if refund.status == "failed":
        return
    if data.provider_refund_id and not refund.provider_refund_id:
        refund = refund.but(provider_refund_id=data.provider_refund_id)
        note = work.put_note(note.with_refund(refund))
        if earlier := payment.outside_refund(data.provider_refund_id):
            # Its callback came before we knew it for ours, as happens after a restore.
            if earlier.status != "failed" and earlier.unlinked < earlier.amount:
                reason = f"{earlier.provider_refund_id} was paid, and is already on another note"
                fail(work, note, refund.but(provider_refund_id=None), reason)
                return
            payment = forget_outside_refund(work, payment, earlier)
            if earlier.status != "pending" and data.status != "failed":
                data = data.model_copy(update={"status": earlier.status})
    excess = payment.outside_refund(refund.provider_refund_id)
    if data.status == "failed":
        fail(work, note, refund, data.failure_reason)
        if excess:
            record_outside_refund(
                work, work.payment(payment.invoice_id, payment.id), data, excess.amount
            )
    elif data.status == "succeeded" and refund.status == "pending":
        # The books follow what was paid, even where it is not what we asked for.
        if amount < refund.amount:
            reason = "the provider refunded less than was asked"
            note = fail_part(work, note, refund, refund.amount - amount, reason)
        succeed(work, note, refund.but(amount=min(amount, refund.amount)))
        if amount > refund.amount and data.provider_refund_id:
            record_outside_refund(work, payment, data, amount - refund.amount)


def _update_imported(work: Work, note: Note, data: m.ProviderRefundUpdated, amount: int) -> None:
    """An imported refund counts as succeeded, so only its failure is news."""
    if data.status != "failed" or any(
        refund.provider_refund_id == data.provider_refund_id for refund in note.refunds
    ):
        return
    paid = [r for r in note.refunds if r.origin == "import" and r.status == "succeeded"]
    for refund in sorted(paid, key=lambda r: r.payment_reference != data.payment_reference):
        if not (part := min(amount, refund.amount)):
            break
        amount -= part
        if part < refund.amount:
            note = fail_part(work, note, refund, part, data.failure_reason)
            failed = note.refunds[-1]
        else:
            note = fail(work, note, refund, data.failure_reason)
            failed = note.refunds[refund.ordinal]
        note = work.put_note(
            note.with_refund(failed.but(provider_refund_id=data.provider_refund_id))
        )
