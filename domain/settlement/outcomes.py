"""How a note's total is settled, and the caps on each way."""

from collections.abc import Callable
from typing import TypeVar

from .. import messages as m
from ..books.invoices import Invoice
from ..books.notes import PARTS
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..values.money import optional_minor, show
from ..values.records import Record, replace
from ..values.refusals import MustWait, Refused
from .credit_application import exceeds_amount_due
from .expiring_credit import require_lasting
from .refund_allocation import RefundTarget, draw, wait_behind_callbacks

T = TypeVar("T")


class Link(Record, frozen=True):
    """Part of a refund that the provider has made without us."""

    payment_id: str
    provider_refund_id: str
    amount: int


class Parts(Record, frozen=True):
    applied_to_invoice: int = 0
    refund: int = 0
    credit_balance: int = 0
    hold: int = 0
    out_of_band: int = 0
    links: tuple[Link, ...] = ()

    @property
    def linked(self) -> int:
        return sum(link.amount for link in self.links) if self.links else 0

    @property
    def returned(self) -> int:
        return self.refund + self.linked + self.credit_balance + self.hold + self.out_of_band


def settle(
    work: UnitOfWork, invoice: Invoice, total: int, outcome: str | m.Split, target: RefundTarget
) -> Parts:
    """The parts of `total`, a note's less its withholding, once they fit the invoice."""

    def attempt(invoice: Invoice) -> Parts:
        parts = split(total, outcome, invoice.currency, invoice)
        check_caps(work, invoice, parts, target)
        return parts

    if outcome == "applied_to_invoice" or (
        isinstance(outcome, m.Split)
        and not split(total, outcome, invoice.currency, invoice).returned
    ):
        return attempt(invoice)
    return unless_payment_pending(invoice, attempt)


def settle_standalone(
    total: int, outcome: str | m.Split, currency: str, target: RefundTarget
) -> Parts:
    parts = split(total, outcome, currency, None)
    if parts.applied_to_invoice or target.payment_id or (parts.refund and not target.bank_account):
        detail = "a note without an invoice takes credit_balance, hold or out_of_band"
        if not target.already_paid:
            detail += ", or refund with bank_account and no payment_id"
        raise Refused("outcome_mismatch", detail)
    return parts


def unless_payment_pending(invoice: Invoice, attempt: Callable[[Invoice], T]) -> T:
    """Run `attempt`. If it is refused only because a payment is not final, wait for that."""
    try:
        return attempt(invoice)
    except Refused:
        for final in ("succeeded", "failed") if invoice.pending else ():
            payments = (
                replace(p, status=final) if p.status == "pending" else p for p in invoice.payments
            )
            try:
                attempt(replace(invoice, payments=tuple(payments)))
            except Refused:
                continue
            pending = show(invoice.pending, invoice.currency)
            detail = f"a payment of {pending} on invoice {invoice.id!r} is still pending"
            key = keys.payment_outcome(invoice.id)
            raise MustWait("payment_pending", detail, key, expires=False) from None
        raise


def split(total: int, outcome: str | m.Split, currency: str, invoice: Invoice | None) -> Parts:
    if outcome == "auto":
        applied = min(total, invoice.due_and_not_pending) if invoice else 0
        return Parts(applied_to_invoice=applied, credit_balance=total - applied)
    if isinstance(outcome, str):
        return Parts(links=(), **{outcome: total})
    amounts = {x: optional_minor(getattr(outcome, x), currency, f"outcome.{x}") for x in PARTS}
    if min(amounts.values()) < 0:
        raise Refused("wrong_sign", "an outcome's parts are unsigned: give positive amounts")
    links = find_links(invoice, outcome.link_refund) if outcome.link_refund else []
    parts = Parts(links=tuple(links), **amounts)
    if (named := parts.applied_to_invoice + parts.returned) > total:
        detail = f"the outcome's parts come to {show(named, currency)}, above the note's"
        after = " after withholding" if invoice and invoice.withholding else ""
        raise Refused("outcome_mismatch", f"{detail} {show(total, currency)}{after}")
    return replace(parts, out_of_band=parts.out_of_band + total - named)


def find_links(invoice: Invoice | None, provider_refund_id: str) -> list[Link]:
    """What is unlinked of the refund, on each of the invoice's payments."""
    payments = invoice.payments if invoice else ()
    shares = [(p, share) for p in payments if (share := p.outside_refund(provider_refund_id))]
    if not shares:
        raise Refused("not_found", f"the invoice has no unlinked refund {provider_refund_id!r}")
    if links := [Link(p.id, provider_refund_id, x.unlinked) for p, x in shares if x.unlinked]:
        return links
    detail = f"refund {provider_refund_id!r} has failed or is already on a note"
    raise Refused("outcome_mismatch", detail)


def check_caps(work: UnitOfWork, invoice: Invoice, parts: Parts, target: RefundTarget) -> None:
    if parts.applied_to_invoice > invoice.due_and_not_pending:
        raise exceeds_amount_due(invoice, parts.applied_to_invoice)
    if parts.returned:
        wait_behind_callbacks(work, invoice)
    if parts.refund:
        draw(work, invoice, parts.refund, target)
    if parts.returned > parts.hold:
        # Linking takes the refund out of what is unlinked, so it does not count against itself.
        require_room(invoice, parts.returned - parts.hold, promised=parts.linked)
    require_lasting(invoice, parts.refund + parts.out_of_band)
    paid_or_due = invoice.returnable + parts.linked + invoice.due - parts.applied_to_invoice
    if parts.hold and parts.returned > paid_or_due:
        raise exceeds_amount_paid(invoice, parts.returned, paid_or_due)


def require_room(invoice: Invoice, amount: int, *, promised: int = 0) -> None:
    if amount > (room := invoice.room(promised)):
        raise exceeds_amount_paid(invoice, amount, room)


def exceeds_amount_paid(
    invoice: Invoice, amount: int, room: int, what: str = "given back"
) -> Refused:
    currency = invoice.currency
    causes = {
        "is in dispute": invoice.in_dispute,
        "was lost in a dispute": invoice.lost,
        "was refunded without a note": invoice.refunded_without_note,
    }
    return Refused(
        "exceeds_amount_paid",
        f"{show(amount, currency)} is more than the {show(max(0, room), currency)} that can be"
        f" {what} on invoice {invoice.id!r}"
        + "".join(f"; {show(held, currency)} {cause}" for cause, held in causes.items() if held),
    )
