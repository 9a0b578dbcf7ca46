"""What a billing system should show of a note, and the next write that brings it there.

Amounts are in minor units. A connector compares this with what it reads there before each write,
so a lost reply, a forgotten key or a restored backup cannot make it write twice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from creditnotes.domain.values.money import show, spread

from ..providers import Declined, NotYet, ProviderError


class PaidRefund(NamedTuple):
    provider: str
    provider_refund_id: str | None
    amount: int
    paid_at: datetime


class LineTax(NamedTuple):
    name: str | None
    # A percentage.
    rate: str
    amount: int


class WantedLine(NamedTuple):
    # None if it credits no line of the billing system's.
    invoice_line_id: str | None
    description: str | None
    net: int
    taxes: Sequence[LineTax]

    def stated(self, *, with_tax: bool) -> int:
        return self.net + sum(tax.amount for tax in self.taxes) * with_tax


@dataclass(frozen=True, slots=True, kw_only=True)
class Wanted:
    """Ids of the invoice, the customer and lines are the billing system's."""

    note_id: str
    number: str
    invoice_id: str | None
    customer_id: str
    currency: str
    issued_at: datetime
    # When it was last paid out or reversed. A repeated write must not change, as a clock would.
    changed_at: datetime
    reason: str
    memo: str | None
    # The billing system made the note itself, so only later changes to its credit are written.
    is_theirs: bool
    # What it takes off the amount due, less what debit notes have put back.
    applied: int
    # The part of that which was a refund, until that failed. A copy may still show it as one.
    set_off: int
    # What it gives back in any other way.
    returned: int
    # False while a refund of `returned` is pending, or has failed and is not resolved.
    is_settled: bool
    refunds: Sequence[PaidRefund]
    # The credit that the billing system may spend, with what it has spent already.
    credit: int
    # Of a note of theirs, the credit that they gave by themselves.
    their_credit: int
    has_had_credit: bool
    # What was collected there although the note took it off, and has since gone back.
    collected_and_returned: int
    # Of the whole note as it was issued.
    lines: Sequence[WantedLine]
    # Whether the invoice states its lines' amounts with their tax.
    tax_inclusive: bool

    def shown(self, amount: int) -> str:
        return show(amount, self.currency)

    def still_shown_refunded(self, applied_there: int, returned_there: int) -> int:
        """Of `set_off`, what the copies credit already. Writing it again would credit it twice."""
        return max(
            0, min(self.set_off, self.applied - applied_there, returned_there - self.returned)
        )

    def lines_of(self, total: int) -> list[WantedLine]:
        """Pro rata, for a copy that holds only a part of the note."""
        weights = [x for line in self.lines for x in (line.net, *(t.amount for t in line.taxes))]
        if sum(weights) <= 0:
            return []
        shares = iter(spread(total, weights))
        lines = (
            line._replace(
                net=next(shares), taxes=[tax._replace(amount=next(shares)) for tax in line.taxes]
            )
            for line in self.lines
        )
        return [line for line in lines if line.stated(with_tax=True)]


class Write(NamedTuple):
    # For the note's timeline.
    title: str
    # The same until the write has been made, and never again. The key is derived from it.
    step: str
    path: str
    form: Mapping[str, str | int]


class Copy(NamedTuple):
    """A note as the billing system shows it."""

    # The total of its notes there that stand.
    credited: int
    # As `Wanted.credit`.
    credit: int
    next_write: Write | None = None
    # Why it will differ once there is nothing more to write.
    obstacle: ProviderError | None = None


class CreditSpent(Declined):
    """Credit cannot be taken back, as the billing system has spent it."""


def credit_spent(system: str, wanted: Wanted, amount: int) -> CreditSpent:
    return CreditSpent(
        f"{wanted.shown(amount)} of credit cannot be taken back, as {system} has spent it"
    )


def collected_first(system: str, wanted: Wanted, amount: int) -> Declined:
    return Declined(
        f"{system} collected {wanted.shown(amount)} before the note could take it off the invoice;"
        " return the overpayment, and the note follows"
    )


def cannot_raise(system: str, wanted: Wanted, amount: int) -> Declined:
    return Declined(
        f"a debit note makes {wanted.shown(amount)} due again, which {system} cannot put back on"
        " the invoice; bill it there"
    )


def cannot_lower(system: str, wanted: Wanted, amount: int) -> Declined:
    return Declined(
        f"a failed refund of {wanted.shown(amount)} is now set against the invoice, which cannot be"
        f" written to {system}; collect that much less there, and dismiss this write"
    )


def voided_unpaid(system: str, wanted: Wanted) -> Declined:
    return Declined(
        f"{system} voided the invoice unpaid, so nothing backs the {wanted.shown(wanted.returned)}"
        " that the note gives; void the note, or dismiss this write to let the customer keep it"
    )


def awaits_payment(system: str) -> NotYet:
    return NotYet(
        f"{system} takes a note that returns money only once its invoice is paid, and the note then"
        " follows by itself; if it never will be, dismiss this write"
    )
