"""Removing an erased customer's personal data from every table that can hold it."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from creditnotes.domain.books.personal_data import ERASED, Eraser
from creditnotes.domain.engine.decide import Decision
from creditnotes.domain.messages import EraseCustomer, keys
from creditnotes.domain.values import jsontext

from ..database import PLAN_FENCE, Connection
from ..queue import packing
from ..queue.routing import UNKNOWN_CUSTOMER, owners

_ROWS_AT_ONCE = 200
_KEYS = {
    **dict.fromkeys(("invoice_id", "invoice"), keys.invoice),
    **dict.fromkeys(("credit_note_id", "reverses"), keys.note),
    "payment_id": keys.payment,
    "refund_id": keys.refund,
    "approval_id": keys.approval,
}
# A refused message need not be JSON, so it is searched and not parsed. A billing system's own
# payload has `customer` and `invoice`.
_NAMED = re.compile(rf'"(customer_id|customer|{"|".join(_KEYS)})"\s*:\s*("(?:[^"\\]|\\.)*")')

_NOTES = "ARRAY(SELECT id FROM notes WHERE customer_id = (SELECT id FROM subject))"
_INVOICES = "ARRAY(SELECT id FROM invoices WHERE customer_id = (SELECT id FROM subject))"
_EMAILS = f"note_id = ANY({_NOTES}) AND kind = 'email'"
_OWN = "customer_id = (SELECT id FROM subject)"
_OF_MESSAGES = "position = ANY((SELECT positions FROM subject)::bigint[])"
_EVENTS = f"customer_id = ANY(ARRAY[(SELECT id FROM subject), '']) AND {_OF_MESSAGES}"
_SUBJECT = "subject AS (SELECT $1::text AS id, $2::bigint[] AS positions)"
# So that each event has a row in which it can be written back.
_SPLIT_PAIRS = f"""
WITH {_SUBJECT}, split AS (DELETE FROM event_pairs WHERE {_EVENTS} RETURNING sequence)
INSERT INTO single_events SELECT event.* FROM split, LATERAL (
    SELECT * FROM events WHERE sequence BETWEEN split.sequence AND split.sequence + 1 {PLAN_FENCE}
) AS event"""
_IS_DECIDED = "(SELECT state FROM pending WHERE position = inbox.position) IS NULL"


@dataclass(frozen=True)
class Place:
    """Rows about the customer, and the columns of them that can hold personal data."""

    table: str
    condition: str
    # The values in these are erased one by one.
    documents: tuple[str, ...] = ()
    # These are emptied, at once or when tax documents need no longer be kept.
    emptied: tuple[str, ...] = ()
    emptied_later: tuple[str, ...] = ()
    # These cannot be empty.
    replaced: tuple[str, ...] = ()
    # Of results and events: the SQL for the one document and its line, and the columns it may be
    # packed in. It is written back plain, as the other event of a pack must not keep the data.
    published: str = ""
    packed_in: tuple[str, ...] = ()
    # Where `table` is a view: the table that its rows are changed in, and what finds one there.
    changed_in: str = ""
    address: str = "ctid"


PLACES = (
    Place("customers", "id = (SELECT id FROM subject)", emptied=("stated",)),
    Place("invoices", _OWN, ("details", "lines", "supplied")),
    Place("payments", f"invoice_id = ANY({_INVOICES})", ("outside_refunds",), ("metadata",)),
    Place("notes", _OWN, ("details", "lines", "supplied"), ("comment",), ("memo",)),
    # Without its bank account, a draft would be refunded some other way.
    Place("notes", f"{_OWN} AND (voided OR draft -> 'bank_account' IS NULL)", ("draft",)),
    Place(
        "refunds",
        f"note_id = ANY({_NOTES}) AND status <> 'pending' AND owed = 0",
        emptied=("bank_account",),
    ),
    Place("obligations", _EMAILS, ("payload",), replaced=("last_error",)),
    Place("obligation_attempts", _EMAILS, replaced=("title", "detail")),
    Place("approvals", f"{_OWN} AND status <> 'pending'", emptied=("comment",)),
    Place(
        "inbox",
        f"{_OF_MESSAGES} AND {_IS_DECIDED}",
        emptied=("body",),
        replaced=("refusal_detail",),
    ),
    Place(
        "results",
        _OF_MESSAGES,
        ("body",),
        published=f"{packing.RESULT} AS stored, 0 AS line",
        packed_in=("packed",),
    ),
    Place(
        "events",
        _EVENTS,
        ("plain",),
        published=f"{packing.EVENT} AS stored, line",
        packed_in=("packed", "packed_with"),
        changed_in="single_events",
        address="sequence",
    ),
    Place(
        "console_actions",
        f"""data ->> 'invoice_id' = ANY({_INVOICES}) OR data ->> 'credit_note_id' = ANY({_NOTES})
            OR data ->> 'refund_id' IN (SELECT id FROM refunds WHERE note_id = ANY({_NOTES}))
            OR data ->> 'approval_id' IN (SELECT id FROM approvals WHERE {_OWN})""",
        ("data", "form"),
    ),
)


async def after_batch(
    connection: Connection, decisions: Sequence[Decision], marked: Collection[int]
) -> None:
    """Carry out the batch's erasures, and erase what it has stored about customers erased before.

    `marked` has the positions of messages that may be about those. It must be the batch's last
    step, so that nothing is committed, and so published, with the data in it.
    """
    positions: dict[str, list[int]] = defaultdict(list)
    erased = set()
    for decision in decisions:
        arrival = decision.message.arrival
        if isinstance(decision.message.envelope.data, EraseCustomer) and not decision.verdict:
            erased.add(arrival.customer_id)
        elif arrival.position in marked:
            positions[arrival.customer_id].append(arrival.position)
    if unrouted := positions.pop(UNKNOWN_CUSTOMER, None):
        named = await _by_customer(connection, unrouted)
        query = "SELECT id FROM customers WHERE id = ANY($1) AND erased_at IS NOT NULL"
        for (customer_id,) in await connection.fetch(query, list(named)):
            positions[customer_id] += named[customer_id]
    for customer_id in sorted(erased):
        await erase(connection, customer_id)
    for customer_id in sorted(positions.keys() - erased):
        await _erase(connection, customer_id, positions[customer_id])
    if positions or erased:
        # There may be new documents, whose time has yet to run.
        query = "UPDATE customers SET documents_erased_at = NULL WHERE id = ANY($1)"
        await connection.execute(query, [*positions, *erased])


async def erase(
    connection: Connection, customer_id: str, *, past_retention: bool = False, dry_run: bool = False
) -> dict[str, int]:
    """Within the caller's transaction. Says how many rows of each table change."""
    # Results have no index by customer, as every message would have to pay for it.
    await connection.execute("SET LOCAL statement_timeout = 0")
    rows = await connection.fetch(
        """
        SELECT position, customer_id FROM results WHERE customer_id IN ($1, '')
        UNION SELECT position, customer_id FROM events WHERE customer_id = $1
        """,
        customer_id,
    )
    named = await _by_customer(connection, [position for position, owner in rows if not owner])
    positions = [position for position, owner in rows if owner] + named[customer_id]
    return await _erase(connection, customer_id, positions, past_retention, dry_run)


