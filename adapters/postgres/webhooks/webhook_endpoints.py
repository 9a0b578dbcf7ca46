"""Webhook endpoints: their health, and what operators do to them."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from ..database import Connection
from ..queue import feed
from .webhook_deliveries import SUBSCRIBED, last_sequence

# Failures in a row after which an endpoint is down. Refusals may be about the events, not about it.
_DOWN_AFTER_OUTAGES = 8
_DOWN_AFTER_REFUSALS = 100
_LONGEST_BETWEEN_PROBES = timedelta(seconds=20)
_SEQUENCES_AT_ONCE = 20_000


async def register(
    connection: Connection, name: str, origin: str, event_types: Sequence[str] | None
) -> None:
    """A new endpoint starts at the end of the feed. A known one keeps its place and its backlog."""
    await connection.execute(
        f"""
        INSERT INTO webhook_endpoints (name, origin, event_types, added_after_place, place)
        VALUES ($1, $2, $3, {feed.END}, {feed.END})
        ON CONFLICT (name) DO UPDATE SET origin = $2, event_types = $3
        """,
        name,
        origin,
        event_types,
    )


async def names(connection: Connection) -> list[str]:
    return [
        row[0] for row in await connection.fetch("SELECT name FROM webhook_endpoints ORDER BY 1")
    ]


async def mark_served(connection: Connection, name: str) -> bool:
    """Show that a worker delivers to it. False if it is not registered."""
    query = "UPDATE webhook_endpoints SET served_at = now() WHERE name = $1"
    return await connection.execute(query, name) != "UPDATE 0"


async def note_success(connection: Connection, name: str) -> None:
    await connection.execute(
        """
        UPDATE webhook_endpoints SET failures = 0, failing_since = NULL, last_error = NULL,
            probe_at = NULL, last_delivered_at = now()
        WHERE name = $1 AND (failures > 0 OR last_delivered_at IS NULL
            OR last_delivered_at < now() - interval '1 second')
        """,
        name,
    )


async def note_failures(
    connection: Connection, name: str, count: int, error: str, *, is_outage: bool, hold: timedelta
) -> bool:
    """Say whether the endpoint is now down. If so, the wait between probes doubles."""
    return bool(
        await connection.fetchval(
            """
            UPDATE webhook_endpoints SET failures = failures + $2, last_error = $3,
                failing_since = coalesce(failing_since, now()),
                held_until = greatest(held_until, CASE WHEN $5::interval > '0' THEN now() + $5 END),
                probe_at = CASE WHEN probe_at IS NOT NULL OR failures + $2 >= $4
                    THEN now() + least($6, greatest('1 second', now() - failing_since)) END
            WHERE name = $1 RETURNING probe_at IS NOT NULL
            """,
            name,
            count,
            error,
            _DOWN_AFTER_OUTAGES if is_outage else _DOWN_AFTER_REFUSALS,
            hold,
            _LONGEST_BETWEEN_PROBES,
        )
    )


async def pause(connection: Connection, name: str, reason: str) -> bool:
    """False if there is no such endpoint."""
    status = await connection.execute(
        """
        UPDATE webhook_endpoints SET paused_at = coalesce(paused_at, now()), pause_reason = $2
        WHERE name = $1
        """,
        name,
        reason,
    )
    return status != "UPDATE 0"


async def resume(connection: Connection, name: str) -> bool:
    """End a pause or a wait, and make all that is pending due. False for no such endpoint."""
    status = await connection.execute(
        """
        UPDATE webhook_endpoints SET paused_at = NULL, pause_reason = NULL, resumed_at = now(),
            probe_at = NULL, held_until = '-infinity', failures = 0, failing_since = NULL,
            last_error = NULL
        WHERE name = $1
        """,
        name,
    )
    await connection.execute(
        """
        UPDATE webhook_deliveries SET due_at = now(), retries = 0
        WHERE endpoint = $1 AND sequence = ANY(ARRAY(
            SELECT sequence FROM webhook_deliveries
            WHERE endpoint = $1 AND state = 'pending' AND due_at > now() AND NOT leased
            FOR UPDATE SKIP LOCKED))
        """,
        name,
    )
    return status != "UPDATE 0"


async def remove(connection: Connection, name: str) -> bool:
    """Forget an endpoint and what it is owed. Its attempts stay until they are pruned."""
    async with connection.transaction():
        status = await connection.execute("DELETE FROM webhook_endpoints WHERE name = $1", name)
        for state in ("pending", "failed"):
            await connection.execute(
                f"DELETE FROM webhook_deliveries WHERE endpoint = $1 AND state = '{state}'", name
            )
    return status != "DELETE 0"


async def sequences_of(connection: Connection, event_ids: Sequence[str]) -> dict[str, int]:
    """Searches from the newest event back, as an index on ids would slow down issuing."""
    found: dict[str, int] = {}
    for first in reversed(await _windows(connection)):
        rows = await connection.fetch(
            "SELECT id, sequence FROM events WHERE sequence BETWEEN $1 AND $2 AND id = ANY($3)",
            first,
            first + _SEQUENCES_AT_ONCE - 1,
            event_ids,
        )
        found |= {row["id"]: row["sequence"] for row in rows}
        if len(found) == len(set(event_ids)):
            break
    return found


async def _windows(connection: Connection) -> Sequence[int]:
    return range(0, await last_sequence(connection) + 1, _SEQUENCES_AT_ONCE)


async def _failed_windows(connection: Connection, name: str) -> Sequence[int]:
    rows = await connection.fetch(
        """
        SELECT DISTINCT sequence - sequence % $2 FROM webhook_deliveries
        WHERE endpoint = $1 AND state = 'failed' ORDER BY 1
        """,
        name,
        _SEQUENCES_AT_ONCE,
    )
    return [row[0] for row in rows]


_REPLAY = f"""
INSERT INTO webhook_deliveries AS delivery (sequence, endpoint)
SELECT sequence, name FROM webhook_endpoints AS endpoint, events
WHERE name = $1 AND sequence BETWEEN $2 AND $3 AND ($4::bigint[] IS NULL OR sequence = ANY($4))
    AND created_at >= coalesce($5::timestamptz, '-infinity')
    AND created_at < coalesce($6::timestamptz, 'infinity')
    AND CASE WHEN $7 THEN (
        SELECT state = 'failed' FROM webhook_deliveries AS known
        WHERE known.sequence = events.sequence AND known.endpoint = name
    ) ELSE {SUBSCRIBED} AND (num_nonnulls($4, $5, $6) > 0
        OR {feed.place_of("events.sequence")} > added_after_place
    ) END
ORDER BY sequence
ON CONFLICT (sequence, endpoint) DO UPDATE
SET state = 'pending', queued_at = now(), due_at = now(), leased = false, retries = 0,
    ended_at = NULL
"""


async def replay(
    connection: Connection,
    name: str,
    *,
    sequences: Sequence[int] | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    failed_only: bool = False,
) -> int:
    """Queue events for an endpoint again, and count them.

    Events chosen by sequence or by time may be from before the endpoint was added.
    """
    if sequences is None:
        firsts = await (_failed_windows(connection, name) if failed_only else _windows(connection))
        spans = [(first, first + _SEQUENCES_AT_ONCE - 1) for first in firsts]
    else:
        spans = [(sequence, sequence) for sequence in set(sequences)]
    count = 0
    for first, last in spans:
        status = await connection.execute(
            _REPLAY, name, first, last, sequences, since, until, failed_only
        )
        count += int(status.split()[-1])
    if count:
        # Whoever replays believes that the endpoint is back, so it is probed at once.
        await connection.execute(
            "UPDATE webhook_endpoints SET probe_at = now() WHERE name = $1 AND probe_at > now()",
            name,
        )
    return count
