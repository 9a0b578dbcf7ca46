"""Placing what a provider did on the payments of its charge, after every change to the charge.

The money has moved, so all of it is booked whatever the caps say. Disputes are placed first.
Each unlinked refund is then set against what the customers were owed anyway, and only then
against the sale.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from ..books import journal
from ..books.charges import Charge, Shares
from ..books.invoices import Invoice
from ..books.payments import OutsideRefund, Payment
from ..books.unit_of_work import UnitOfWork
from ..values.records import replace
from .outcomes import Link
from .refund_matching import (
    credit_sale,
    pay_credit,
    pay_failed_refunds,
    put_share,
    return_overpayment,
)

Claim = Literal["failed_refunds", "overpayment", "credit", "sale"]
_IN_ORDER: tuple[Claim, ...] = get_args(Claim)


class _Step(NamedTuple):
    payment: Payment
    amount: int
    # None where the amount stays unlinked.
    claim: Claim | None


@dataclass
class _Claims:
    """What one invoice can still set against a refund, as the steps go on."""

    owed: int
    credit: int
    returnable: int
    left: int
    # The amounts that a refund would have if it were money already settled out of band.
    elsewhere: list[int]

    def of(self, claim: Claim) -> int:
        return {
            "failed_refunds": self.owed,
            "overpayment": self.returnable - self.left,
            "credit": self.credit,
            "sale": min(self.returnable, self.left),
        }[claim]

    def take(self, amount: int, claim: Claim | None) -> None:
        if claim == "failed_refunds":
            self.owed -= amount
        elif claim == "credit":
            self.credit -= amount
        else:
            self.returnable -= amount
            self.left -= amount * (claim == "sale")


def place(
    work: UnitOfWork,
    payment: Payment,
    told: OutsideRefund | None = None,
    *,
    is_confirmed: bool = False,
) -> None:
    """`told` is a refund as it now stands. A confirmed one is known to be no earlier settlement.

    It needs the notes of the charge's invoices, which are loaded once a provider has acted on it.
    """
    charge = work.charge_of(payment)
    shown = work.invoice_id, work.note_id
    _pay_with_written_off(work, charge)
    if told or not charge.is_untouched:
        _place_on_payments(work, payment, told, is_confirmed=is_confirmed)
    work.invoice_id, work.note_id = shown[0], shown[1] or work.note_id


def _place_on_payments(
    work: UnitOfWork, payment: Payment, told: OutsideRefund | None, *, is_confirmed: bool
) -> None:
    charge = work.charge_of(payment)
    refunds = charge.refunds() | ({told.provider_refund_id: told} if told else {})
    room = _place_disputes(work, charge)
    planner = _Planner(work, work.charge_of(payment), room)
    to_place = [refund for refund in refunds.values() if refund.unlinked or refund is told]
    plans = [
        (refund, planner.steps(refund, is_confirmed=is_confirmed and refund is told))
        for refund in sorted(to_place, key=lambda x: _turn(work, x))
    ]
    for refund, steps in plans:
        _put_shares(work, charge, refund, steps)
    for refund, steps in plans:
        if refund.status == "succeeded":
            _settle(work, refund, steps)
    for invoice_id in planner.claims:
        _reserve_credit(work, work.known_invoice(invoice_id))


def leave_charge(work: UnitOfWork, before: Payment) -> None:
    """The payment has another reference now. What was reported of its old charge stays there."""
    if not (others := work.charge_of(before).payments):
        return
    heir = others[0]
    if reported := tuple(dispute for dispute in before.disputes if dispute.of_charge):
        own = tuple(dispute for dispute in before.disputes if not dispute.of_charge)
        work.put_payment(replace(work.payment(before.invoice_id, before.id), disputes=own))
        work.put_payment(replace(heir, disputes=(*heir.disputes, *reported)))
    for share in before.outside_refunds:
        moved = share.amount if share.status == "failed" else share.unlinked
        put_share(work, before, replace(share, amount=share.amount - moved, unlinked=0))
        _add_share(work, heir, share, moved, share.unlinked)
    if not work.charge_of(heir).is_untouched:
        place(work, heir)


def _turn(work: UnitOfWork, refund: OutsideRefund) -> tuple[object, ...]:
    return refund.status != "succeeded", refund.since or work.now, refund.provider_refund_id


def _add_share(
    work: UnitOfWork, payment: Payment, refund: OutsideRefund, amount: int, unlinked: int
) -> None:
    payment = work.payment(payment.invoice_id, payment.id)
    nothing = replace(refund, amount=0, unlinked=0, owed_back=0, written_off=0)
    had = payment.outside_refund(refund.provider_refund_id) or nothing
    grown = replace(had, amount=had.amount + amount, unlinked=had.unlinked + unlinked)
    put_share(work, payment, grown)


def _pay_with_written_off(work: UnitOfWork, charge: Charge) -> None:
    """What was written off as paid in excess is no excess once another refund has failed.

    An invoice's failed refunds take it from any of its own payments, and from this charge.
    """
    for invoice_id in dict.fromkeys(paid.invoice_id for paid in charge.payments):
        if not (invoice := work.known_invoice(invoice_id)).owed:
            continue
        own = [paid for paid in charge.payments if paid.invoice_id == invoice_id]
        roomiest = max(own, key=lambda paid: paid.unrefunded)
        hosts = {x.id: (x, x) for x in invoice.payments} | {
            x.id: (x, roomiest) for x in charge.payments
        }
        for source, host in hosts.values():
            for share in work.payment(source.invoice_id, source.id).outside_refunds:
                if amount := min(share.written_off, work.known_invoice(invoice_id).owed):
                    _reopen(work, share, amount, source, host)
                    with work.acting_for(invoice.customer_id):
                        link = Link(host.id, share.provider_refund_id, amount)
                        pay_failed_refunds(work, invoice, [link])


def _place_disputes(work: UnitOfWork, charge: Charge) -> Shares:
    """Returns the room that they leave."""
    room, reserved = charge.room()
    # What each invoice could give back if nothing of this charge were in question.
    free = {p.invoice_id: work.known_invoice(p.invoice_id).returnable for p in charge.payments}
    for paid in charge.payments:
        free[paid.invoice_id] += paid.lost + paid.in_dispute + paid.unlinked + paid.reserved
    unclaimed = {}
    for paid in charge.payments:
        unclaimed[paid.id] = max(0, min(room[paid.id], free[paid.invoice_id]))
        free[paid.invoice_id] -= unclaimed[paid.id]
    lost, held = charge.share_disputes(room, unclaimed)
    for paid in charge.payments:
        after = replace(
            paid, lost=lost[paid.id], in_dispute=held[paid.id], reserved=reserved[paid.id]
        )
        if after != paid:
            loss = after.lost - paid.lost
            legs = journal.move(loss, debit="receivable", credit="cash")
            work.post("dispute", work.put_payment(after), legs)
    return {name: max(0, amount - lost[name] - held[name]) for name, amount in room.items()}


class _Planner:
    """Works out where each unlinked refund goes, as if none of them were placed yet."""

    def __init__(self, work: UnitOfWork, charge: Charge, room: Shares) -> None:
        self.payments, self.room = charge.payments, room
        self.claims: dict[str, _Claims] = {}
        for paid in charge.payments:
            if paid.invoice_id not in self.claims:
                self.claims[paid.invoice_id] = _claims_on(work, work.known_invoice(paid.invoice_id))
            self.claims[paid.invoice_id].returnable += paid.unlinked

    def steps(self, refund: OutsideRefund, *, is_confirmed: bool) -> list[_Step]:
        self.refund, self.rest = refund, refund.unlinked
        self.planned: list[_Step] = []
        if refund.hold:
            hosts = self.payments
            self._take(hosts, None)
        elif not is_confirmed and (invoice_id := self._settled_elsewhere(refund)):
            hosts = [paid for paid in self.payments if paid.invoice_id == invoice_id]
            self._take(hosts, None)
            self._take(self.payments, None)
        else:
            hosts = self.payments
            for claim in (*_IN_ORDER, None):
                self._take(hosts, claim)
            # Past the charge's room it gets no note, but it still pays what the customer was owed.
            self._take(hosts, "failed_refunds", within_room=False)
            self._take(hosts, "credit", within_room=False)
        self._take(hosts, None, within_room=False)
        return self.planned

    def _settled_elsewhere(self, refund: OutsideRefund) -> str | None:
        """The invoice whose out-of-band settlement may be this same money."""
        if refund.unlinked < refund.amount or any(
            claims.owed >= refund.amount for claims in self.claims.values()
        ):
            return None
        for invoice_id, claims in self.claims.items():
            if refund.amount in claims.elsewhere:
                claims.elsewhere.remove(refund.amount)
                return invoice_id
        if refund.amount == sum(sum(claims.elsewhere) for claims in self.claims.values()):
            invoice_id = next(name for name, claims in self.claims.items() if claims.elsewhere)
            for claims in self.claims.values():
                claims.elsewhere.clear()
            return invoice_id
        return None

    def _take(self, hosts: list[Payment], claim: Claim | None, *, within_room: bool = True) -> None:
        def fitting(paid: Payment) -> int:
            room = self.room[paid.id] if within_room else self.rest
            wanted = self.claims[paid.invoice_id].of(claim) if claim else self.rest
            return max(0, min(self.rest, room, wanted))

        def fit(paid: Payment) -> tuple[int, bool]:
            return fitting(paid), bool(paid.outside_refund(self.refund.provider_refund_id))

        # The payment that takes most of it; then one that has it already; then the newest.
        for paid in sorted(hosts, key=fit, reverse=True):
            if amount := fitting(paid):
                noted = None if claim == "sale" and not self.refund.issue_note else claim
                self.claims[paid.invoice_id].take(amount, noted)
                self.room[paid.id] = max(0, self.room[paid.id] - amount)
                self.rest -= amount
                self.planned.append(_Step(paid, amount, noted))


def _claims_on(work: UnitOfWork, invoice: Invoice) -> _Claims:
    notes = work.unsettled_notes_of(invoice)
    return _Claims(
        owed=invoice.owed,
        credit=sum(note.lasting for note in notes),
        returnable=invoice.returnable,
        left=invoice.cash_left,
        elsewhere=[amount for note in notes for amount in note.settlements_elsewhere()],
    )


def _put_shares(
    work: UnitOfWork, charge: Charge, refund: OutsideRefund, steps: list[_Step]
) -> None:
    unlinked: Counter[str] = Counter()
    for step in steps:
        unlinked[step.payment.id] += step.amount
    for paid in charge.payments:
        before = paid.outside_refund(refund.provider_refund_id)
        if before or unlinked[paid.id]:
            share = replace(
                refund,
                amount=unlinked[paid.id] + (before.amount - before.unlinked if before else 0),
                unlinked=unlinked[paid.id],
                owed_back=before.owed_back if before else 0,
                written_off=before.written_off if before else 0,
            )
            put_share(work, paid, share)


def _settle(work: UnitOfWork, refund: OutsideRefund, steps: list[_Step]) -> None:
    by_claim: dict[tuple[str, Claim], list[Link]] = defaultdict(list)
    for payment, amount, claim in steps:
        if claim:
            link = Link(payment.id, refund.provider_refund_id, amount)
            by_claim[payment.invoice_id, claim].append(link)
    noted = [key for key in by_claim if key[1] in ("overpayment", "sale")]
    for (invoice_id, claim), links in by_claim.items():
        invoice = work.known_invoice(invoice_id)
        with work.acting_for(invoice.customer_id):
            if claim == "failed_refunds":
                pay_failed_refunds(work, invoice, links)
            elif claim == "credit":
                pay_credit(work, invoice, links)
            else:
                issue = credit_sale if claim == "sale" else return_overpayment
                issue(work, invoice, links, refund, last=(invoice_id, claim) == noted[-1])


def _reopen(
    work: UnitOfWork, share: OutsideRefund, amount: int, source: Payment, host: Payment
) -> None:
    """`amount` of what `source` wrote off is unlinked again, on `host`."""
    share = replace(share, written_off=share.written_off - amount)
    if host.id == source.id:
        put_share(work, source, replace(share, unlinked=share.unlinked + amount))
    else:
        put_share(work, source, replace(share, amount=share.amount - amount))
        _add_share(work, host, share, amount, amount)


def _reserve_credit(work: UnitOfWork, invoice: Invoice) -> None:
    """A pending refund will pay the invoice's unspent credit, which cannot be spent meanwhile."""
    rest = max(0, invoice.being_returned - invoice.owed)
    for note in work.unsettled_notes_of(invoice):
        reserved = min(rest, note.lasting)
        rest -= reserved
        if reserved != note.reserved:
            work.put_note(replace(note, reserved=reserved))