async def erase_old_documents(connection: Connection, before: datetime) -> int:
    """For each erased customer whose last document is older than `before`. Says how many."""
    count = 0
    while True:
        async with connection.transaction():
            customer_id = await connection.fetchval(
                """
                UPDATE customers SET documents_erased_at = clock() WHERE id = (
                    SELECT id FROM customers AS erased
                    WHERE erased_at IS NOT NULL AND documents_erased_at IS NULL AND $1 >= greatest(
                        (SELECT max(issued_at) FROM invoices WHERE customer_id = erased.id),
                        (SELECT max(coalesce(issued_at, created_at)) FROM notes
                            WHERE customer_id = erased.id),
                        '-infinity')
                    ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
                RETURNING id
                """,
                before,
            )
            if customer_id is None:
                return count
            await erase(connection, customer_id, past_retention=True)
        count += 1


async def is_erased(connection: Connection, customer_id: str) -> bool:
    query = "SELECT erased_at IS NOT NULL FROM customers WHERE id = $1"
    return bool(await connection.fetchval(query, customer_id))


async def _by_customer(connection: Connection, positions: list[int]) -> dict[str, list[int]]:
    """Whom these messages name, though they were refused before they were routed to anyone."""
    found: dict[str, list[int]] = defaultdict(list)
    by_key: dict[str, list[int]] = defaultdict(list)
    query = "SELECT position, body FROM inbox WHERE position = ANY($1) AND body IS NOT NULL"
    async for position, body in connection.cursor(query, positions):
        for field, quoted in _NAMED.findall(body.decode(errors="replace")):
            with suppress(ValueError):
                if jsontext.is_storable(name := json.loads(quoted)):
                    (by_key[_KEYS[field](name)] if field in _KEYS else found[name]).append(position)
    for key, customer_id in (await owners(connection, by_key)).items():
        found[customer_id] += by_key[key]
    return found


