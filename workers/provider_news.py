"""What a provider says becomes a message, so that only a lane's holder changes the books."""

from typing import TYPE_CHECKING

from ..adapters.postgres.inbox import Checked
from ..adapters.providers import ProviderRefund, RefundRequest
from ..domain import jsontext
from ..domain.admission import INTERNAL_SOURCE, PROVIDER_INLET, Sender
from ..domain.incoming import Incoming
from ..domain.limits import MAX_TEXT_LENGTH
from ..domain.money import to_major
from .intake import accept

if TYPE_CHECKING:
    from .services import Services


def provider_sender(provider: str) -> Sender:
    return Sender(PROVIDER_INLET, provider, speaks_for_providers=True)


def refund_news(provider: str, request: RefundRequest, refund: ProviderRefund | str) -> Checked:
    """`refund` is the provider's refund, or its reason for making none."""
    data = {
        "provider": provider,
        "payment_reference": request.payment_reference,
        "refund_id": request.refund_id,
        "amount": to_major(request.amount_minor, request.currency),
        "status": "failed",
    }
    reason = refund if isinstance(refund, str) else refund.failure_reason
    if isinstance(refund, ProviderRefund):
        amount = to_major(refund.amount_minor, request.currency)
        data |= {"provider_refund_id": refund.id, "amount": amount, "status": refund.status}
    if reason:
        data["failure_reason"] = jsontext.storable(reason)[:MAX_TEXT_LENGTH]
    event = {
        # The same news has the same id, whether it comes as a reply or a callback.
        "id": f"{request.refund_id}:{data['status']}:{jsontext.fingerprint(data)}",
        "source": INTERNAL_SOURCE,
        "type": "provider.refund_updated",
        "data": data,
    }
    return Checked.of(Incoming(jsontext.dumps(event).encode()), provider_sender(provider))


async def store_callback(
    services: "Services", provider: str, request: RefundRequest, refund: ProviderRefund
) -> None:
    await accept(services, [refund_news(provider, request, refund)], provider_sender(provider))
