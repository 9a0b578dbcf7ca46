"""What a payment provider must do for us. These names are public: plug-ins are built on them."""

from .errors import (
    BadCallback,
    BadCredentials,
    BadSetup,
    CannotLookUp,
    Declined,
    NotYet,
    OutcomeUnknown,
    ProviderError,
    RateLimited,
    Unavailable,
)
from .interface import (
    AcceptedRefund,
    DisputeNotice,
    Notice,
    Provider,
    ProviderRefund,
    RefundNotice,
    RefundRequest,
)
from .turns import take_turn

__all__ = [
    "AcceptedRefund",
    "BadCallback",
    "BadCredentials",
    "BadSetup",
    "CannotLookUp",
    "Declined",
    "DisputeNotice",
    "NotYet",
    "Notice",
    "OutcomeUnknown",
    "Provider",
    "ProviderError",
    "ProviderRefund",
    "RateLimited",
    "RefundNotice",
    "RefundRequest",
    "Unavailable",
    "take_turn",
]
