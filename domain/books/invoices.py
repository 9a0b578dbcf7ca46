"""An invoice: its terms, what has been credited of it, and what has been paid."""

from datetime import datetime
from fractions import Fraction
from functools import cache
from typing import Any, Literal

from ..values.codes import InvoiceStatus
from ..values.records import Record, replace
from ..values.tax import Amounts, Tax
from .expiry import Lots, total_of
from .payments import Payment

ROUNDING_LINE = "rounding"
CreditMode = Literal["quantity", "amount"]


class Period(Record, frozen=True):
    start: datetime
    end: datetime

    def holds(self, moment: datetime) -> bool:
        return self.start <= moment < self.end


class Price(Record, frozen=True, omit_defaults=True):
    """A line as first billed. It outlives rebills, since proration and late usage start from it."""

    amount: int
    after_discounts: int
    net: int
    # Minor units for one unit, in the terms of `amount`. None without a price or a quantity.
    unit: Fraction | None
    is_unit_stated: bool = False
    # The units that `amount` is for. None until a rebill, which can change the line's own.
    quantity: Fraction | None = None


class Line(Record, frozen=True, kw_only=True, omit_defaults=True):
    id: str
    charged: Amounts
    price: Price
    quantity: Fraction
    taxes: tuple[Tax, ...] = ()
    description: str | None = None
    unit: str | None = None
    period: Period | None = None
    subscription_id: str | None = None
    product_id: str | None = None
    metadata: dict[str, Any] | None = None

    @property
    def first_quantity(self) -> Fraction:
        return self.quantity if self.price.quantity is None else self.price.quantity


class PlanChange(Record, frozen=True, omit_defaults=True):
    price: int
    effective_at: datetime
    ended: bool
    # The seats that `price` is for, once a change has named them.
    quantity: Fraction | None = None


class LineState(Record, frozen=True, omit_defaults=True):
    credited: Amounts
    # Set while a credit that named the line in that way stands.
    mode: CreditMode | None = None
    # What those credits took: their quantity, and their net (by quantity) or gross (by amount).
    quantity: Fraction | None = None
    measured: int = 0
    plan: PlanChange | None = None


@cache
def _uncredited(taxes: int) -> LineState:
    return LineState(Amounts(0, (0,) * taxes))


class Application(Record, frozen=True, kw_only=True):
    """Credit spent on an invoice. It has no time until its batch is stamped."""

    id: str
    note_id: str
    note_number: str | None
    invoice_id: str
    amount: int
    applied_at: datetime | None = None


class Spend(Record, frozen=True):
    """Credit that the invoice's billing system put on it."""

    # Of the note that it came from. None is the customer's balance.
    number: str | None
    amount: int
    spent_at: datetime
    # The part that no note is known for, and the part that each note gave.
    unmatched: int
    matched: dict[str, int] = {}  # noqa: RUF012 - msgspec copies it


