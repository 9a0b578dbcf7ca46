"""Crediting the unused time of a subscription that was downgraded or ended."""

from fractions import Fraction
from typing import NamedTuple

from .. import messages as m
from ..books.invoices import Invoice, Line, Period, PlanChange
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..pricing.note_lines import Pricing, price_gross
from ..pricing.unused_time import unused_share
from ..settlement.issue_note import issue_credit, new_note
from ..settlement.outcomes import settle
from ..settlement.refund_allocation import RefundTarget
from ..settlement.withholding import to_settle
from ..values.money import clamp, half_up, show, to_minor
from ..values.notation import quantity_view
from ..values.records import replace
from ..values.refusals import MustWait, Refused, not_yet_known


class Billed(NamedTuple):
    invoice: Invoice
    line: Line

    @property
    def plan(self) -> PlanChange | None:
        return self.invoice.state_of(self.line).plan

    @property
    def price(self) -> int:
        return self.plan.price if self.plan else self.line.price.amount

    @property
    def seats_priced(self) -> Fraction:
        """The seats that `price` is for."""
        named = self.plan.quantity if self.plan else None
        return self.line.first_quantity if named is None else named

    @property
    def seats(self) -> Fraction:
        """Those that the customer has, after rebills, changes and credits by quantity."""
        returned = self.invoice.state_of(self.line).quantity or 0
        return self.line.quantity - returned - (self.line.first_quantity - self.seats_priced)

    @property
    def has_ended(self) -> bool:
        return bool(self.plan and self.plan.ended)


def change_subscription(work: UnitOfWork, data: m.SubscriptionChanged) -> None:
    holds = [keys.subscription(data.subscription_id)] if data.subscription_id else []
    _queue_behind_earlier_changes(work, holds)
    current, later = _named_line(work, data) if data.invoice_id else _subscription_lines(work, data)
    for invoice, _ in (*current, *later):
        if system := invoice.billing_system:
            detail = f"change the subscription in {system}, which prorates {invoice.id!r} itself"
            raise Refused("connected_invoice", detail)
    for billed in current:
        holds.append(keys.line(billed.invoice.id, billed.line.id))
        if billed.line.subscription_id:
            holds.append(keys.subscription(billed.line.subscription_id))
    _queue_behind_earlier_changes(work, holds)
    for billed in current:
        _check(billed, data)
    try:
        _credit(work, data, current + later)
    except MustWait as wait:
        wait.holds = tuple(dict.fromkeys(holds))
        raise


def _queue_behind_earlier_changes(work: UnitOfWork, holds: list[str]) -> None:
    for key in holds:
        for position, awaited in work.books.holds.get(key, {}).items():
            if position < work.arrival.turn:
                detail = "an earlier change to this subscription waits on a pending payment"
                raise MustWait(
                    "payment_pending", detail, awaited, expires=False, holds=tuple(holds)
                )


def _named_line(work: UnitOfWork, data: m.SubscriptionChanged) -> tuple[list[Billed], list[Billed]]:
    assert data.invoice_id
    assert data.line_id
    invoice = work.standing_invoice(data.invoice_id)
    line = Pricing(invoice).line(data.line_id)
    if data.subscription_id not in (None, line.subscription_id) and line.subscription_id:
        detail = f"line {line.id!r} belongs to subscription {line.subscription_id!r}"
        raise Refused("not_found", detail)
    subscription_id = line.subscription_id or data.subscription_id
    billed = _billed(work, subscription_id) if subscription_id else []
    known = [
        x for x in billed if x.invoice.position < work.arrival.position or x.invoice is invoice
    ]
    return [Billed(invoice, line)], _later(work, known, data)


def _subscription_lines(
    work: UnitOfWork, data: m.SubscriptionChanged
) -> tuple[list[Billed], list[Billed]]:
    assert data.subscription_id
    billed = _billed(work, data.subscription_id)
    holding = [
        x
        for x in billed
        if x.line.period
        and x.line.period.holds(data.effective_at)
        and data.line_id in (None, x.line.id)
    ]
    if not holding:
        key = keys.subscription(data.subscription_id)
        raise not_yet_known(f"a line of {keys.describe(key)} whose period holds effective_at", key)
    # An upgrade's new invoice follows its cancellation, and must not be cancelled by it.
    known = {x.invoice.id for x in billed if x.invoice.position < work.arrival.position}
    if not any(x.invoice.id in known for x in holding):
        known.add(min(holding, key=lambda x: x.invoice.position).invoice.id)
    holding = [x for x in holding if x.invoice.id in known]
    current = [x for x in holding if not x.has_ended] or holding[-1:]
    if len({x.invoice.customer_id for x in current}) > 1 or (
        len(current) > 1 and data.change != "cancellation"
    ):
        found = ", ".join(f"{x.line.id!r} of {x.invoice.id!r}" for x in current[:5])
        detail = f"several lines hold effective_at ({found}); name one with invoice_id and line_id"
        raise Refused("ambiguous_line", detail)
    work.invoice(current[0].invoice.id)
    return current, _later(work, [x for x in billed if x.invoice.id in known], data)


