"""Results and events: written with the books, and handed to the streams after the commit."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from ...domain import jsontext
from ...domain.views import View
from .database import Connection

_BATCH_ROWS = 1000
_BATCH_BYTES = 4 * 1024 * 1024


class Result(NamedTuple):
    position: int
    customer_id: str
    view: View


class Event(NamedTuple):
    sequence: int
    id: str
    type: str
    customer_id: str
    note_id: str | None
    position: int
    body: str


class Outgoing(NamedTuple):
    id: int
    is_event: bool
    body: str


async def record_results(connection: Connection, results: Sequence[Result], now: datetime) -> bool:
    """Store results, and say whether any is news. A final result is never replaced."""
    if not results:
        return False
    rows = [
        (position, customer_id, view["status"], view["code"], jsontext.dumps(view))
        for position, customer_id, view in results
    ]
    status = await connection.execute(
        """
        WITH written AS (
            INSERT INTO results (position, customer_id, status, code, body, decided_at)
            SELECT *, $6::timestamptz
            FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::json[])
            ON CONFLICT (position) DO UPDATE
            SET (customer_id, status, code, body, decided_at) = (excluded.customer_id,
                excluded.status, excluded.code, excluded.body, excluded.decided_at)
            WHERE results.status = 'waiting' AND results.body::text <> excluded.body::text
            RETURNING position, octet_length(body::text) AS size
        )
        INSERT INTO outbox (result_position, size) SELECT position, size FROM written
        """,
        *zip(*rows, strict=True),
        now,
    )
    return status != "INSERT 0 0"


async def repeat_results(connection: Connection, positions: list[int]) -> bool:
    status = await connection.execute(
        """
        INSERT INTO outbox (result_position, size)
        SELECT position, octet_length(body::text) FROM results WHERE position = ANY($1)
        ORDER BY position
        """,
        positions,
    )
    return status != "INSERT 0 0"


async def record_events(connection: Connection, events: Sequence[Event], now: datetime) -> None:
    if not events:
        return
    await connection.execute(
        """
        WITH written AS (
            INSERT INTO events
                (sequence, id, type, customer_id, note_id, position, body, created_at)
            SELECT *, $9::timestamptz FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[],
                $5::text[], $6::bigint[], $7::text[])
        )
        INSERT INTO outbox (event_sequence, size)
        SELECT * FROM unnest($1::bigint[], $8::integer[]) ORDER BY 1
        """,
        *zip(*events, strict=True),
        [len(event.body) for event in events],
        now,
    )


async def next_outgoing(connection: Connection) -> list[Outgoing]:
    """The oldest rows, with their events placed in the feed. Needs the publisher lock."""
    rows = await connection.fetch(
        f"""
        WITH batch AS (
            SELECT * FROM (
                SELECT *, sum(size) OVER (ORDER BY id) - size AS bytes_before
                FROM (SELECT * FROM outbox ORDER BY id LIMIT {_BATCH_ROWS}) AS oldest
            ) AS sized WHERE bytes_before < {_BATCH_BYTES}
        ), placed AS (
            INSERT INTO feed (place, sequence)
            SELECT (SELECT coalesce(max(place), 0) FROM feed) + row_number() OVER (ORDER BY id),
                event_sequence
            FROM batch
            WHERE event_sequence IS NOT NULL
                AND (SELECT place FROM feed WHERE sequence = event_sequence) IS NULL
        )
        SELECT id, event_sequence IS NOT NULL, coalesce(
            (SELECT body FROM events WHERE sequence = event_sequence),
            (SELECT body::text FROM results WHERE position = result_position)
        )
        FROM batch ORDER BY id
        """
    )
    return [Outgoing(*row) for row in rows]


async def mark_published(connection: Connection, published: Sequence[Outgoing]) -> None:
    await connection.execute("DELETE FROM outbox WHERE id = ANY($1)", [row.id for row in published])


async def has_outgoing(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT true FROM outbox ORDER BY id LIMIT 1"))
