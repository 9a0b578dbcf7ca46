"""A provider, and what passes between it and us."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Literal

from .errors import BadCallback, CannotLookUp

RefundStatus = Literal["pending", "succeeded", "failed"]
DisputeStatus = Literal["open", "won", "lost"]


@dataclass(frozen=True, slots=True)
class RefundRequest:
    refund_id: str
    # The idempotency key. Every request for this refund has the same key and the same content.
    key: str
    payment_reference: str
    # In the minor units of ISO 4217, which are not every provider's.
    amount_minor: int
    currency: str
    entity: str
    # The one field that can differ if the refund is made again after a restore.
    note_number: str
    reason: str
    # Set only to pay a method other than the one that was charged.
    other_method_id: str | None = None


@dataclass(frozen=True, slots=True)
class ProviderRefund:
    """A refund as the provider has it."""

    id: str
    status: RefundStatus
    amount_minor: int
    failure_reason: str | None = None


@dataclass(frozen=True, slots=True)
class AcceptedRefund:
    """A refund that the provider last called pending."""

    id: str
    payment_reference: str
    currency: str
    # None for one that was made at the provider.
    request: RefundRequest | None


@dataclass(frozen=True, slots=True, kw_only=True)
class RefundNotice:
    """What a callback says of a refund, ours or not."""

    id: str
    # Every name that the provider has for the payment.
    payment_references: Sequence[str]
    status: RefundStatus
    # In major units.
    amount: Decimal
    currency: str
    # Whatever the provider holds where our id would be.
    refund_id: str | None = None
    failure_reason: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class DisputeNotice:
    id: str
    # May be empty where an earlier notice of this dispute gave them.
    payment_references: Sequence[str]
    status: DisputeStatus
    amount: Decimal | None = None
    currency: str | None = None
    # Rises as the dispute goes on, so that a notice that comes late undoes nothing.
    stage: int = 0


Notice = RefundNotice | DisputeNotice


class Provider(ABC):
    """One account at a provider. The defaults promise the least, and so are safe."""

    pays_other_methods = False
    # How long the provider is sure to remember an idempotency key.
    key_lifetime = timedelta(0)
    # Requests a second, over all workers.
    rate_limit: int | None = None
    # Whether it awaits `take_turn` before each request. If not, each call counts as one request.
    takes_turns = False
    # The body that tells the provider that its callback is stored.
    callback_reply = b""

    @abstractmethod
    async def refund(self, request: RefundRequest) -> ProviderRefund: ...

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        """The refund that `request` made, or None if it is certain that there is none."""
        raise CannotLookUp("the provider has no way to look a refund up")

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        """The refund as it now stands."""
        found = await self.look_up(refund.request) if refund.request else None
        if found is None:
            raise CannotLookUp("the provider does not show the refund")
        return found

    async def read_callback(self, headers: Mapping[str, str], body: bytes) -> Sequence[Notice]:
        """Verify a callback and say what it tells. Header names are in lower case."""
        raise BadCallback("the provider takes no callbacks")

    async def aclose(self) -> None:  # noqa: B027 - most have nothing to close
        pass
