"""Stripe: form-encoded requests, keys kept for a day, and a list that can be searched."""

import hmac
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from .amounts import Units, in_our_units
from .api import Endpoint, Reply, WebProvider, json_object, segment
from .errors import CannotLookUp, Declined, OutcomeUnknown, ProviderError
from .interface import (
    AcceptedRefund,
    DisputeNotice,
    DisputeStatus,
    Notice,
    ProviderRefund,
    RefundNotice,
    RefundRequest,
    RefundStatus,
)
from .signatures import require_match, require_recent

API_VERSION = "2023-08-16"
_UNITS = Units("Stripe", {"ISK": 2, "UGX": 2, "MGA": 0})
_STATUSES: dict[str, RefundStatus] = {
    "succeeded": "succeeded",
    "failed": "failed",
    "canceled": "failed",
}
_CLOSED_DISPUTES: dict[str, DisputeStatus] = {
    "lost": "lost",
    "won": "won",
    "warning_closed": "won",
    "prevented": "won",
}


class Stripe(WebProvider):
    # Stripe says 24 hours. The margin is for clocks and requests under way.
    key_lifetime = timedelta(hours=23)

    def __init__(self, endpoint: Endpoint, api_key: str, webhook_secrets: Sequence[str]) -> None:
        super().__init__("Stripe", endpoint, [api_key])
        self._headers = {"Authorization": f"Bearer {api_key}", "Stripe-Version": API_VERSION}
        self._webhook_secrets = webhook_secrets

    async def refund(self, request: RefundRequest) -> ProviderRefund:
        step = 10 if _UNITS.digits(request.currency) == 3 else 1
        form = _payment(request.payment_reference) | {
            "amount": str(_UNITS.encode(request.amount_minor, request.currency, step)),
            "metadata[refund_id]": request.refund_id,
            # Never `fraudulent`, which would put the card on the account's block list.
            "reason": "duplicate" if request.reason == "duplicate" else "requested_by_customer",
        }
        headers = self._headers | {"Idempotency-Key": request.key}
        reply = await self._send("POST", "/v1/refunds", data=form, headers=headers)
        if not reply.ok:
            raise self._error(reply, Declined)
        return in_our_units(_refund(reply.body), request.currency)

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        query = _payment(request.payment_reference) | {"limit": "100"}
        while True:
            page = await self._get("/v1/refunds", query)
            for refund in page["data"]:
                if (refund.get("metadata") or {}).get("refund_id") == request.refund_id:
                    return in_our_units(_refund(refund), request.currency)
            if not page["has_more"]:
                return None
            query["starting_after"] = page["data"][-1]["id"]

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        found = await self._get(f"/v1/refunds/{segment(refund.id)}", {})
        return in_our_units(_refund(found), refund.currency)

    async def read_callback(self, headers: Mapping[str, str], body: bytes) -> list[Notice]:
        pairs = [
            part.strip().partition("=") for part in headers.get("stripe-signature", "").split(",")
        ]
        timestamp = next((value for name, _, value in pairs if name == "t"), "")
        require_recent(timestamp)
        signed = f"{timestamp}.".encode() + body
        require_match(
            (hmac.digest(key.encode(), signed, "sha256").hex() for key in self._webhook_secrets),
            (value for name, _, value in pairs if name == "v1"),
        )
        return _notices(json_object(body))

    async def _get(self, path: str, query: dict[str, str]) -> dict[str, Any]:
        reply = await self._send("GET", path, params=query, headers=self._headers)
        if not reply.ok:
            raise self._error(reply, CannotLookUp)
        return reply.body

    def _error(self, reply: Reply, refusal: type[ProviderError]) -> ProviderError:
        error = reply.body.get("error")
        error = error if isinstance(error, dict) else {}
        details = (error.get("code"), error.get("message"))
        should_retry = reply.headers.get("stripe-should-retry")
        if reply.status in (401, 403):
            # The message quotes part of the key.
            return self._fault(
                reply, error.get("code"), "it does not accept the API key for refunds"
            )
        if error.get("type") == "idempotency_error":
            # The key has been used, perhaps with success.
            return OutcomeUnknown(self._answered(reply, *details))
        refuses = reply.status in (400, 402) or (reply.status == 404 and error.get("code"))
        if error and refuses and should_retry != "true":
            return refusal(self._answered(reply, *details))
        fault = self._fault(reply, *details)
        fault.passing = fault.passing and should_retry != "false"
        return fault


def _payment(reference: str) -> dict[str, str]:
    return {"charge" if reference.startswith(("ch_", "py_")) else "payment_intent": reference}


def _notices(event: dict[str, Any]) -> list[Notice]:
    kind = event["type"]
    if kind.startswith(("refund.", "charge.refund.")):
        return [_refund(event["data"]["object"])]
    if kind == "charge.refunded":
        # Only API versions before 2022-11-15 put the refunds in the charge.
        refunds = event["data"]["object"].get("refunds") or {}
        return [_refund(refund) for refund in refunds.get("data", ())]
    if kind.startswith("charge.dispute."):
        return _dispute(event["data"]["object"], event.get("created", 0))
    return []


def _refund(refund: dict[str, Any]) -> RefundNotice:
    currency, status = refund["currency"].upper(), _STATUSES.get(refund["status"], "pending")
    return RefundNotice(
        id=refund["id"],
        payment_references=_references(refund),
        status=status,
        amount=_UNITS.decode(refund["amount"], currency),
        currency=currency,
        refund_id=(refund.get("metadata") or {}).get("refund_id"),
        failure_reason=refund.get("failure_reason") or refund["status"]
        if status == "failed"
        else None,
    )


def _dispute(dispute: dict[str, Any], told_at: int) -> list[Notice]:
    status = _CLOSED_DISPUTES.get(dispute["status"], "open")
    is_inquiry = dispute["status"].startswith("warning_")
    if is_inquiry and status == "open" and dispute.get("is_charge_refundable"):
        # It takes no money, and a refund is how it is kept from becoming a chargeback.
        return []
    currency = dispute["currency"].upper()
    notice = DisputeNotice(
        id=dispute["id"],
        payment_references=_references(dispute),
        status=status,
        amount=_UNITS.decode(dispute["amount"], currency),
        currency=currency,
        stage=0 if status == "open" else told_at,
    )
    return [notice]


def _references(record: dict[str, Any]) -> list[str]:
    named = (record.get("payment_intent"), record.get("charge"))
    return [name["id"] if isinstance(name, dict) else name for name in named if name]
