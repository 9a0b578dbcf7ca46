"""The vendors' own JSON in a file: an object, an event or a list reply, known by its content."""

from collections.abc import Callable, Iterator
from typing import Any, TypeGuard

from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused

from . import chargebee_mapping, stripe_invoices, stripe_mapping
from .interface import INVOICE, EntityScope, Reading
from .mapping import Record, message

# In the order in which the books need them.
_CHARGEBEE_KINDS = (INVOICE, "transaction", "credit_note", "dispute")
_STRIPE_KINDS = (
    *(INVOICE, "invoice_payment", "tax_rate"),
    *("refund", "charge", "credit_note", "dispute"),
)


def messages_in(item: Incoming, entity: Callable[[], str | None]) -> Iterator[Incoming]:
    """What is no vendor's is passed on as it is."""
    try:
        payload = jsontext.read_untrusted(item.raw)
        jsontext.check_storable(payload)
    except Refused:
        payload = None
    told = (
        _is_record(payload)
        and not _is_ours(payload)
        and read_payload(payload, EntityScope.of(entity()))
    )
    if not told:
        yield item
        return
    system, readings = told
    for reading in readings:
        for fact in reading.facts:
            yield Incoming(message(system, fact), item.origin)
        if cause := reading.fault or (_is_unfinished(reading) and "it is not finalized"):
            fault = f"the {system} {reading.ref.kind} {reading.ref.id[:255]} is not read: {cause}"
            # In a list or a run of events, a draft is only to be expected.
            if reading.fault or payload.get("object") == INVOICE:
                yield Incoming(item.raw, item.origin, fault)


def _is_unfinished(reading: Reading) -> bool:
    return reading.ref.kind == INVOICE and not reading.facts


def _is_ours(payload: Record) -> bool:
    """A Stripe event has `type` and `data` too, but its data holds an object."""
    data = payload.get("data")
    is_message = "type" in payload and "data" in payload
    return is_message and not (_is_record(data) and _is_record(data.get("object")))


def read_payload(payload: Record, scope: EntityScope) -> tuple[str, list[Reading]] | None:
    """The billing system and what the payload tells, or None if it is no vendor's."""
    if (entries := _chargebee_entries(payload)) is not None:
        found = [(x, e[x]) for x in _CHARGEBEE_KINDS for e in entries if _is_record(e.get(x))]
        transactions = {str(x.get("id")): x for kind, x in found if kind == "transaction"}
        read = chargebee_mapping.read_object
        return chargebee_mapping.SYSTEM, [
            read(kind, _without_pending_payments(x), scope, transactions) for kind, x in found
        ]
    if (records := _stripe_records(payload)) is not None:
        invoices = [x["invoice"] for x in records if _is_whole_invoice(x.get("invoice"))]
        return stripe_invoices.SYSTEM, [
            stripe_mapping.read_object(record, scope, {}) for record in (*invoices, *records)
        ]
    return None


def _without_pending_payments(record: Record) -> Record:
    """No more news follows a file, so a credit would wait for their outcome for ever."""
    if not isinstance(links := record.get("linked_payments"), list):
        return record
    pending = ("in_progress", "needs_attention")
    final = [x for x in links if not (_is_record(x) and x.get("txn_status") in pending)]
    return record | {"linked_payments": final}


def _is_record(value: Any) -> TypeGuard[Record]:
    return isinstance(value, dict)


def _is_whole_invoice(value: Any) -> bool:
    return _is_record(value) and value.get("object") == INVOICE


def _of_every(
    items: list[Any], records_in: Callable[[Record], list[Record] | None]
) -> list[Record] | None:
    """None if an item is not the vendor's, so that the list is refused and none is lost unseen."""
    records: list[Record] = []
    for item in items:
        if (found := records_in(item) if _is_record(item) else None) is None:
            return None
        records += found
    return records


def _chargebee_entries(payload: Record) -> list[Record] | None:
    if {"event_type", "occurred_at"} <= payload.keys() and _is_record(payload.get("content")):
        return [payload["content"]]
    if _is_record(event := payload.get("event")):
        return _chargebee_entries(event)
    if isinstance(items := payload.get("list"), list):
        return _of_every(items, _chargebee_entries)
    if payload.get("object") in _CHARGEBEE_KINDS and "currency_code" in payload:
        return [{payload["object"]: payload}]
    records = (payload.get(kind) for kind in _CHARGEBEE_KINDS)
    return [payload] if any(_is_record(x) and "currency_code" in x for x in records) else None


def _stripe_records(payload: Any) -> list[Record] | None:
    if not _is_record(payload):
        return None
    kind, data = payload.get("object"), payload.get("data")
    if kind in ("list", "search_result") and isinstance(data, list):
        # Stripe lists the newest first.
        return _of_every(data[::-1], _stripe_records)
    if kind == "event" and _is_record(data):
        return _stripe_records(data) or []
    if _is_record(kind):
        return _stripe_records(kind)
    return [payload] if kind in _STRIPE_KINDS else None
