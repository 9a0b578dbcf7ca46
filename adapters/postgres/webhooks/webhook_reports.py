"""Reading back how webhook endpoints and their deliveries stand."""

from typing import Literal

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Time

from ..database import PLAN_FENCE, Connection
from ..queue import feed
from ..rows import shaped
from .webhook_deliveries import SUBSCRIBED

# Past this many events that are not queued yet, the rest are counted without the filter.
_FILTERED_AT_MOST = 10_000
# An endpoint is `failing` from this many failures in a row.
_FAILING_AFTER = 3

_ENDPOINTS = f"""
SELECT name, origin, event_types,
    CASE WHEN paused_at IS NOT NULL THEN 'paused'
        WHEN queued.count + unqueued.count > 0
            AND coalesce(served_at, added_at) < now() - interval '45 seconds' THEN 'unserved'
        WHEN probe_at IS NOT NULL OR failures >= {_FAILING_AFTER} THEN 'failing'
        ELSE 'active' END AS state,
    queued.count + unqueued.count + greatest({feed.END} - place - {_FILTERED_AT_MOST}, 0)
        AS pending,
    least(queued.oldest, unqueued.oldest) AS oldest_pending_at,
    coalesce(greatest(extract(epoch FROM now() - least(queued.oldest, unqueued.oldest)), 0), 0
        )::bigint AS oldest_pending_seconds,
    failed.count AS failed, failed.oldest AS oldest_failed_at,
    failures, failing_since, last_error, last_delivered_at, paused_at, pause_reason,
    added_at, served_at
FROM webhook_endpoints AS endpoint, LATERAL (
    SELECT count(*), min(queued_at) AS oldest FROM webhook_deliveries AS delivery
    WHERE delivery.endpoint = name AND state = 'pending'
) AS queued, LATERAL (
    SELECT count(*), min(ended_at) AS oldest FROM webhook_deliveries AS delivery
    WHERE delivery.endpoint = name AND state = 'failed'
) AS failed, LATERAL (
    SELECT count(*), min(created_at) AS oldest
    FROM {feed.between("endpoint.place", f"endpoint.place + {_FILTERED_AT_MOST}")} AS feed,
    LATERAL (
        SELECT created_at FROM events WHERE sequence = feed.sequence AND {SUBSCRIBED}
            AND (SELECT state FROM webhook_deliveries AS delivery
                WHERE delivery.sequence = feed.sequence AND delivery.endpoint = name) IS NULL
        {PLAN_FENCE}
    ) AS event
) AS unqueued
ORDER BY name
"""


class EndpointReport(TypedDict):
    name: str
    origin: str
    event_types: list[str] | None
    state: Literal["active", "failing", "paused", "unserved"]
    pending: int
    oldest_pending_at: Time | None
    oldest_pending_seconds: int
    failed: int
    oldest_failed_at: Time | None
    failures: int
    failing_since: Time | None
    last_error: str | None
    last_delivered_at: Time | None
    paused_at: Time | None
    pause_reason: str | None
    added_at: Time
    served_at: Time | None


class AttemptReport(TypedDict):
    number: int
    started_at: Time
    duration_ms: int | None
    status_code: int | None
    error: str | None


class DeliveryReport(TypedDict):
    event_id: str
    event_type: str
    sequence: int
    note_id: str | None
    endpoint: str
    state: Literal["pending", "delivered", "failed"]
    queued_at: Time
    next_attempt_at: Time | None
    ended_at: Time | None
    last_error: str | None
    attempts: list[AttemptReport]


async def endpoints(connection: Connection) -> list[EndpointReport]:
    """Each endpoint with its backlog."""
    return [shaped(EndpointReport, row) for row in await connection.fetch(_ENDPOINTS)]


async def deliveries_of_events(
    connection: Connection, sequences: list[int]
) -> list[DeliveryReport]:
    """With their attempts. Those of a paused endpoint show as pending before they are queued."""
    rows = await connection.fetch(
        f"""
        SELECT events.id AS event_id, events.type AS event_type, events.sequence, note_id,
            name AS endpoint, coalesce(state, 'pending') AS state,
            coalesce(queued_at, created_at) AS queued_at,
            CASE WHEN state = 'pending' AND paused_at IS NULL AND NOT leased
                THEN greatest(due_at, open_at) END AS next_attempt_at,
            ended_at, delivery.last_error
        FROM events CROSS JOIN webhook_endpoints AS endpoint LEFT JOIN LATERAL (
            SELECT * FROM webhook_deliveries AS known
            WHERE known.sequence = events.sequence AND known.endpoint = name {PLAN_FENCE}
        ) AS delivery ON true
        WHERE events.sequence = ANY($1) AND (state IS NOT NULL OR {SUBSCRIBED} AND coalesce(
            {feed.place_of("events.sequence")} > endpoint.place, true))
        ORDER BY events.sequence, name
        """,
        sequences,
    )
    views = {
        (row["sequence"], row["endpoint"]): shaped(DeliveryReport, row, attempts=[]) for row in rows
    }
    attempts = await connection.fetch(
        """
        SELECT sequence, endpoint, number, started_at, duration_ms, status_code, error
        FROM webhook_attempts WHERE sequence = ANY($1) ORDER BY id
        """,
        sequences,
    )
    for attempt in attempts:
        if view := views.get((attempt["sequence"], attempt["endpoint"])):
            view["attempts"].append(shaped(AttemptReport, attempt))
    return list(views.values())


async def undelivered(connection: Connection, name: str, limit: int) -> list[DeliveryReport]:
    """An endpoint's oldest deliveries that were given up, then those that are next in turn."""
    sequences = await connection.fetchval(
        """
        SELECT ARRAY(
            (SELECT sequence FROM webhook_deliveries WHERE endpoint = $1 AND state = 'failed'
                ORDER BY sequence LIMIT $2)
            UNION ALL
            (SELECT sequence FROM webhook_deliveries WHERE endpoint = $1 AND state = 'pending'
                ORDER BY due_at, sequence LIMIT $2)
            LIMIT $2)
        """,
        name,
        limit,
    )
    return [x for x in await deliveries_of_events(connection, sequences) if x["endpoint"] == name]