class Invoice(Record, frozen=True, kw_only=True):
    id: str
    customer_id: str
    entity: str
    currency: str
    number: str | None
    issued_at: datetime
    # Arrival order. A replacement keeps that of the invoice it replaces.
    position: int
    fingerprint: str
    tax_inclusive: bool
    tax_currency: str | None
    exchange_rate: str | None
    # Its rate into the entity's currency, unless that is `tax_currency`.
    books_rate: str | None = None
    # Parties, references and metadata: kept for documents, and never decided on.
    details: dict[str, Any]
    # Routing data that came later.
    supplied: dict[str, Any] | None = None
    lines: tuple[Line, ...]
    subtotal: int
    total: int
    # What the buyer keeps back of the total, to pay to the tax office.
    withholding: int = 0
    # Every invoice that this one stands in for, oldest first.
    replaces: tuple[str, ...] = ()
    numbered_here: bool = False
    # The connected system that it came from, such as `stripe`.
    billing_system: str | None = None

    # What was left of it when that system voided it. None while it stands.
    cancelled: int | None = None
    spent_upstream: tuple[Spend, ...] = ()
    spent_version: int = 0
    replaced_by: str | None = None
    line_states: dict[str, LineState] = {}  # noqa: RUF012 - msgspec copies it
    credited: int = 0
    withholding_credited: int = 0
    returned: int = 0
    returned_out_of_band: int = 0
    credit_received: int = 0
    # The part of that which expires, and has not gone back.
    expiring: Lots = ()
    withheld: int = 0
    note_count: int = 0
    payments: tuple[Payment, ...] = ()
    credits: tuple[Application, ...] = ()

    @property
    def payment_count(self) -> int:
        return len(self.payments)

    @property
    def received(self) -> int:
        return sum(p.received for p in self.payments) + self.credit_received + self.withheld

    @property
    def balance(self) -> int:
        """The amount due, or the overpayment as a negative number."""
        return self.cash_left - self.received + self.returned

    @property
    def due(self) -> int:
        return max(0, self.balance)

    @property
    def pending(self) -> int:
        return sum(p.amount for p in self.payments if p.status == "pending")

    @property
    def due_and_not_pending(self) -> int:
        return max(0, self.balance - self.pending)

    @property
    def left(self) -> int:
        return self.total - self.credited - (self.cancelled or 0)

    @property
    def unmatched_credit(self) -> int:
        return sum(spend.unmatched for spend in self.spent_upstream)

    @property
    def withholding_left(self) -> int:
        return self.withholding - self.withholding_credited

    @property
    def cash_left(self) -> int:
        """What is left to credit, less what the buyer keeps back of that."""
        return self.left - self.withholding + self.withholding_credited

    @property
    def owed(self) -> int:
        return sum(p.owed for p in self.payments)

    @property
    def refundable(self) -> int:
        return sum(p.refundable for p in self.payments)

    @property
    def in_dispute(self) -> int:
        return sum(p.in_dispute for p in self.payments)

    @property
    def being_returned(self) -> int:
        """What unlinked refunds that are pending at the provider will give back."""
        shares = (r for p in self.payments for r in p.outside_refunds)
        return sum(r.unlinked for r in shares if r.status == "pending")

    @property
    def refunded_without_note(self) -> int:
        shares = (r for p in self.payments for r in p.outside_refunds)
        return sum(r.unlinked + r.written_off for r in shares) + sum(
            p.reserved for p in self.payments
        )

    @property
    def lost(self) -> int:
        return sum(p.lost for p in self.payments)

    @property
    def returnable(self) -> int:
        """What stays paid and is ours to give back. Negative while credit is held unpaid."""
        return self.received - self.returned - self.refunded_without_note - self.in_dispute

    def room(self, promised: int = 0) -> int:
        """How much can still go back. Every way of giving value asks this.

        `promised` is value that notes have given and the customer has not had yet, such as a
        failed refund. It can go too, less what the provider has since returned in its place.
        """
        returnable = self.returnable
        if returnable >= 0:
            return promised + returnable
        owed_back = sum(r.owed_back for p in self.payments for r in p.outside_refunds)
        by_provider = self.refunded_without_note + self.in_dispute + self.lost + owed_back
        return promised - min(-returnable, by_provider)

    def lasting_room(self) -> int:
        """The room for money, and for credit that never expires."""
        return self.room() - total_of(self.expiring)

    @property
    def surplus(self) -> int:
        """The part of an overpayment that is ours to give back."""
        return max(0, self.returnable - self.cash_left)

    @property
    def status(self) -> InvoiceStatus:
        if self.replaced_by or self.cancelled is not None:
            return "void"
        return "open" if self.balance > 0 else "paid"

    def state_of(self, line: Line) -> LineState:
        return self.line_states.get(line.id) or _uncredited(len(line.charged.taxes))

    def left_of(self, line: Line) -> Amounts:
        state = self.line_states.get(line.id)
        return line.charged - state.credited if state else line.charged

    def payment(self, payment_id: str) -> Payment | None:
        return next((p for p in self.payments if p.id == payment_id), None)

    def with_payment(self, payment: Payment) -> "Invoice":
        if not self.payment(payment.id):
            return replace(self, payments=(*self.payments, payment))
        payments = [payment if p.id == payment.id else p for p in self.payments]
        return replace(self, payments=tuple(payments))
