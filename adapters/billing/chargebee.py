"""Chargebee, through its API v2."""

import base64
import hmac
import json
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from datetime import datetime

from ..providers import BadCallback, BadSetup, Declined
from ..providers.api import Endpoint, json_object, segment
from . import chargebee_writes
from .chargebee_mapping import changed_by, credit_spent, read_object, transactions_named
from .client import Client, Missing, Query
from .copies import Copy, Wanted, Write
from .interface import INVOICE, Connector, EntityScope, Page, Reading, Ref
from .mapping import Record, moment

_KINDS = (INVOICE, "credit_note", "transaction", "dispute")
_PAGE = 100
_LINE_LISTS = ("line_items", "line_item_taxes")
# Disputes have no events, and cannot be listed by when they changed.
_DISPUTE_SECONDS = 180 * 86_400


class Chargebee(Connector):
    def __init__(
        self,
        endpoint: Endpoint,
        api_key: str,
        webhook_logins: Sequence[str],
        scope: EntityScope,
        reason_code: str | None = None,
    ) -> None:
        """Each of `webhook_logins` is `user:password`. Without a `reason_code` it only reads."""
        self.writes_back, self._reason_code = bool(reason_code), reason_code or ""
        authorization = _basic(f"{api_key}:")
        secrets = [api_key, authorization]
        self.client = Client("Chargebee", endpoint, {"Authorization": authorization}, secrets)
        self.rate_limit = endpoint.rate_limit
        self._logins = [_basic(login).encode() for login in webhook_logins]
        self._scope = scope

    def read_webhook(self, headers: Mapping[str, str], body: bytes) -> list[Ref]:
        if not self._logins:
            raise BadCallback("chargebee_webhook_login is not set")
        given = headers.get("authorization", "").encode(errors="replace")
        if not any(hmac.compare_digest(given, login) for login in self._logins):
            raise BadCallback("the user and password do not match")
        return changed_by(json_object(body))

    async def fetch(self, ref: Ref) -> Reading:
        # Only a list shows what has been deleted.
        found = [x async for x in self.listed(ref.kind, {"id[is]": ref.id})]
        if not found:
            raise Missing(f"Chargebee has no {ref.kind} {ref.id!r}")
        records = [(ref.kind, found[0])]
        if ref.kind == INVOICE:
            notes = [
                x async for x in self.listed("credit_note", {"reference_invoice_id[is]": ref.id})
            ]
            # A void note makes room for the ones after it.
            notes.sort(key=lambda x: (x.get("status") != "voided", x.get("date", 0)))
            records += (("credit_note", note) for note in notes)
        transactions = await self._transactions(record for _, record in records)
        refunds = (x for x in transactions.values() if ref.kind == INVOICE)
        records[1:1] = (("transaction", x) for x in refunds if x.get("type") == "refund")
        reading, *parts = [await self._read(*record, transactions) for record in records]
        if ref.kind == INVOICE and reading.facts and not found[0].get("applied_credits"):
            reading.facts.append(credit_spent(found[0], self._scope))
        for part in parts:
            reading.add(part)
        return reading

    async def history(self, since: datetime | None, cursor: str | None) -> Page:
        kind, _, offset = (cursor or INVOICE).partition(" ")
        query: dict[str, str | int] = {"offset": offset} if offset else {}
        if since:
            changed = "created_at" if kind == "dispute" else "updated_at"
            query[f"{changed}[after]"] = int(since.timestamp()) - 1
        if kind != "dispute":
            # A date stays as it is, so nothing moves between pages while they are read.
            query["sort_by[asc]"] = "date"
        if kind == "transaction":
            query["type[is]"] = "refund"
        records, following = await self._page(kind, query)
        transactions = await self._transactions(records)
        readings = [await self._read(kind, record, transactions) for record in records]
        if following:
            return Page(readings, f"{kind} {following}")
        later = _KINDS[_KINDS.index(kind) + 1 :]
        return Page(readings, later[0] if later else None)

    async def changes(self, since: datetime) -> AsyncIterator[tuple[Ref, datetime]]:
        after = int(since.timestamp()) - 1
        for kind in (INVOICE, "credit_note"):
            async for record in self.listed(kind, {"updated_at[after]": after}):
                for ref in changed_by({"content": {kind: record}}):
                    yield ref, moment(record["updated_at"])
        async for dispute in self.listed(
            "dispute", {"created_at[after]": after - _DISPUTE_SECONDS}
        ):
            if (changed_at := dispute.get("updated_at") or dispute["created_at"]) > after:
                yield Ref("dispute", dispute["id"]), moment(changed_at)

    def id_there(self, our_id: str) -> str:
        return our_id.removeprefix(self._scope.prefix)

    async def copy_of(self, wanted: Wanted) -> Copy:
        invoice, notes = None, []
        if wanted.is_theirs:
            notes = [x async for x in self.listed("credit_note", {"id[is]": wanted.number})]
        elif wanted.invoice_id:
            invoice = (await self.client.get(f"/invoices/{segment(wanted.invoice_id)}"))[INVOICE]
            whose = {"reference_invoice_id[is]": wanted.invoice_id}
            notes = [x async for x in self.listed("credit_note", whose)]
        there = chargebee_writes.AtChargebee(invoice, notes)
        return chargebee_writes.compare(wanted, there, self._reason_code)

    async def write(self, write: Write, key: str) -> None:
        headers = {"chargebee-idempotency-key": key, "chargebee-event-email": "all-disabled"}
        try:
            await self.client.post(write.path, write.form, headers)
        except Declined:
            # The amount due matters more than the lines. The id is the same, so only one can stand.
            if not (bare := chargebee_writes.by_total(write)):
                raise
            await self.write(bare, f"{key}-total")

    async def check_credentials(self) -> str:
        for kind in _KINDS[:3]:
            if "list" not in await self.client.get(f"/{kind}s", {"limit": 1}):
                raise BadSetup("Chargebee gave no list; check the site")
        return "Chargebee lets the API key read invoices, notes and transactions"

    async def aclose(self) -> None:
        await self.client.aclose()

    async def listed(self, kind: str, query: Query) -> AsyncIterator[Record]:
        while True:
            records, offset = await self._page(kind, query)
            for record in records:
                yield record
            if not offset:
                return
            query = {**query, "offset": offset}

    async def _page(self, kind: str, query: Query) -> tuple[list[Record], str | None]:
        deleted = {} if kind == "dispute" else {"include_deleted": "true"}
        try:
            page = await self.client.get(f"/{kind}s", {**query, **deleted, "limit": _PAGE})
        except Declined:
            if kind != "dispute":
                raise
            # Not every site has them.
            return [], None
        return [entry[kind] for entry in page["list"]], page.get("next_offset")

    async def _transactions(self, records: Iterable[Record]) -> dict[str, Record]:
        """Those that the records name, with the payments of refunds and the refunds of payments."""
        found: dict[str, Record] = {}
        asked: set[str] = set()
        for _ in range(2):
            names = sorted({x for record in records for x in transactions_named(record)} - asked)
            asked.update(names)
            for start in range(0, len(names), _PAGE):
                query = {"id[in]": json.dumps(names[start : start + _PAGE])}
                found |= {x["id"]: x async for x in self.listed("transaction", query)}
            records = list(found.values())
        return found

    async def _read(self, kind: str, record: Record, transactions: dict[str, Record]) -> Reading:
        while kind == INVOICE and (offset := record.pop("line_items_next_offset", None)):
            query: Query = {"line_items_offset": offset, "line_items_limit": 300}
            more = (await self.client.get(f"/invoices/{segment(record['id'])}", query))[INVOICE]
            record |= {name: [*record.get(name, ()), *more.get(name, ())] for name in _LINE_LISTS}
            record["line_items_next_offset"] = more.get("line_items_next_offset")
        return read_object(kind, record, self._scope, transactions)


def _basic(login: str) -> str:
    return f"Basic {base64.b64encode(login.encode()).decode()}"