async def _erase(
    connection: Connection,
    customer_id: str,
    positions: list[int],
    past_retention: bool = False,
    dry_run: bool = False,
) -> dict[str, int]:
    counts: Counter[str] = Counter()
    if not dry_run:
        await connection.execute(_SPLIT_PAIRS, customer_id, positions)
    for place in PLACES:
        table = place.table if dry_run else place.changed_in or place.table
        eraser = Eraser(past_retention, bool(place.published))
        emptied = (*place.emptied, *(place.emptied_later if past_retention else ()))
        # Only whether the others hold anything is read.
        read = [
            *([place.published] if place.published else (f"{x}::text" for x in place.documents)),
            *(f"{x} IS NOT NULL" for x in emptied),
            *(f"{x} <> '{ERASED}'" for x in place.replaced),
        ]
        rows = await connection.cursor(
            f"""WITH {_SUBJECT}
            SELECT {place.address}, {", ".join(read)} FROM {table} AS {place.table}
            WHERE {place.condition}
            {"" if dry_run else f"FOR UPDATE OF {place.table}"}""",
            customer_id,
            positions,
        )
        changes = [
            *(f"{name} = ${n}" for n, name in enumerate(place.documents, 2)),
            *(f"{name} = NULL" for name in (*emptied, *place.packed_in)),
            *(f"{x} = CASE WHEN {x} IS NOT NULL THEN '{ERASED}' END" for x in place.replaced),
        ]
        update = f"UPDATE {table} SET {', '.join(changes)} WHERE {place.address} = $1"
        while fetched := await rows.fetch(_ROWS_AT_ONCE):
            found = _unpacked(fetched) if place.published else fetched
            changed = [_changed(row, len(place.documents), eraser) for row in found]
            counts[place.table] += len(changed) - changed.count(None)
            if place.published:
                pairs = zip(changed, found, fetched, strict=True)
                changed = [
                    x or (row if packing.is_packed(was[1]) else None) for x, row, was in pairs
                ]
            if any(changed) and not dry_run:
                await connection.executemany(update, filter(None, changed))
    return dict(+counts)


def _unpacked(rows: list[Any]) -> list[Any]:
    texts = packing.unpack_all([row["stored"] for row in rows], [row["line"] for row in rows])
    return [(row[0], text.decode()) for row, text in zip(rows, texts, strict=True)]


def _changed(row: Any, documents: int, eraser: Eraser) -> tuple[Any, ...] | None:
    """The row's address and its documents once erased, or None if it holds nothing to erase."""
    address, *values = row
    before = [text and jsontext.loads(text) for text in values[:documents]]
    after = [eraser.erased(document) for document in before]
    if after == before and not any(values[documents:]):
        return None
    return address, *(None if x is None else jsontext.dumps(x) for x in after)
