"""A payment, with its part in what the provider did to its charge."""

from datetime import datetime
from typing import Any, Literal

from ..values.codes import DisputeStatus, Status
from ..values.records import Record, replace

MANUAL = "manual"
SANDBOX = "sandbox"
# In place of a provider, on a refund that is paid to a bank account.
BANK_TRANSFER = "bank_transfer"


class Dispute(Record, frozen=True):
    """Kept whole, on one payment of its charge. Each payment's part is `lost` or `in_dispute`."""

    id: str
    status: DisputeStatus
    # None is all of the payment, or of the charge.
    amount: int | None
    # Whether it was reported of the charge, and not of this payment alone.
    of_charge: bool = False
    # When it came to this status and amount.
    since: datetime | None = None


class OutsideRefund(Record, frozen=True):
    """A refund made at the provider. On a payment it is a share; `Charge` gives the whole."""

    provider_refund_id: str
    status: Status
    amount: int
    # The part that nothing accounts for. It alone can move to another payment.
    unlinked: int
    # The parts that an operator has recorded as paid in excess.
    owed_back: int = 0
    written_off: int = 0
    since: datetime | None = None
    # Whether it may credit the sale, and the `MakesNote` fields for a note that it gets.
    issue_note: bool = False
    request: dict[str, Any] | None = None
    # On a connected invoice it settles nothing until the billing system's notes have been read,
    # and never if it is only to be listed.
    hold: Literal["awaits_notes", "listed"] | None = None

    @property
    def standing(self) -> int:
        return 0 if self.status == "failed" else self.amount

    @property
    def is_settled(self) -> bool:
        """Final, and wholly on notes or failed. Only news of it can make it matter again."""
        return not (self.status == "pending" or self.unlinked or self.owed_back or self.written_off)

    @property
    def paid(self) -> int:
        return self.amount if self.status == "succeeded" else 0


class Payment(Record, frozen=True, kw_only=True):
    id: str
    invoice_id: str
    ordinal: int
    amount: int
    status: Status
    provider: str
    # What the provider calls the payment; our id for it, until upstream says otherwise.
    reference: str
    payment_method_id: str | None
    paid_at: datetime
    # Pending and succeeded refunds, whoever started them.
    refunded: int = 0
    # Failed refunds that are not resolved.
    owed: int = 0
    # Its part of the charge's lost disputes, and of its open ones.
    lost: int = 0
    in_dispute: int = 0
    # Room that makes up for another payment of the charge, which gave back more than it had.
    reserved: int = 0
    disputes: tuple[Dispute, ...] = ()
    outside_refunds: tuple[OutsideRefund, ...] = ()
    metadata: dict[str, Any] | None = None
    refund_options: dict[str, Any] | None = None

    @property
    def captured(self) -> int:
        return self.amount if self.status == "succeeded" else 0

    @property
    def received(self) -> int:
        return self.amount - self.lost if self.status == "succeeded" else 0

    @property
    def unrefunded(self) -> int:
        """Negative where the provider has given back more than it holds for us."""
        return self.received - self.in_dispute - self.reserved - self.refunded

    @property
    def refundable(self) -> int:
        return 0 if self.provider == MANUAL else max(0, self.unrefunded)

    @property
    def unlinked(self) -> int:
        return sum(refund.unlinked for refund in self.outside_refunds)

    @property
    def is_untouched(self) -> bool:
        """Whether it shows nothing that the provider did by itself."""
        return not (
            self.disputes or self.outside_refunds or self.lost or self.in_dispute or self.reserved
        )

    def whole(self) -> "Payment":
        """As it must be stored, should it have been loaded abridged."""
        return self

    def outside_refund(self, provider_refund_id: str | None) -> OutsideRefund | None:
        for refund in self.outside_refunds:
            if refund.provider_refund_id == provider_refund_id:
                return refund
        return None

    def with_outside_refund(self, refund: OutsideRefund) -> "Payment":
        """A share of nothing is dropped."""
        shares, kept = self.outside_refunds, (refund,) if refund.amount else ()
        ids = [share.provider_refund_id for share in shares]
        is_known = refund.provider_refund_id in ids
        place = ids.index(refund.provider_refund_id) if is_known else len(ids)
        before = shares[place] if is_known else None
        return replace(
            self,
            outside_refunds=shares[:place] + kept + shares[place + 1 :],
            refunded=self.refunded + refund.standing - (before.standing if before else 0),
        )
