"""A credit or debit note, and the refunds that settle it.

Amounts here have the invoice's sign, whatever the note's kind. `Note.sign` turns them for output.
"""

from datetime import UTC, datetime
from fractions import Fraction
from typing import Any, Literal

from ..values.codes import NoteKind, NoteStatus, Reason, RefundOrigin, Resolution, Status
from ..values.records import Record, replace
from ..values.tax import Amounts, Tax
from .approvals import Approval
from .expiry import Lots, total_of
from .invoices import Application, CreditMode, Period

PARTS = ("applied_to_invoice", "refund", "credit_balance", "hold", "out_of_band")
_NOT_YET = datetime.max.replace(tzinfo=UTC)


class NoteLine(Record, frozen=True, kw_only=True, omit_defaults=True):
    amounts: Amounts
    taxes: tuple[Tax, ...] = ()
    description: str | None = None
    invoice_line_id: str | None = None
    quantity: Fraction | None = None
    unit: str | None = None
    unit_price: str | None = None
    period: Period | None = None
    product_id: str | None = None
    metadata: dict[str, Any] | None = None
    # What this line added to the invoice's `LineState`, for a debit note to take off again.
    mode: CreditMode | None = None
    measured: int = 0


class TaxTotal(Record, frozen=True, omit_defaults=True):
    tax: Tax
    base: int
    amount: int
    in_tax_currency: int | None = None


class Refund(Record, frozen=True, kw_only=True):
    id: str
    note_id: str
    ordinal: int
    # The message that made it.
    position: int
    origin: RefundOrigin
    provider_key: str | None
    # None on a bank transfer of a standalone note, whose `payment_reference` is empty.
    payment_id: str | None
    provider: str
    payment_reference: str
    payment_method_id: str | None
    to_other_method: bool = False
    # The sender chose the payment, so a retry may not move to another.
    pinned: bool = False
    # It pays out credit that stayed on the note, not the note's `refund` part.
    from_credit: bool = False
    currency: str
    amount: int
    status: Status
    provider_refund_id: str | None = None
    failure_reason: str | None = None
    # Of a failed refund, what the customer is still owed.
    owed: int = 0
    resolution: Resolution | None = None
    # What resolving it turned into credit, and into money settled elsewhere. The latter is
    # negative on a refund that was matched to such a settlement.
    to_credit: int = 0
    to_out_of_band: int = 0
    # Of a bank transfer: where it goes, its payment file, and what the bank said.
    bank_account: dict[str, str] | None = None
    transfer_file: str | None = None
    paid_at: datetime | None = None
    bank_reference: str | None = None
    rejection_reference: str | None = None
    created_at: datetime
    updated_at: datetime

    @property
    def awaits_answer(self) -> bool:
        """Ours to send, and the provider has not yet said that it has it."""
        return self.origin == "service" and self.status == "pending" and not self.provider_refund_id