def _billed(work: UnitOfWork, subscription_id: str) -> list[Billed]:
    invoices = work.books.invoices_with(keys.subscription(subscription_id))
    return [
        Billed(invoice, line)
        for invoice in sorted(invoices, key=lambda invoice: invoice.position)
        for line in invoice.lines
        if line.subscription_id == subscription_id
    ]


def _later(work: UnitOfWork, billed: list[Billed], data: m.SubscriptionChanged) -> list[Billed]:
    """Only a cancellation reaches later periods, and they are loaded for no other change."""
    return [
        x
        for x in billed
        if data.change == "cancellation"
        and x.line.period
        and x.line.period.start > data.effective_at
        and x.invoice.customer_id == work.arrival.customer_id
    ]


def _check(billed: Billed, data: m.SubscriptionChanged) -> None:
    line, plan, currency = billed.line, billed.plan, billed.invoice.currency
    if not (line.period and line.period.holds(data.effective_at)):
        span = "no period"
        if line.period:
            span = f"the period {line.period.start.isoformat()} to {line.period.end.isoformat()}"
        raise Refused(
            "outside_period", f"effective_at is outside line {line.id!r}, which has {span}"
        )
    if plan and data.effective_at < plan.effective_at:
        detail = f"line {line.id!r} already changed at {plan.effective_at.isoformat()}"
        raise Refused("change_out_of_order", detail)
    if billed.has_ended:
        raise Refused("not_a_downgrade", f"line {line.id!r} has already ended")
    if data.change != "downgrade":
        return
    if data.new_quantity is not None and _seats_dropped(billed, data) <= 0:
        detail = f"new_quantity is not below the current {quantity_view(billed.seats)}"
        raise Refused("not_a_downgrade", detail)
    if _new_price(billed, data) >= billed.price:
        new = "the new price" if data.new_amount is None else "new_amount"
        detail = f"{new} is not below the current price of {show(billed.price, currency)}"
        raise Refused("not_a_downgrade", detail)


def _seats_dropped(billed: Billed, data: m.SubscriptionChanged) -> Fraction:
    if data.new_quantity is None or data.change != "downgrade":
        return Fraction(0)
    return billed.seats - Fraction(data.new_quantity)


def _new_price(billed: Billed, data: m.SubscriptionChanged) -> Fraction:
    if data.new_amount is not None:
        return Fraction(to_minor(data.new_amount, billed.invoice.currency, "new_amount"))
    dropped = _seats_dropped(billed, data)
    if not 0 < dropped < billed.seats_priced:
        return Fraction(0)
    return billed.price * (1 - dropped / billed.seats_priced)


def _credit(work: UnitOfWork, data: m.SubscriptionChanged, affected: list[Billed]) -> None:
    by_invoice: dict[str, list[Billed]] = {}
    for billed in affected:
        by_invoice.setdefault(billed.invoice.id, []).append(billed)
    priced = [_price(work, data, lines) for lines in by_invoice.values()]
    credits = [pricing for pricing in priced if pricing]
    if len(credits) > 1 and isinstance(data.outcome, m.Split):
        detail = "this change credits several invoices, so its outcome cannot be a split"
        raise Refused("outcome_mismatch", detail)
    for pricing in credits:
        note = new_note(work, data, data.change, pricing.invoice, last=pricing is credits[-1])
        target = RefundTarget(takes_bank_account=False)
        parts = settle(work, pricing.invoice, to_settle(pricing), data.outcome, target)
        issue_credit(work, note, pricing, parts)


def _price(work: UnitOfWork, data: m.SubscriptionChanged, lines: list[Billed]) -> Pricing | None:
    """Record the new prices on one invoice, and work out its note if there is to be one."""
    invoice = lines[0].invoice
    states = dict(invoice.line_states)
    for billed in lines:
        line, seats = billed.line, billed.plan.quantity if billed.plan else None
        if dropped := _seats_dropped(billed, data):
            seats = billed.seats_priced - dropped
        assert line.period
        start = max(data.effective_at, line.period.start)
        price = half_up(_new_price(billed, data))
        plan = PlanChange(price, start, ended=data.change != "downgrade", quantity=seats)
        states[line.id] = replace(invoice.state_of(line), plan=plan)
    invoice = work.put_invoice(replace(invoice, line_states=states))
    if data.proration_behavior == "none":
        return None

    pricing = Pricing(invoice)
    for billed in lines:
        line = billed.line
        assert line.period
        if line.period.start > data.effective_at:
            pricing.take_rest(line)
        elif line.price.amount:
            drop = (billed.price - _new_price(billed, data)) / line.price.amount
            unused = unused_share(line.period, data.effective_at, data.basis, data.timezone)
            net = half_up(line.price.net * drop * unused)
            amounts = pricing.next_net(line, clamp(net, pricing.left(line).net))
            period = Period(data.effective_at, line.period.end)
            pricing.take(
                line, amounts, period=period, quantity=_seats_dropped(billed, data) or None
            )
    if min(pricing.total, invoice.left) <= 0:
        return None
    pricing.take_rounding()
    if pricing.total > invoice.left:
        return price_gross(invoice, invoice.left)
    pricing.finish()
    return pricing
