"""PayPal Payments v2: a cached token, decimal amounts, and callbacks that PayPal itself checks."""

import asyncio
import base64
import json
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from . import paypal_records as records
from .amounts import Units, in_our_units
from .api import Endpoint, Reply, WebProvider, json_object, segment
from .errors import (
    BadCallback,
    BadCredentials,
    BadSetup,
    CannotLookUp,
    Declined,
    NotYet,
    OutcomeUnknown,
    ProviderError,
    Unavailable,
)
from .interface import (
    AcceptedRefund,
    Listing,
    Notice,
    Page,
    ProviderRefund,
    RefundNotice,
    RefundOptions,
    RefundRequest,
)

_UNITS = Units("PayPal", {"HUF": 0, "TWD": 0})
_MAY_CLEAR = {"PENDING_CAPTURE", "REFUND_FAILED_INSUFFICIENT_FUNDS"}
_ACCOUNT_FAULTS = {"PAYEE_ACCOUNT_RESTRICTED", "PAYEE_ACCOUNT_LOCKED_OR_CLOSED"}
_REFUND_EVENTS = ("PAYMENT.CAPTURE.REFUNDED", "PAYMENT.REFUND.")
_REVERSAL_EVENTS = ("PAYMENT.CAPTURE.REVERSED", "PAYMENT.SALE.REVERSED")
_DISPUTES = "/v1/customer/disputes"
_TRANSACTIONS = "/v1/reporting/transactions"
_REFUND_TRANSACTION = "T1107"
_LONGEST_SEARCH = 31 * 86_400
# What a search is told that starts after the last transaction which it can show.
_NO_DATA = "Data for the given start date is not available."
_SEARCH_LAG = timedelta(hours=3)
_DISPUTE_ID = re.compile(r"[A-Za-z0-9_-]{1,255}")
_SIGNATURE_FIELDS = (
    *("auth_algo", "cert_url"),
    *("transmission_id", "transmission_sig", "transmission_time"),
)
# Anyone can make us ask PayPal about a callback, so only this many are asked at once.
_VERIFICATIONS_AT_ONCE = 8
_TOKEN_MARGIN_SECONDS = 60


