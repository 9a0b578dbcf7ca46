"""What a payment provider must do for us. Each provider is one module beside this."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, Protocol


@dataclass(frozen=True, slots=True)
class RefundRequest:
    refund_id: str
    # The idempotency key. Every request for this refund has the same key and the same content.
    key: str
    payment_reference: str
    amount_minor: int
    currency: str
    entity: str
    note_number: str
    reason: str
    # Set only to pay a method other than the one that was charged.
    other_method_id: str | None = None


@dataclass(frozen=True, slots=True)
class ProviderRefund:
    """A refund as the provider has it."""

    id: str
    status: Literal["pending", "succeeded", "failed"]
    amount_minor: int
    failure_reason: str | None = None


class ProviderError(Exception):
    """Its text is stored and logged, so it must hold no secret."""


class Declined(ProviderError):
    """The provider refused this request for good, and made no refund from it."""


class Unavailable(ProviderError):
    """The request was certainly not carried out, and may succeed later."""


class OutcomeUnknown(ProviderError):
    """The request may or may not have been carried out. Any other error counts as this."""


class CannotLookUp(ProviderError):
    """The provider has no way to find a refund by our id."""


class Provider(Protocol):
    @property
    def pays_other_methods(self) -> bool: ...

    @property
    def key_lifetime(self) -> timedelta:
        """How long the provider is sure to remember an idempotency key."""

    async def refund(self, request: RefundRequest) -> ProviderRefund: ...

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        """The refund that `request` made, or None if it is certain that there is none."""


# Stores what a provider says of its own accord about one of our refunds.
Callback = Callable[[RefundRequest, ProviderRefund], Awaitable[None]]
