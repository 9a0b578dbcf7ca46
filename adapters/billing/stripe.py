"""Stripe Billing. Whatever shape a webhook has, its object is fetched in one that we pin."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime

from ..providers import BadSetup, Declined
from ..providers.api import Endpoint, json_object, segment
from ..providers.signatures import require_stripe_signature
from . import stripe_writes
from .client import Client, Query
from .copies import Copy, Wanted, Write
from .interface import INVOICE, Connector, EntityScope, Page, Reading, Ref
from .mapping import Record, faults_on, moment
from .stripe_invoices import is_final, payment_references
from .stripe_mapping import changed_by, read_object
from .stripe_taxes import rates_lacking

API_VERSION = "2026-12-16.endive"
# Each list that `history` goes through, and what it must expand.
_LISTS = {
    "invoices": ["payments"],
    "credit_notes": ["refunds.refund"],
    "refunds": [],
    "disputes": [],
    "customers": [],
}
_EVENTS = [
    *(f"invoice.{x}" for x in ("finalized", "paid", "voided")),
    "invoice_payment.paid",
    *(f"credit_note.{x}" for x in ("created", "voided")),
    *(f"refund.{x}" for x in ("created", "updated", "failed")),
    *(f"charge.dispute.{x}" for x in ("created", "updated", "closed")),
]
_CLOCKS_DIFFER_SECONDS = 86_400
_MOST_RATES_KEPT = 10_000


class StripeBilling(Connector):
    writes_back = True

    def __init__(
        self, endpoint: Endpoint, api_key: str, webhook_secrets: Sequence[str], scope: EntityScope
    ) -> None:
        headers = {"Authorization": f"Bearer {api_key}", "Stripe-Version": API_VERSION}
        self.client = Client("Stripe", endpoint, headers, [api_key])
        self.rate_limit = endpoint.rate_limit
        self._webhook_secrets = webhook_secrets
        self._scope = scope
        # A rate's percentage never changes.
        self._rates: dict[str, Record] = {}

    def read_webhook(self, headers: Mapping[str, str], body: bytes) -> list[Ref]:
        require_stripe_signature(headers, body, self._webhook_secrets)
        # The refund provider takes refunds and disputes from the same webhook.
        return [ref for ref in changed_by(json_object(body)) if ref.kind == INVOICE]

    async def fetch(self, ref: Ref) -> Reading:
        collection = f"{ref.kind}s"
        path = f"/v1/{collection}/{segment(ref.id)}"
        record = await self.client.get(path, _array("expand", _LISTS[collection]))
        reading = await self._read(record)
        if ref.kind != INVOICE or reading.fault or not is_final(record):
            return reading
        for reference in payment_references(record):
            kind = "payment_intent" if reference.startswith("pi_") else "charge"
            async for refund in self.listed("/v1/refunds", {kind: reference}):
                reading.add(await self._read(refund))
        query: Query = {"invoice": ref.id, "expand[0]": "data.refunds.refund"}
        notes = [note async for note in self.listed("/v1/credit_notes", query)]
        # A void note makes room for the ones after it.
        for note in sorted(notes, key=lambda x: (x.get("status") != "void", x.get("created", 0))):
            reading.add(await self._read(note))
        return reading

    async def history(self, since: datetime | None, cursor: str | None) -> Page:
        collection, _, after = (cursor or "invoices").partition(" ")
        query: Query = {
            "limit": 100,
            **_array("expand", [f"data.{name}" for name in _LISTS[collection]]),
            **({"created[gte]": int(since.timestamp())} if since else {}),
            **({"starting_after": after} if after else {}),
        }
        page = await self.client.get(f"/v1/{collection}", query)
        readings = [await self._read(record) for record in page["data"]]
        if page["has_more"]:
            return Page(readings, f"{collection} {page['data'][-1]['id']}")
        later = list(_LISTS)[list(_LISTS).index(collection) + 1 :]
        return Page(readings, later[0] if later else None)

    async def changes(self, since: datetime) -> AsyncIterator[tuple[Ref, datetime]]:
        query: Query = {"created[gte]": int(since.timestamp()), **_array("types", _EVENTS)}
        async for event in self.listed("/v1/events", query):
            for ref in changed_by(event):
                yield ref, moment(event["created"])

    async def copy_of(self, wanted: Wanted) -> Copy:
        invoice, notes, transactions, customer = None, [], [], None
        if wanted.invoice_id and not wanted.is_theirs:
            invoice = await self.client.get(f"/v1/invoices/{segment(wanted.invoice_id)}")
            whose = {"invoice": wanted.invoice_id}
            notes = [note async for note in self.listed(stripe_writes.NOTES, whose)]
        if wanted.has_had_credit:
            since = {"created[gte]": int(wanted.issued_at.timestamp()) - _CLOCKS_DIFFER_SECONDS}
            path = stripe_writes.balance_path(wanted)
            transactions = [entry async for entry in self.listed(path, since)]
            expand = _array("expand", ["invoice_credit_balance"])
            customer = await self.client.get(f"/v1/customers/{segment(wanted.customer_id)}", expand)
        there = stripe_writes.AtStripe(invoice, notes, transactions, customer)
        copy = stripe_writes.compare(wanted, there)
        return copy._replace(
            next_write=copy.next_write and await self._best(copy.next_write, wanted)
        )

    async def write(self, write: Write, key: str) -> None:
        await self.client.post(write.path, write.form, {"Idempotency-Key": key})

    async def _best(self, write: Write, wanted: Wanted) -> Write:
        """By lines, if Stripe's preview of those comes to our total."""
        if lined := stripe_writes.by_lines(write, wanted):
            with suppress(Declined):
                preview = await self.client.get(f"{stripe_writes.NOTES}/preview", lined.form)
                if preview["total"] == write.form["amount"]:
                    return lined
        return write

    async def check_credentials(self) -> str:
        for collection in (*_LISTS, "events"):
            if "data" not in await self.client.get(f"/v1/{collection}", {"limit": 1}):
                raise BadSetup("Stripe gave no list; check the base URL")
        return "Stripe lets the API key read invoices, notes, refunds, disputes and events"

    async def aclose(self) -> None:
        await self.client.aclose()

    async def listed(self, path: str, query: Query) -> AsyncIterator[Record]:
        query = {**query, "limit": 100}
        while True:
            page = await self.client.get(path, query)
            for record in page["data"]:
                yield record
            if not page["has_more"]:
                return
            query["starting_after"] = page["data"][-1]["id"]

    async def _read(self, record: Record) -> Reading:
        """Fetch what the object leaves out, and map it."""
        unread = Reading(Ref(str(record.get("object")), str(record.get("id"))))
        with faults_on(unread, record):
            if record["object"] == "credit_note" or (
                record["object"] == INVOICE and is_final(record)
            ):
                path = f"/v1/{record['object']}s/{segment(record['id'])}/lines"
                await self._complete(record, "lines", path, {})
            if record["object"] == INVOICE and is_final(record):
                whose = {"invoice": record["id"]}
                await self._complete(record, "payments", "/v1/invoice_payments", whose)
                await self._fetch_rates(rates_lacking(record))
            return read_object(record, self._scope, self._rates)
        return unread

    async def _complete(self, record: Record, name: str, path: str, query: Query) -> None:
        if not record.get(name) or record[name]["has_more"]:
            record[name] = {"data": [item async for item in self.listed(path, query)]}

    async def _fetch_rates(self, rate_ids: set[str]) -> None:
        rates = self._rates if len(self._rates) < _MOST_RATES_KEPT else {}
        for rate_id in sorted(rate_ids - rates.keys()):
            rates[rate_id] = await self.client.get(f"/v1/tax_rates/{segment(rate_id)}")
        self._rates = rates


def _array(name: str, values: Sequence[str]) -> dict[str, str]:
    return {f"{name}[{place}]": value for place, value in enumerate(values)}