class Note(Record, frozen=True, kw_only=True):
    id: str
    kind: NoteKind = "credit"
    customer_id: str
    entity: str
    currency: str
    invoice_id: str | None = None
    invoice_number: str | None = None
    reverses: str | None = None
    reason: Reason
    custom_reason_code: str | None = None
    tax_reason_code: str | None = None
    memo: str | None = None
    comment: str | None = None
    # Seller and buyer as they stood at issue, references and metadata.
    details: dict[str, Any]
    # Routing data that came later.
    supplied: dict[str, Any] | None = None
    imported: bool = False
    created_at: datetime
    # The message that issued it, or that last saved the draft.
    position: int
    # What was asked for, kept only while the note has not been issued.
    draft: dict[str, Any] | None = None
    # Both are None from the decision to issue until the batch is stamped.
    number: str | None = None
    issued_at: datetime | None = None
    sequential_id: int | None = None
    lines: tuple[NoteLine, ...] = ()
    taxes: tuple[TaxTotal, ...] = ()
    subtotal: int = 0
    total: int = 0
    # Its share of the invoice's withholding, which no money settles.
    withholding: int = 0
    tax_currency: str | None = None
    exchange_rate: str | None = None
    # Of a standalone note: its rate into the entity's currency.
    books_rate: str | None = None
    provider_refund_ids: tuple[str, ...] = ()

    # The outcome's parts. On an issued credit note they add up to the total less withholding.
    applied_to_invoice: int = 0
    refund: int = 0
    credit_balance: int = 0
    hold: int = 0
    out_of_band: int = 0
    # The parts as they were issued, kept from the moment that a resolution first moves one.
    issued_outcome: dict[str, int] | None = None
    # What became of `credit_balance + hold`.
    applied: int = 0
    paid_out: int = 0
    # By debit notes, and by expiry. `expired` is the latter part.
    taken_back: int = 0
    expired: int = 0
    # The part of what remains that expires, and when the first of it does, or the last did.
    expiring: Lots = ()
    expires_at: datetime | None = None
    # The part of what remains that is not applied automatically.
    held: int = 0
    # The part of what remains that a pending refund, made at the provider, will pay.
    reserved: int = 0
    reversed: int = 0
    reversed_lines: tuple[Amounts, ...] = ()
    voided: bool = False
    voided_at: datetime | None = None
    refunds: tuple[Refund, ...] = ()
    applications: tuple[Application, ...] = ()
    # The requests to issue it, or to pay it out, that had to wait for a second person.
    approvals: tuple[Approval, ...] = ()

    @property
    def is_issued(self) -> bool:
        return self.draft is None

    @property
    def sign(self) -> int:
        """The way in which the note moves what the customer owes."""
        return 1 if self.kind == "debit" else -1

    @property
    def is_overpayment(self) -> bool:
        return self.reason == "overpayment"

    @property
    def remaining(self) -> int:
        return self.credit_balance + self.hold - self.applied - self.paid_out - self.taken_back

    @property
    def lasting(self) -> int:
        """What remains and never expires. It alone can become cash."""
        return self.remaining - total_of(self.expiring)

    def with_lots(self, lots: Lots) -> "Note":
        expires_at = lots[0].expires_at if lots else self.expires_at
        return replace(self, expiring=lots, expires_at=expires_at)

    @property
    def status(self) -> NoteStatus:
        if self.voided:
            return "void"
        if not self.is_issued:
            return "pending_approval" if self.waiting_approvals else "draft"
        if not (self.applied or self.paid_out):
            return "issued"
        return "partially_applied" if self.remaining else "applied"

    @property
    def waiting_approvals(self) -> list[Approval]:
        return [approval for approval in self.approvals if approval.status == "pending"]

    @property
    def refund_status(self) -> Status | None:
        if not self.refunds:
            return None
        if any(refund.owed for refund in self.refunds):
            return "failed"
        if any(refund.status == "pending" for refund in self.refunds):
            return "pending"
        return self.refunds[-1].status

    @property
    def has_open_refund(self) -> bool:
        return any(refund.owed or refund.status == "pending" for refund in self.refunds)

    def outcome_as_issued(self) -> dict[str, int]:
        return self.issued_outcome or {name: getattr(self, name) for name in PARTS}

    def with_refund_moved(self, *, to_credit: int = 0, to_out_of_band: int = 0) -> "Note":
        """The one way in which an outcome changes once it is issued."""
        return replace(
            self,
            issued_outcome=self.outcome_as_issued(),
            refund=self.refund - to_credit - to_out_of_band,
            credit_balance=self.credit_balance + to_credit,
            out_of_band=self.out_of_band + to_out_of_band,
        )

    @property
    def credit_paid_elsewhere(self) -> int:
        return sum(refund.to_out_of_band for refund in self.refunds if refund.from_credit)

    def settlements_elsewhere(self) -> list[int]:
        """Each amount that was settled out of band, and that no provider's refund is matched to."""
        if not (unmatched := self.out_of_band + self.credit_paid_elsewhere):
            return []
        amounts = [self.outcome_as_issued()["out_of_band"]]
        amounts = [x for x in amounts + [r.to_out_of_band for r in self.refunds] if x > 0]
        return amounts if sum(amounts) == unmatched else [unmatched]

    def age_order(self) -> tuple[datetime, int, int, str]:
        """Sorts by issue. Notes still to be stamped go last, and stay in the order given."""
        number = self.number or ""
        return self.issued_at or _NOT_YET, self.position, len(number), number

    def spending(self, amount: int, how: Literal["applied", "paid_out", "taken_back"]) -> "Note":
        """Move `amount` of what remains to the field `how`, held credit first."""
        return replace(
            self,
            held=max(0, self.held - amount),
            reserved=min(self.reserved, self.remaining - amount),
            **{how: getattr(self, how) + amount},
        )

    def with_refund(self, refund: Refund) -> "Note":
        return replace(self, refunds=tuple({r.id: r for r in (*self.refunds, refund)}.values()))
