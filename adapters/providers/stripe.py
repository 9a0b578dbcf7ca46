"""Stripe: form-encoded requests, keys kept for a day, and a list that can be searched."""

import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import timedelta

from . import stripe_records as records
from .amounts import in_our_units
from .api import Endpoint, Reply, WebProvider, json_object, segment
from .errors import BadSetup, CannotLookUp, Declined, OutcomeUnknown, ProviderError
from .interface import (
    AcceptedRefund,
    Listing,
    Notice,
    Page,
    ProviderRefund,
    RefundOptions,
    RefundRequest,
)
from .signatures import require_stripe_signature
from .stripe_records import UNITS, Record

API_VERSION = "2023-08-16"
_ACCOUNT_FAULTS = {
    *("api_key_expired", "platform_api_key_expired", "platform_account_required"),
    *("secret_key_required", "testmode_charges_only", "tls_version_unsupported"),
}
# Stripe has no code for this, and calls the payment missing.
_TEST_KEY_FOR_LIVE_PAYMENT = "exists in live mode"
_EMAIL = "instructions_email"


class Stripe(WebProvider):
    # Stripe says 24 hours. The margin is for clocks and requests under way.
    key_lifetime = timedelta(hours=23)

    def __init__(
        self,
        endpoint: Endpoint,
        api_key: str,
        webhook_secrets: Sequence[str],
        *,
        production: bool = False,
    ) -> None:
        super().__init__("Stripe", endpoint, [api_key])
        self._authorization = f"Bearer {api_key}"
        self._needs_live_key = production and api_key.startswith(("sk_test_", "rk_test_"))
        self.callback_secrets = self._webhook_secrets = frozenset(webhook_secrets)

    async def refund(self, request: RefundRequest) -> ProviderRefund:
        form, account = _form(request), request.options.connected_account
        reply = await self._post(form, request.key, account)
        if request.customer_email and _EMAIL not in form and _asks_for_email(reply):
            form[_EMAIL] = request.customer_email
            reply = await self._post(form, request.key, account)
            if _error_of(reply).get("type") == "idempotency_error":
                # Stripe keeps its refusal under our key, which can therefore pay nothing.
                reply = await self._post(form, f"{request.key}:email", account)
        if not reply.ok:
            raise self._error(reply, Declined, account)
        return in_our_units(records.refund(reply.body), request.currency)

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        account = request.options.connected_account
        async for refund in self._refunds_of(request.payment_reference, account):
            if records.our_id(refund) == request.refund_id:
                return in_our_units(records.refund(refund), request.currency)
        return None

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        found = await self._get("refunds", refund.id, refund.options.connected_account)
        return in_our_units(records.refund(found), refund.currency)

    async def check_credentials(self) -> str:
        if self._needs_live_key:
            raise BadSetup("a test key cannot refund live payments; set a live stripe_api_key")
        reply = await self._ask("refunds", None, {"limit": "1"})
        if not reply.ok:
            raise self._error(reply, BadSetup, None)
        if reply.body.get("object") != "list":
            raise BadSetup(self._answered(reply, "it gave no list", "check the base URL"))
        return "Stripe lets the API key list refunds"

    async def read_callback(self, headers: Mapping[str, str], body: bytes) -> list[Notice]:
        require_stripe_signature(headers, body, self._webhook_secrets)
        event = json_object(body)
        refunds, charge = records.refunds_in(event)
        told = await self._refund_notices(refunds, charge, event.get("account"), event["type"])
        return records.other_notices(event) + told

    async def list_refunds(self, listing: Listing) -> Page:
        refunds, cursor = await self._page("refunds", listing)
        account = listing.connected_account
        return Page(await self._refund_notices(refunds, None, account, "refund.created"), cursor)

    async def list_disputes(self, listing: Listing) -> Page:
        asked_at = int(time.time())
        disputes, cursor = await self._page("disputes", listing)
        return Page([x for found in disputes for x in records.disputes(found, asked_at)], cursor)

    async def fetch_dispute(self, dispute_id: str, options: RefundOptions) -> list[Notice]:
        asked_at = int(time.time())
        found = await self._get("disputes", dispute_id, options.connected_account)
        return records.disputes(found, asked_at)

    async def _page(self, collection: str, listing: Listing) -> tuple[list[Record], str | None]:
        account = listing.connected_account
        query = {
            "created[gte]": str(int(listing.start.timestamp())),
            "created[lt]": str(math.ceil(listing.end.timestamp())),
            "limit": "100",
        } | ({"starting_after": listing.cursor} if listing.cursor else {})
        reply = await self._ask(collection, account, query)
        if reply.status == 403:
            # A restricted key that may not list disputes can still refund.
            raise CannotLookUp(self._answered(reply, f"the API key may not list {collection}"))
        page = self._read(reply, account)
        return page["data"], page["data"][-1]["id"] if page["has_more"] else None

    async def _refund_notices(
        self, refunds: list[Record], charge: Record | None, account: str | None, kind: str
    ) -> list[Notice]:
        notices: list[Notice] = []
        for refund in refunds:
            match await self._is_release(refund, charge, account):
                case False:
                    notices.append(records.refund(refund, account))
                case None:
                    detail = "it may be a refund, or only the release of what was not captured"
                    notices.append(records.unclear(kind, refund, detail))
        return notices

    async def _is_release(
        self, refund: Record, charge: Record | None, account: str | None
    ) -> bool | None:
        """Before API 2025-03-31, letting go of uncaptured money makes a refund too.

        None if Stripe does not show which this is.
        """
        if refund.get("reason") == "expired_uncaptured_charge":
            return True
        if records.was_asked_for(refund):
            return False
        charge_id = records.id_of(refund["charge"])
        charge = charge or await self._shown("charges", charge_id, account)
        if charge.get("captured") is False:
            return True
        captured = charge.get("amount_captured")
        if captured is None or refund["amount"] != charge["amount"] - captured:
            return False
        # A true refund can be of just that amount.
        if movement := refund.get("balance_transaction"):
            shown = await self._shown("balance_transactions", records.id_of(movement), account)
            if category := shown.get("reporting_category"):
                return bool(category == "partial_capture_reversal")
        # A release comes with the capture, and so before every refund.
        try:
            newest_first = [other["id"] async for other in self._refunds_of(charge_id, account)]
        except CannotLookUp:
            return None
        return False if refund["id"] in newest_first[:-1] else None

    async def _shown(self, collection: str, name: str, account: str | None) -> Record:
        """Empty if Stripe lacks it, or if a restricted key may not read it."""
        reply = await self._ask(f"{collection}/{segment(name)}", account)
        return {} if reply.status in (400, 403, 404) else self._read(reply, account)

    async def _refunds_of(self, reference: str, account: str | None) -> AsyncIterator[Record]:
        query = _payment(reference) | {"limit": "100"}
        while True:
            page = self._read(await self._ask("refunds", account, query), account)
            for refund in page["data"]:
                yield refund
            if not page["has_more"]:
                return
            query["starting_after"] = page["data"][-1]["id"]

    async def _post(self, form: dict[str, str], key: str, account: str | None) -> Reply:
        headers = self._headers(account) | {"Idempotency-Key": key}
        return await self._send("POST", "/v1/refunds", data=form, headers=headers)

    async def _get(self, collection: str, name: str, account: str | None) -> Record:
        return self._read(await self._ask(f"{collection}/{segment(name)}", account), account)

    async def _ask(self, path: str, account: str | None, query: Record | None = None) -> Reply:
        return await self._send("GET", f"/v1/{path}", params=query, headers=self._headers(account))

    def _headers(self, account: str | None) -> dict[str, str]:
        headers = {"Authorization": self._authorization, "Stripe-Version": API_VERSION}
        # Escaped, so that an id which is none of Stripe's is refused there like any other.
        return headers | {"Stripe-Account": segment(account)} if account else headers

    def _read(self, reply: Reply, account: str | None) -> Record:
        if not reply.ok:
            raise self._error(reply, CannotLookUp, account)
        return reply.body

    def _error(
        self, reply: Reply, refusal: type[ProviderError], account: str | None
    ) -> ProviderError:
        error = _error_of(reply)
        code, message = details = (error.get("code"), error.get("message"))
        should_retry = reply.headers.get("stripe-should-retry")
        if account and code == "account_invalid":
            # One connected account must not pause the platform.
            return refusal(self._answered(reply, code, f"the API key has no access to {account}"))
        if reply.status in (401, 403):
            # The message quotes part of the key.
            return self._fault(reply, code, "it does not accept the API key for refunds")
        if _TEST_KEY_FOR_LIVE_PAYMENT in str(message) or (
            self._needs_live_key and code in ("resource_missing", "livemode_mismatch")
        ):
            return BadSetup(self._answered(reply, code, "a test key cannot refund live payments"))
        if code in _ACCOUNT_FAULTS:
            return BadSetup(self._answered(reply, *details))
        if error.get("type") == "idempotency_error":
            # The key has been used, perhaps with success.
            return OutcomeUnknown(self._answered(reply, *details))
        refuses = reply.status in (400, 402) or (reply.status == 404 and code)
        if error and refuses and should_retry != "true":
            return refusal(self._answered(reply, *details))
        fault = self._fault(reply, *details)
        fault.passing = fault.passing and should_retry != "false"
        return fault


def _form(request: RefundRequest) -> dict[str, str]:
    step, options = 10 if UNITS.digits(request.currency) == 3 else 1, request.options
    form = _payment(request.payment_reference) | {
        "amount": str(UNITS.encode(request.amount_minor, request.currency, step)),
        "metadata[refund_id]": request.refund_id,
        # Never `fraudulent`, which would put the card on the account's block list.
        "reason": "duplicate" if request.reason == "duplicate" else "requested_by_customer",
    }
    for flag in ("reverse_transfer", "refund_application_fee"):
        if (given := getattr(options, flag)) is not None:
            form[flag] = "true" if given else "false"
    if options.instructions_email:
        form[_EMAIL] = options.instructions_email
    return form


def _payment(reference: str) -> dict[str, str]:
    return {"charge" if reference.startswith(("ch_", "py_")) else "payment_intent": reference}


def _error_of(reply: Reply) -> Record:
    error = reply.body.get("error")
    return error if isinstance(error, dict) else {}


def _asks_for_email(reply: Reply) -> bool:
    error = _error_of(reply)
    is_invalid = reply.status == 400 and error.get("type") == "invalid_request_error"
    return is_invalid and _EMAIL in f"{error.get('param')} {error.get('message')}"
