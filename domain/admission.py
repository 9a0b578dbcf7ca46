"""What each inlet may send."""

from dataclasses import dataclass

from .envelope import Envelope
from .refusals import Refused

# Providers' answers are stored under this source, where no producer may take their keys.
INTERNAL_SOURCE = "creditnotes:provider"


@dataclass(frozen=True, slots=True)
class Sender:
    """Who hands messages in, and through what. It is stored with each of them."""

    inlet: str
    caller: str
    assurance: str | None = None
    may_operate: bool = False
    speaks_for_providers: bool = False


PROVIDER_INLET = "provider"


def refusal_at_inlet(envelope: Envelope, sender: Sender) -> Refused | None:
    kind = envelope.type or ""
    if envelope.source == INTERNAL_SOURCE and sender.inlet != PROVIDER_INLET:
        return Refused("forbidden", f"the source {INTERNAL_SOURCE!r} is reserved")
    if kind.startswith("provider.") and not sender.speaks_for_providers:
        return Refused("forbidden", f"{kind} is taken only from a verified provider callback")
    if (kind.startswith("credit_note.") or kind == "refund.resolve") and not sender.may_operate:
        detail = f"{kind} is an operator command, and this inlet carries upstream facts only"
        return Refused("aal2_required", detail)
    return None