class PayPal(WebProvider):
    # PayPal says 45 days.
    key_lifetime = timedelta(days=44)
    reports_overlap = True

    def __init__(
        self, endpoint: Endpoint, client_id: str, client_secret: str, webhook_id: str | None
    ) -> None:
        self._basic = base64.b64encode(f"{client_id}:{client_secret}".encode()).decode()
        super().__init__("PayPal", endpoint, [client_secret, self._basic])
        self._webhook_id = webhook_id
        self.callback_secrets = frozenset([webhook_id] if webhook_id else [])
        self._token = ""
        self._token_good_until = 0.0
        self._renewing = asyncio.Lock()
        self._verifying = asyncio.Semaphore(_VERIFICATIONS_AT_ONCE)

    async def refund(self, request: RefundRequest) -> ProviderRefund:
        currency = request.currency
        value = _UNITS.decode(_UNITS.encode(request.amount_minor, currency), currency)
        amount = {"value": f"{value:f}", "currency_code": currency}
        reply = await self._call(
            "POST",
            f"/v2/payments/captures/{segment(request.payment_reference)}/refund",
            {"PayPal-Request-Id": request.key, "Prefer": "return=representation"},
            # PayPal refuses an invoice_id twice, which still guards once the key is forgotten.
            json={
                "amount": amount,
                "custom_id": request.refund_id,
                "invoice_id": request.refund_id,
            },
        )
        if not reply.ok:
            raise self._error(reply)
        return in_our_units(records.refund({"amount": amount} | reply.body), currency)

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        """Refunds are listed only on the order that the capture belongs to."""
        capture = await self._get("/v2/payments/captures", request.payment_reference)
        order_id = capture.get("supplementary_data", {}).get("related_ids", {}).get("order_id")
        if not order_id:
            raise CannotLookUp("PayPal shows no order for the capture, so lists no refunds")
        order = await self._get("/v2/checkout/orders", order_id)
        units = order["purchase_units"]
        listed = [x for unit in units for x in unit.get("payments", {}).get("refunds", ())]
        for refund in listed:
            if not records.our_id(refund):
                refund = await self._get("/v2/payments/refunds", refund["id"])
            if records.our_id(refund) == request.refund_id:
                return in_our_units(records.refund(refund), request.currency)
        if not listed and "REFUNDED" in capture.get("status", ""):
            raise CannotLookUp("PayPal shows the capture as refunded, but lists no refund")
        return None

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        found = await self._get("/v2/payments/refunds", refund.id)
        return in_our_units(records.refund(found), refund.currency)

    async def list_refunds(self, listing: Listing) -> Page:
        """Transaction Search gives their ids, a month or less at a time, and each is then read."""
        # In seconds: where the window starts within the span, and its length.
        offset, length, page = map(int, (listing.cursor or f"0 {_LONGEST_SEARCH} 1").split())
        start = listing.start + timedelta(seconds=offset)
        end = min(start + timedelta(seconds=length), listing.end)
        query = {
            "start_date": f"{start.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "end_date": f"{end.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "transaction_type": _REFUND_TRANSACTION,
            "balance_affecting_records_only": "N",
            "page_size": 100,
            "page": page,
        }
        reply = await self._call("GET", _TRANSACTIONS, {}, params=query)
        if reply.body.get("name") == "RESULTSET_TOO_LARGE" and length > 1:
            return Page([], f"{offset} {length // 2} 1")
        if reply.body.get("message") == _NO_DATA and datetime.now(UTC) - start < _SEARCH_LAG:
            return Page([], None)
        found = self._read(reply, _TRANSACTIONS)
        notices: list[Notice] = []
        for transaction in (x["transaction_info"] for x in found["transaction_details"]):
            if not transaction["transaction_amount"]["value"].startswith("-"):
                # It was paid to us.
                continue
            name = transaction["transaction_id"]
            if not (refund := await self._paid_back({"id": name})):
                raise CannotLookUp(f"PayPal lists the refund {name}, but does not show it")
            notices.append(refund)
        if page < found["total_pages"]:
            return Page(notices, f"{offset} {length} {page + 1}")
        return Page(notices, f"{offset + length} {length} 1" if end < listing.end else None)

    async def list_disputes(self, listing: Listing) -> Page:
        """The list has a start and no end, and too little of each dispute to book it by."""
        query = {
            "start_time": f"{listing.start.astimezone(UTC):%Y-%m-%dT%H:%M:%S.000Z}",
            "page_size": "50",
        }
        query = dict(parse_qsl(listing.cursor)) if listing.cursor else query
        found = self._read(await self._call("GET", _DISPUTES, {}, params=query), _DISPUTES)
        notices: list[Notice] = []
        for item in found.get("items", ()):
            if datetime.fromisoformat(item["create_time"]) < listing.end:
                notices += records.disputes(await self._get(_DISPUTES, item["dispute_id"]))
        # Only the link's query is used, so the token goes nowhere but to the base URL.
        links = (link["href"] for link in found.get("links", ()) if link["rel"] == "next")
        return Page(notices, next((urlsplit(link).query for link in links), None))

    async def fetch_dispute(self, dispute_id: str, options: RefundOptions) -> list[Notice]:
        # A dispute of several captures has an id for each here.
        return list(records.disputes(await self._get(_DISPUTES, dispute_id.partition(":")[0])))

    async def check_credentials(self) -> str:
        await self._current_token(refused=self._token)
        return "PayPal gives an access token for the client id and secret"

    async def read_callback(self, headers: Mapping[str, str], body: bytes) -> list[Notice]:
        event = json_object(body)
        await self._verify(headers, body, event)
        # The signature covers only a CRC32 of the body, so all but an id is read again.
        kind = event["event_type"]
        try:
            if kind.startswith(_REFUND_EVENTS):
                found = await self._get("/v2/payments/refunds", event["resource"]["id"])
                return [records.refund(found)]
            if kind.startswith("CUSTOMER.DISPUTE."):
                return list(records.disputes(await self._dispute(event["resource"])))
        except CannotLookUp as error:
            # It may show a moment later, when PayPal sends the callback again.
            raise Unavailable(str(error)) from None
        if kind == "PAYMENT.SALE.REFUNDED" or kind in _REVERSAL_EVENTS:
            if not (paid := await self._paid_back(event["resource"])):
                return records.unclear(event, "PayPal does not show its record of this")
            return [records.reversal(paid) if kind in _REVERSAL_EVENTS else paid]
        return records.unclear(event)

    async def _paid_back(self, told: dict[str, Any]) -> RefundNotice | None:
        """A refund or reversal, from whichever version of the API shows it with its payment."""
        for collection in ("/v2/payments/refunds", "/v1/payments/refund"):
            with suppress(CannotLookUp):
                found = records.refund(await self._get(collection, records.refund_named(told)))
                if found.payment_references:
                    return found
        return None

    async def _dispute(self, told: dict[str, Any]) -> dict[str, Any]:
        """As PayPal shows it, or as `told` where the base URL does not serve disputes at all."""
        if not _DISPUTE_ID.fullmatch(name := told["dispute_id"]):
            raise ValueError("dispute_id is not one of PayPal's")
        reply = await self._call("GET", f"{_DISPUTES}/{name}", {})
        # PayPal's own errors have a name, so an invented id cannot get the body believed.
        if reply.status in (404, 405, 501) and not reply.body.get("name"):
            return told
        return self._read(reply, _DISPUTES)

    async def _verify(self, headers: Mapping[str, str], body: bytes, event: dict[str, Any]) -> None:
        if not self._webhook_id:
            raise BadCallback("no webhook id is set")
        fields = {
            name: headers.get(f"paypal-{name.replace('_', '-')}") for name in _SIGNATURE_FIELDS
        }
        if not all(re.fullmatch(r"[!-~]{1,500}", value or "") for value in fields.values()):
            raise BadCallback("a PayPal signature header is missing or malformed")
        # Spliced in as it came. Anything but one JSON object could add fields of its own.
        if not event or json.detect_encoding(body) != "utf-8":
            raise BadCallback("the body is not a JSON object in UTF-8")
        start = json.dumps(fields | {"webhook_id": self._webhook_id}).removesuffix("}")
        async with self._verifying:
            reply = await self._call(
                "POST",
                "/v1/notifications/verify-webhook-signature",
                {"Content-Type": "application/json"},
                content=f'{start}, "webhook_event": '.encode() + body + b"}",
            )
        if not reply.ok and reply.status not in (400, 422):
            raise self._fault(reply, reply.body.get("name"))
        if not reply.ok or reply.body.get("verification_status") != "SUCCESS":
            raise BadCallback("PayPal does not confirm the signature")

    async def _get(self, collection: str, name: str) -> dict[str, Any]:
        return self._read(await self._call("GET", f"{collection}/{segment(name)}", {}), collection)

    def _read(self, reply: Reply, collection: str) -> dict[str, Any]:
        if reply.status in (400, 403, 404, 422):
            raise CannotLookUp(self._answered(reply, f"GET {collection}", reply.body.get("name")))
        if not reply.ok:
            raise self._fault(reply, reply.body.get("name"))
        return reply.body

    async def _call(self, method: str, path: str, headers: dict[str, str], **parts: Any) -> Reply:
        refused = None
        while True:
            token = await self._current_token(refused)
            headers = headers | {"Authorization": f"Bearer {token}"}
            reply = await self._send(method, path, headers=headers, **parts)
            if reply.status != 401 or refused:
                return reply
            refused = token

    async def _current_token(self, refused: str | None) -> str:
        async with self._renewing:
            if self._token == refused or time.monotonic() >= self._token_good_until:
                try:
                    await self._renew_token()
                except OutcomeUnknown as error:
                    # Whatever became of this request, no refund was asked for.
                    raise Unavailable(str(error), retry_after=error.retry_after) from None
            return self._token

    async def _renew_token(self) -> None:
        reply = await self._send(
            "POST",
            "/v1/oauth2/token",
            headers={"Authorization": f"Basic {self._basic}"},
            data={"grant_type": "client_credentials"},
        )
        if reply.status == 400:
            raise BadCredentials(self._answered(reply, reply.body.get("error")))
        token, seconds = reply.body.get("access_token"), reply.body.get("expires_in")
        if not (reply.ok and token and isinstance(token, str)):
            raise self._fault(reply, "it gave no token", reply.body.get("error"))
        self._secrets = self._secrets - {self._token} | {token}
        self._token = token
        lifetime = seconds if isinstance(seconds, int) else 600
        self._token_good_until = time.monotonic() + lifetime - _TOKEN_MARGIN_SECONDS

    def _error(self, reply: Reply) -> ProviderError:
        first: dict[str, Any] = next(iter(reply.body.get("details") or ()), {})
        issue = first.get("issue") or reply.body.get("name")
        details = (issue, first.get("description") or reply.body.get("message"))
        if issue in _MAY_CLEAR:
            return NotYet(self._answered(reply, *details))
        if issue in _ACCOUNT_FAULTS:
            return BadSetup(self._answered(reply, *details))
        if issue in ("DUPLICATE_INVOICE_ID", "DUPLICATE_REQUEST_ID"):
            # The refund exists, and has to be found.
            return OutcomeUnknown(self._answered(reply, *details))
        if issue and reply.status in (400, 403, 404, 422):
            return Declined(self._answered(reply, *details))
        return self._fault(reply, *details)
