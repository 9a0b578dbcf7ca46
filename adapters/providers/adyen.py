"""Adyen Checkout: a reply only says "received", and nothing can be looked up."""

import base64
import hmac
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from .amounts import Units
from .api import Endpoint, Reply, WebProvider, json_object, segment
from .errors import BadCallback, CannotLookUp, Declined, OutcomeUnknown, ProviderError
from .interface import (
    AcceptedRefund,
    DisputeNotice,
    DisputeStatus,
    Notice,
    ProviderRefund,
    RefundNotice,
    RefundRequest,
)
from .signatures import require_match

_UNITS = Units("Adyen", {"CLP": 2, "ISK": 2, "CVE": 0, "IDR": 0})
_REASONS = {"duplicate": "DUPLICATE", "fraudulent": "FRAUD", "other": "OTHER"}
_IN_FLIGHT = "704"
_UNDOINGS = ("REFUND_FAILED", "REFUNDED_REVERSED")
# In the order in which they can happen.
_DISPUTE_STEPS: dict[str, DisputeStatus] = {
    "NOTIFICATION_OF_CHARGEBACK": "open",
    "CHARGEBACK": "lost",
    "CHARGEBACK_REVERSED": "won",
    "PREARBITRATION_WON": "won",
    "PREARBITRATION_LOST": "lost",
    "SECOND_CHARGEBACK": "lost",
}


class Adyen(WebProvider):
    # Adyen says at least seven days.
    key_lifetime = timedelta(days=7, hours=-1)
    callback_reply = b"[accepted]"

    def __init__(
        self, endpoint: Endpoint, api_key: str, merchant_account: str, hmac_keys: Sequence[str]
    ) -> None:
        super().__init__("Adyen", endpoint, [api_key])
        self._api_key = api_key
        self._merchant_account = merchant_account
        self._hmac_keys = [bytes.fromhex(key) for key in hmac_keys]

    async def refund(self, request: RefundRequest) -> ProviderRefund:
        value = _UNITS.encode(request.amount_minor, request.currency)
        reply = await self._send(
            "POST",
            f"/payments/{segment(request.payment_reference)}/refunds",
            headers={"X-API-Key": self._api_key, "Idempotency-Key": request.key},
            json={
                "merchantAccount": self._merchant_account,
                "amount": {"value": value, "currency": request.currency},
                "reference": request.refund_id,
                "merchantRefundReason": _REASONS.get(request.reason, "CUSTOMER REQUEST"),
            },
        )
        if not reply.ok:
            raise self._error(reply)
        return ProviderRefund(reply.body["pspReference"], "pending", request.amount_minor)

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        raise CannotLookUp("Adyen's callback has not come, and it has no way to look a refund up")

    async def read_callback(self, headers: Mapping[str, str], body: bytes) -> list[Notice]:
        try:
            items = [x["NotificationRequestItem"] for x in json_object(body)["notificationItems"]]
            for item in items:
                self._verify(item)
        except (LookupError, TypeError, AttributeError, UnicodeError):
            raise BadCallback("the body is not a list of signed notifications") from None
        if not items:
            raise BadCallback("the body holds no notification")
        return [notice for item in items if (notice := _notice(item))]

    def _verify(self, item: dict[str, Any]) -> None:
        amount = item.get("amount", {})
        values = [
            *map(item.get, ("pspReference", "originalReference")),
            *map(item.get, ("merchantAccountCode", "merchantReference")),
            *map(amount.get, ("value", "currency")),
            *map(item.get, ("eventCode", "success")),
        ]
        fields = ["" if value is None else str(value) for value in values]
        # Colons are not escaped, so one in the reference could be used to shift the other fields.
        if any(":" in field for field in (*fields[:3], *fields[4:])):
            raise BadCallback("a signed field holds a colon")
        signed = ":".join(fields).encode()
        require_match(
            (base64.b64encode(hmac.digest(k, signed, "sha256")).decode() for k in self._hmac_keys),
            [item["additionalData"]["hmacSignature"]],
        )

    def _error(self, reply: Reply) -> ProviderError:
        code = reply.body.get("errorCode")
        details = (code, reply.body.get("message"))
        transient = reply.headers.get("transient-error", "").lower() == "true"
        if str(code) == _IN_FLIGHT:
            return OutcomeUnknown(self._answered(reply, *details), retry_after=reply.retry_after)
        if code and reply.status in (400, 422) and not transient:
            return Declined(self._answered(reply, *details))
        return self._fault(reply, *details)


def _notice(item: dict[str, Any]) -> Notice | None:
    event, success = item["eventCode"], item.get("success") == "true"
    is_refund = event == "REFUND" or (event in _UNDOINGS and success)
    if event == "CANCEL_OR_REFUND" and success:
        is_refund = item["additionalData"].get("modification.action") == "refund"
    if not (is_refund or (event in _DISPUTE_STEPS and success)):
        return None
    currency = item["amount"]["currency"]
    amount = _UNITS.decode(item["amount"]["value"], currency)
    payments = [item["originalReference"]] if item.get("originalReference") else []
    if not is_refund:
        return DisputeNotice(
            id=item["pspReference"],
            payment_references=payments,
            status=_DISPUTE_STEPS[event],
            amount=amount,
            currency=currency,
            stage=list(_DISPUTE_STEPS).index(event),
        )
    paid = success and event not in _UNDOINGS
    return RefundNotice(
        id=item["pspReference"],
        payment_references=payments,
        status="succeeded" if paid else "failed",
        amount=amount,
        currency=currency,
        refund_id=item.get("merchantReference"),
        failure_reason=None if paid else str(item.get("reason") or event),
    )
