"""What a provider says about a refund: ours, an imported one, or one made there."""

from collections.abc import Collection

from creditnotes.domain import messages as m
from creditnotes.domain.books.note_index import (
    Tag,
    unanswered_on,
    with_provider_refund,
    with_refund,
)
from creditnotes.domain.books.notes import Note, Refund
from creditnotes.domain.books.payments import Payment
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.messages import keys
from creditnotes.domain.settlement.charge_allocation import place
from creditnotes.domain.settlement.provider_refunds import (
    forget_outside_refund,
    record_outside_refund,
)
from creditnotes.domain.settlement.refund_lifecycle import fail, fail_part, paying_invoice, succeed
from creditnotes.domain.values.money import to_minor
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import MustWait, Refused


def update_refund(work: UnitOfWork, data: m.ProviderRefundUpdated) -> None:
    tags = with_refund(data.refund_id), with_provider_refund(data.provider_refund_id)
    notes = _notes_in_reach(work, data, *tags)
    refunds = [(x, r) for x in notes for r in x.refunds if r.provider == data.provider]
    for note, refund in refunds:
        if _is_about(data, refund):
            update_our_refund(work, work.note(note.id), refund, data)
            return
    named = next((refund for _, refund in refunds if refund.id == data.refund_id), None)
    reference = named.payment_reference if named else data.payment_reference
    payments = payments_referred_to(work, data.provider, reference, data.accounts)
    if not (refund_id := data.provider_refund_id):
        raise Refused("not_found", f"{data.refund_id!r} is not a refund that we sent")
    known = next((paid for paid in payments if paid.outside_refund(refund_id)), None)
    payment = known or payments[0]
    amount = _amount(work, payment, data)
    if not known:
        if imported := next((x for x in notes if refund_id in x.provider_refund_ids), None):
            update_imported(work, work.note(imported.id), data, amount)
            return
        if _notes_in_reach(work, data, unanswered_on(data.provider, reference)):
            raise MustWait(
                "refund_unanswered",
                "this may be a refund of ours that the provider has not yet answered for",
                keys.provider_reply(data.provider, reference),
                expires=False,
                holds=(keys.reference(data.provider, reference),),
            )
    record_outside_refund(work, work.charge_of(payment), data, amount)
    holders = (x for x in work.charge_of(payment).payments if x.outside_refund(refund_id))
    work.invoice_id = next(holders).invoice_id


def _notes_in_reach(work: UnitOfWork, data: m.ProviderRefundUpdated, *tags: Tag) -> list[Note]:
    """The customer's own, and those of whoever else the reference paid for."""
    if not (tagged := work.notes_with(*tags)):
        return []
    notes = {note.id: note for note in tagged if note.customer_id == work.customer_id}
    for payment in work.payments_with(data.provider, data.payment_reference):
        invoice = work.known_invoice(payment.invoice_id)
        if invoice.customer_id != work.customer_id:
            notes |= {note.id: note for note in work.notes_of_with(invoice, *tags)}
    return [
        note
        for note in notes.values()
        if not data.accounts or work.policy.account(data.provider, note.entity) in data.accounts
    ]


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


def payments_referred_to(
    work: UnitOfWork, provider: str, reference: str, accounts: Collection[str] | None
) -> list[Payment]:
    """The customer's own come first, and within those the newest."""
    found = work.payments_with(provider, reference)
    if not (found := [x for x in found if not accounts or work.account_of(x) in accounts]):
        raise keys.wait_for(keys.reference(provider, reference))
    found.sort(key=lambda x: work.known_invoice(x.invoice_id).customer_id != work.customer_id)
    work.invoice(found[0].invoice_id)
    return found


def _amount(work: UnitOfWork, payment: Payment, data: m.ProviderRefundUpdated) -> int:
    currency = work.known_invoice(payment.invoice_id).currency
    if data.currency not in (None, currency):
        raise Refused("currency_mismatch", f"the payment is in {currency}, not {data.currency}")
    return to_minor(data.amount, currency, "amount")


def update_our_refund(
    work: UnitOfWork, note: Note, refund: Refund, data: m.ProviderRefundUpdated
) -> None:
    payment = work.payment(paying_invoice(work, note).id, refund.payment_id)
    amount = _amount(work, payment, data)
    work.arrived.add(keys.provider_reply(refund.provider, refund.payment_reference))
    if refund.status != "failed":
        _follow_answer(work, note, refund, payment, data, amount)
        place(work, payment)


def _follow_answer(
    work: UnitOfWork,
    note: Note,
    refund: Refund,
    payment: Payment,
    data: m.ProviderRefundUpdated,
    amount: int,
) -> None:
    if data.provider_refund_id and not refund.provider_refund_id:
        refund = replace(refund, provider_refund_id=data.provider_refund_id)
        note = work.put_note(note.with_refund(refund))
        charge = work.charge_of(payment)
        if earlier := charge.refunds().get(data.provider_refund_id):
            # Its callback came before we knew it for ours, as happens after a restore.
            if earlier.status != "failed" and earlier.unlinked < earlier.amount:
                reason = f"{earlier.provider_refund_id} was paid, and is already on another note"
                fail(work, note, replace(refund, provider_refund_id=None), reason)
                return
            forget_outside_refund(work, charge, earlier.provider_refund_id)
            if earlier.status != "pending" and data.status != "failed":
                data = data.model_copy(update={"status": earlier.status})
    if data.status == "failed":
        fail(work, note, refund, data.failure_reason)
        charge = work.charge_of(payment)
        if excess := charge.refunds().get(refund.provider_refund_id or ""):
            named = data.model_copy(update={"provider_refund_id": excess.provider_refund_id})
            record_outside_refund(work, charge, named, excess.amount)
    elif data.status == "succeeded" and refund.status == "pending":
        # The books follow what was paid, even where it is not what we asked for.
        if amount < refund.amount:
            reason = "the provider refunded less than was asked"
            note = fail_part(work, note, refund, refund.amount - amount, reason)
        succeed(work, note, replace(refund, amount=min(amount, refund.amount)))
        if amount > refund.amount and data.provider_refund_id:
            record_outside_refund(work, work.charge_of(payment), data, amount - refund.amount)


def update_imported(
    work: UnitOfWork, note: Note, data: m.ProviderRefundUpdated, amount: int
) -> None:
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
            note.with_refund(replace(failed, provider_refund_id=data.provider_refund_id))
        )
    for refund in paid:
        if (refund.provider, refund.payment_reference) == (data.provider, data.payment_reference):
            place(work, work.payment(paying_invoice(work, note).id, refund.payment_id))
