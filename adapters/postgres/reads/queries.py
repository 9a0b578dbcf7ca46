"""Looking up the books for people: lists of notes, single records, and who asked for what."""

import base64
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.views import full_invoice_view, note_view
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused

from ..books.loading import invoices_where, notes_where
from ..books.note_rules import IS_WAITING, MOVED_ON, MOVED_TO, REFUND_STATUS
from ..database import PLAN_FENCE, Connection, Pool
from ..queue import feed, packing
from ..queue.inbox import ValidatedMessage
from ..rows import shaped
from .reports import results_at

_FEED_BYTES = 4 * 1024 * 1024
# Spelt as in the index `notes_dated`.
_DATE = "coalesce(issued_at, created_at)"
_ORDER = f"ORDER BY {_DATE} DESC, position DESC, id DESC"
_IN_GIVEN_ORDER = "id = ANY($2) ORDER BY array_position($2, id)"
_NAMED = {
    "invoice_id": "SELECT id FROM invoices WHERE id = $1",
    "refund_id": "SELECT id FROM refunds WHERE id = $1",
    "credit_note_id": """
        SELECT id FROM notes
        WHERE id = $1 OR (number = $1 AND NOT EXISTS (SELECT FROM notes WHERE id = $1))
    """,
}


@dataclass(frozen=True)
class NoteFilter:
    customer_id: str | None = None
    invoice_id: str | None = None
    number: str | None = None
    status: str | None = None
    reason: str | None = None
    refund_status: str | None = None
    entity: str | None = None
    kind: str | None = None
    # On the time of issue, or a draft's of creation. The start is included and the end is not.
    since: datetime | None = None
    before: datetime | None = None


async def list_notes(
    connection: Connection, wanted: NoteFilter, *, cursor: str | None = None, limit: int = 50
) -> shapes.NotePage:
    """Newest first. Call it in a `snapshot`. Raises `Refused` for a cursor that is not ours."""
    values: list[object] = []

    def bound(value: object) -> str:
        values.append(value)
        # `notes_where` keeps $1 for itself.
        return f"${len(values) + 1}"

    conditions = [
        f"{column} = {bound(value)}"
        for column in ("customer_id", "invoice_id", "number", "reason", "entity", "kind")
        if (value := getattr(wanted, column)) is not None
    ]
    if wanted.status == "issued":
        conditions.append(f"NOT {MOVED_ON}")
    elif wanted.status in ("draft", "pending_approval"):
        is_waiting = bound(wanted.status == "pending_approval")
        conditions.append(f"{MOVED_ON} AND {MOVED_TO} = 'draft' AND {IS_WAITING} = {is_waiting}")
    elif wanted.status:
        conditions.append(f"{MOVED_ON} AND {MOVED_TO} = {bound(wanted.status)}")
    if wanted.refund_status:
        status = bound(wanted.refund_status)
        conditions.append(f"id IN (SELECT note_id FROM refunds WHERE status = {status})")
        conditions.append(f"{REFUND_STATUS} = {status}")
    if wanted.since:
        conditions.append(f"{_DATE} >= {bound(wanted.since)}")
    if wanted.before:
        conditions.append(f"{_DATE} < {bound(wanted.before)}")
    if cursor:
        date, position, note_id = map(bound, _read_cursor(cursor))
        conditions.append(f"({_DATE}, position) <= ({date}, {position})")
        conditions.append(f"({_DATE}, position, id) < ({date}, {position}, {note_id})")
    # The best index depends on the values, so no plan is reused.
    await connection.execute("SET LOCAL plan_cache_mode = force_custom_plan")
    page = f"SELECT id FROM notes WHERE {' AND '.join(conditions) or 'true'} {_ORDER}"
    condition = f"id = ANY(ARRAY({page} LIMIT {bound(limit + 1)})) {_ORDER}"
    notes = await notes_where(connection, condition, *values)
    has_more, notes = len(notes) > limit, notes[:limit]
    after = _cursor(notes[-1]) if has_more else None
    return {"data": await _shown(connection, notes), "next_cursor": after, "has_more": has_more}


async def load_note(connection: Connection, note_id: str) -> Note | None:
    return next(iter(await notes_where(connection, "id = $2", note_id)), None)


async def load_invoice(connection: Connection, invoice_id: str) -> Invoice | None:
    return next(iter(await invoices_where(connection, "id = $2", invoice_id)), None)


async def load_notes(connection: Connection, ids: Sequence[str]) -> list[Note]:
    return await notes_where(connection, _IN_GIVEN_ORDER, ids)


async def notes_named(
    connection: Connection, ids: Sequence[str], numbers: Sequence[str], entity: str
) -> list[Note]:
    condition = "(id = ANY($2) OR number = ANY($3)) AND entity = $4"
    return await notes_where(connection, condition, ids, numbers, entity)


async def load_invoices(connection: Connection, ids: Sequence[str]) -> list[Invoice]:
    return await invoices_where(connection, _IN_GIVEN_ORDER, ids)


async def newest_invoices(
    connection: Connection, customer_id: str, limit: int, before_id: str = ""
) -> list[Invoice]:
    newest = f"""id = ANY(ARRAY(
        SELECT id FROM invoices WHERE customer_id = $2 AND ($3 = ''
            OR (position, id) < (SELECT position, id FROM invoices WHERE id = $3))
        ORDER BY position DESC, id DESC LIMIT {limit:d})) ORDER BY position DESC, id DESC"""
    return await invoices_where(connection, newest, customer_id, before_id)


