"""PayPal on loopback. See `loopback` for its use."""

import base64
import hmac
import json
import re
import zlib
from datetime import UTC, datetime, timedelta

from tests.adapters.providers import specs
from tests.adapters.providers.loopback import LoopbackProvider, Reply

_STATUSES = {"succeeded": "COMPLETED", "pending": "PENDING", "failed": "FAILED"}
_OUTCOMES = {"won": "RESOLVED_SELLER_FAVOUR", "lost": "RESOLVED_BUYER_FAVOUR"}


class PayPalServer(LoopbackProvider):
    name = "paypal"
    key_header = "paypal-request-id"
    reference = "CAPTURE1"
    webhook_id = "WH1"

    def __init__(self):
        super().__init__()
        self.tokens = []
        self.shows_orders = True
        self.serves_disputes = True
        self.disputes = {}
        # When each refund was made, by its id.
        self.made_at = {}
        self.ahead = timedelta(0)
        # The ids of refunds that only version 1 of the API shows.
        self.of_sales = set()
        # The ids of refunds that Transaction Search does not show yet.
        self.lagging = set()
        self.largest_page = 500
        self.largest_search = 10_000

    def settings(self):
        return {
            "paypal_client_id": "client",
            "paypal_client_secret": "loopback-secret",
            "paypal_base_url": self.url,
            "paypal_webhook_id": self.webhook_id,
        }

    def route(self, request):
        scheme, _, credential = request.headers["authorization"].partition(" ")
        if request.path == ["v1", "oauth2", "token"]:
            assert (scheme, request.body) == ("Basic", b"grant_type=client_credentials")
            known = base64.b64decode(credential) == b"client:loopback-secret"
            if not (known and self.accepts_credentials):
                return Reply(401, {"error": "invalid_client"})
            self.tokens.append(token := f"token-{len(self.requests)}")
            return Reply(200, {"access_token": token, "expires_in": 32400})
        if credential not in self.tokens:
            return self.error(401)
        match request.method, request.path[1:]:
            case "POST", ["payments", "captures", capture, "refund"]:
                return self._create(request, capture)
            case "GET", ["payments", "captures", capture]:
                related = {"related_ids": {"order_id": capture}} if self.shows_orders else {}
                return Reply(200, {"id": capture, "supplementary_data": related})
            case "GET", ["checkout", "orders", order]:
                refunds = [{"id": x.id} for x in self.ledger if x.payment == order]
                return Reply(200, {"purchase_units": [{"payments": {"refunds": refunds}}]})
            case "GET", ["payments", "refund", name] if name in self.of_sales:
                return Reply(200, self.sale_view(self.find(name)))
            case "GET", ["payments", "refunds", name] if name in self.of_sales:
                return self.error(404)
            case "GET", ["payments", "refunds", name] if self.find(name):
                return Reply(200, self.view(self.find(name)))
            case "GET", ["customer", *_] if not self.serves_disputes:
                return Reply(404, b"")
            case "GET", ["customer", "disputes", name] if name in self.disputes:
                return Reply(200, self.disputes[name])
            case "GET", ["customer", "disputes"]:
                return self._list_disputes(request.query)
            case "GET", ["reporting", "transactions"]:
                return self._search(request.query)
            case "POST", ["notifications", "verify-webhook-signature"]:
                return self._verify(request.body)
        return self.error(404)

    def _create(self, request, capture):
        key, body = request.headers[self.key_header], json.loads(request.body)
        assert len(key) <= 38
        assert request.headers["prefer"] == "return=representation"
        specs.check("paypal", "refund_request", body)
        # The schema would let a misspelt field pass.
        assert body.keys() <= {"amount", "custom_id", "invoice_id", "note_to_payer"}
        value, currency = body["amount"]["value"], body["amount"]["currency_code"]
        assert re.fullmatch(r"\d+" if currency in ("JPY", "HUF", "TWD") else r"\d+\.\d+", value)
        if key not in self._keys and any(x.our_id == body["invoice_id"] for x in self.ledger):
            self.refund_requests.append(request)
            return self.error(422, "DUPLICATE_INVOICE_ID")
        return self.create(request, capture, value, currency, body["custom_id"])

    def _search(self, query):
        start, end = (datetime.fromisoformat(query[x]) for x in ("start_date", "end_date"))
        assert timedelta(0) <= end - start <= timedelta(days=31)
        assert query["transaction_type"] == "T1107"
        if start > datetime.now(UTC) - timedelta(hours=2):
            cause = "Data for the given start date is not available."
            return Reply(404, {"name": "INVALID_REQUEST", "message": cause})
        found = [
            {"transaction_id": x.id, "transaction_amount": {"value": f"-{x.amount}"}}
            for x in self.ledger
            if start <= datetime.fromisoformat(self.made_at[x.id]) <= end
            and x.id not in self.lagging
        ]
        if len(found) > self.largest_search:
            return Reply(400, {"name": "RESULTSET_TOO_LARGE"})
        size, page = min(int(query["page_size"]), self.largest_page), int(query["page"])
        details = [{"transaction_info": x} for x in found[(page - 1) * size : page * size]]
        return Reply(200, {"transaction_details": details, "total_pages": -(-len(found) // size)})

    def _list_disputes(self, query):
        assert int(query["page_size"]) <= 50
        size = min(int(query["page_size"]), self.largest_page)
        first = int(query.get("next_page_token", 0))
        items = [
            {"dispute_id": name, "create_time": x.get("create_time", self.now())}
            for name, x in self.disputes.items()
        ]
        more = f"{self.url}/v1/customer/disputes?page_size={size}&next_page_token={first + size}"
        links = [{"rel": "next", "href": more}] * (first + size < len(items))
        return Reply(200, {"items": items[first : first + size], "links": links})

    def _verify(self, raw):
        asked = json.loads(raw)
        specs.check("paypal", "webhooks.verify_webhook_signature", asked)
        event = raw.partition(b'"webhook_event": ')[2].removesuffix(b"}")
        fields = (asked["transmission_id"], asked["transmission_time"], asked["webhook_id"])
        good = asked["transmission_sig"] == _signature(*fields, event)
        return Reply(200, {"verification_status": "SUCCESS" if good else "FAILURE"})

    def error(self, status, issue="CAPTURE_FULLY_REFUNDED"):
        if status == 422:
            return Reply(422, {"name": "UNPROCESSABLE_ENTITY", "details": [{"issue": issue}]})
        return Reply(status, {"name": "RESOURCE_NOT_FOUND" if status == 404 else "ERROR"})

    def add_refund(self, *arguments, **named):
        refund = super().add_refund(*arguments, **named)
        self.made_at[refund.id] = self.now()
        return refund

    def now(self):
        return f"{datetime.now(UTC) + self.ahead:%Y-%m-%dT%H:%M:%SZ}"

    def created(self, refund):
        return Reply(201, self.view(refund))

    def replayed(self, first_reply, refund):
        return Reply(200, self.view(refund))

    def view(self, refund):
        view = {
            "id": refund.id,
            "status": _STATUSES[refund.status],
            "amount": {"value": refund.amount, "currency_code": refund.currency},
            "links": [
                {"rel": "self", "href": f"{self.url}/v2/payments/refunds/{refund.id}"},
                {"rel": "up", "href": f"{self.url}/v2/payments/captures/{refund.payment}"},
            ],
        }
        if refund.id in self.made_at:
            view["create_time"] = self.made_at[refund.id]
        if refund.our_id:
            view["custom_id"] = refund.our_id
        specs.check("paypal", "refund", view)
        return view

    def sale_view(self, refund):
        return {
            "id": refund.id,
            "sale_id": refund.payment,
            "state": _STATUSES[refund.status].lower(),
            "amount": {"total": f"-{refund.amount}", "currency": refund.currency},
            "create_time": self.made_at[refund.id],
            "links": [{"rel": "self", "href": f"{self.url}/v1/payments/refund/{refund.id}"}],
        }

    def units(self, cents):
        return f"{cents // 100}.{cents % 100:02}"

    def callback(self, refund):
        kind = "CAPTURE.REFUNDED"
        if refund.status != "succeeded":
            kind = f"REFUND.{_STATUSES[refund.status]}"
        return self.event(f"PAYMENT.{kind}", self.view(refund))

    def dispute_callback(self, payment, status, cents, **more):
        dispute = {
            "dispute_id": "PP-D-1",
            "status": "OPEN",
            "disputed_transactions": [{"seller_transaction_id": payment}],
            "dispute_amount": {"value": self.units(cents), "currency_code": "USD"},
        }
        if status != "open":
            dispute |= {
                "status": "RESOLVED",
                "dispute_outcome": {"outcome_code": _OUTCOMES[status]},
            }
        dispute |= more
        self.disputes[dispute["dispute_id"]] = dispute
        return self.event("CUSTOMER.DISPUTE.UPDATED", dispute)

    def event(self, kind, resource):
        body = json.dumps(
            {"id": "WH-1", "event_type": kind, "resource": resource}, indent=1
        ).encode()
        name, moment = "db49fb10-1343", "2026-05-07T10:14:00Z"
        headers = {
            "PAYPAL-AUTH-ALGO": "SHA256withRSA",
            "PAYPAL-CERT-URL": f"{self.url}/v1/notifications/certs/CERT-1",
            "PAYPAL-TRANSMISSION-ID": name,
            "PAYPAL-TRANSMISSION-TIME": moment,
            "PAYPAL-TRANSMISSION-SIG": _signature(name, moment, self.webhook_id, body),
        }
        return headers, body


def _signature(name, moment, webhook_id, body):
    """Over the text that PayPal signs. Only this server checks it, so an HMAC stands for RSA."""
    signed = f"{name}|{moment}|{webhook_id}|{zlib.crc32(body)}".encode()
    return "s" + hmac.digest(b"loopback", signed, "sha256").hex()