async def invoice_named(connection: Connection, customer_id: str, name: str) -> str | None:
    """The id of the customer's one invoice that has `name` as its number or its id."""
    rows = await connection.fetch(
        "SELECT id FROM invoices WHERE customer_id = $1 AND (id = $2 OR lower(number) = lower($2))",
        customer_id,
        name,
    )
    return rows[0]["id"] if len(rows) == 1 else None


async def debit_notes_of(connection: Connection, note_id: str) -> list[Note]:
    return await notes_where(
        connection, "reverses = $2 AND draft IS NULL ORDER BY position", note_id
    )


async def ids_named(pool: Pool, field: str, name: str) -> list[str]:
    """The ids that a message's field could mean by `name`. Entities can share a note's number."""
    return [row["id"] for row in await pool.fetch(_NAMED[field], name)]


async def find_note(connection: Connection, note_id: str) -> shapes.CreditNote | None:
    """The note, with who asked for it and its `history`."""
    if not (note := await load_note(connection, note_id)):
        return None
    (view,) = await _shown(connection, [note])
    return {**view, "history": await history_of(connection, note)}


async def find_invoice(connection: Connection, invoice_id: str) -> shapes.Invoice | None:
    """The invoice, with its payments and what is left to credit on each line."""
    invoice = await load_invoice(connection, invoice_id)
    return full_invoice_view(invoice) if invoice else None


async def is_customer(connection: Connection, customer_id: str) -> bool:
    return bool(
        await connection.fetchval(
            "SELECT EXISTS (SELECT FROM invoices WHERE customer_id = $1)"
            " OR EXISTS (SELECT FROM notes WHERE customer_id = $1)",
            customer_id,
        )
    )


async def find_result(connection: Connection, key: uuid.UUID) -> shapes.Result | None:
    position = await connection.fetchval("SELECT position FROM inbox WHERE key = $1", key)
    return None if position is None else (await results_at(connection, [position]))[position][1]


async def positions_of(
    connection: Connection, messages: Sequence[ValidatedMessage]
) -> list[int] | None:
    """Where these messages are in the inbox, if every one of them is."""
    rows = await connection.fetch(
        "SELECT key, fingerprint, position FROM inbox WHERE key = ANY($1)",
        [message.key for message in messages],
    )
    stored = {(row["key"], row["fingerprint"]): row["position"] for row in rows}
    wanted = [(message.key, message.envelope.fingerprint) for message in messages]
    return [stored[x] for x in wanted] if stored.keys() >= set(wanted) else None


async def history_of(connection: Connection, note: Note) -> list[shapes.Step]:
    """Each message that made or changed the note, oldest first, with who sent it."""
    rows = await connection.fetch(
        """
        SELECT type, source, message_id, caller, inlet, assurance,
            coalesce(decided_at, received_at) AS at
        FROM inbox LEFT JOIN results USING (position)
        WHERE position = ANY($2::bigint || ARRAY(
            SELECT position FROM note_steps WHERE note_id = $1))
        ORDER BY at, position
        """,
        note.id,
        note.position,
    )
    return [shaped(shapes.Step, row) for row in rows]


async def events_after(connection: Connection, place: int, limit: int) -> shapes.EventPage:
    """Events in the order of their commit. The cursor stays put when there is none."""
    rows = await connection.fetch(
        f"""
        SELECT place, line, CASE WHEN sum(size) OVER (ORDER BY place) - size < $3
            THEN (SELECT {packing.EVENT} FROM events WHERE sequence = page.sequence) END AS stored
        FROM {feed.between("$1::bigint", "$1 + $2")} AS page, LATERAL (
            SELECT line, coalesce(pg_column_size(plain), 2 * octet_length(packed), 2 * (
                SELECT octet_length(packed) FROM single_events AS first
                WHERE first.sequence = events.packed_with)) AS size
            FROM events WHERE sequence = page.sequence {PLAN_FENCE}
        ) AS event ORDER BY place
        """,
        place,
        limit + 1,
        _FEED_BYTES,
    )
    shown = [row for row in rows[:limit] if row["stored"]]
    events = packing.documents(shown)
    after = str(shown[-1]["place"] if shown else place)
    return {"data": events, "next_cursor": after, "has_more": len(rows) > len(shown)}


async def _shown(connection: Connection, notes: Sequence[Note]) -> list[shapes.ListedNote]:
    rows = await connection.fetch(
        "SELECT position, caller, inlet, assurance FROM inbox WHERE position = ANY($1)",
        [note.position for note in notes],
    )
    senders = {
        position: shapes.Requester(caller=caller, inlet=inlet, assurance=assurance)
        for position, caller, inlet, assurance in rows
    }
    return [{**note_view(note), "requested_by": senders.get(note.position)} for note in notes]


def _cursor(note: Note) -> str:
    text = f"{(note.issued_at or note.created_at).isoformat()} {note.position} {note.id}"
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def _read_cursor(cursor: str) -> tuple[datetime, int, str]:
    try:
        date, position, note_id = base64.urlsafe_b64decode(cursor + "==").decode().split(" ", 2)
        moment = datetime.fromisoformat(date)
        in_range = 0 <= int(position) < 2**63 and 1 < moment.year < 9999
        if in_range and moment.tzinfo and jsontext.is_storable(note_id):
            return moment, int(position), note_id
    except ValueError:
        pass
    raise Refused("invalid_request", "cursor: must be the next_cursor of an earlier page")
