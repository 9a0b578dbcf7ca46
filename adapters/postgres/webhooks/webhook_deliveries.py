"""The durable schedule of webhook deliveries, and the record of each attempt.

Each step is one statement, so that a frozen worker holds no lock that another needs.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta

from ..database import PLAN_FENCE, Connection
from ..queue import feed, packing

# Renewed while a request is under way, so its length is what a dead worker costs.
LEASE = timedelta(seconds=10)
_QUEUED_AT_ONCE = 2000
_GIVEN_UP_AT_ONCE = 5000

# For a query that has `endpoint` and `events` in scope.
SUBSCRIBED = "(endpoint.event_types IS NULL OR events.type = ANY(endpoint.event_types))"
_NEXT_DUE = """(
    SELECT min(due_at) FROM webhook_deliveries AS delivery
    WHERE delivery.endpoint = endpoint.name AND state = 'pending')"""


@dataclass(frozen=True, slots=True)
class Delivery:
    """A leased delivery. `attempt` rises each time it is taken."""

    sequence: int
    attempt: int
    attempt_id: int
    retries: int
    event_id: str
    event_type: str
    body: bytes
    traceparent: str | None


@dataclass(frozen=True, slots=True)
class Outcome:
    """It was delivered if there is no `error`. Else it is given up, unless it has `retry_in`."""

    delivery: Delivery
    duration_ms: int
    status_code: int | None
    error: str | None
    retry_in: timedelta | None = None
    # False where the attempt should not use up one of the schedule's waits.
    counts: bool = True


async def with_work(connection: Connection, names: Sequence[str]) -> list[str]:
    rows = await connection.fetch(
        f"""
        SELECT name FROM webhook_endpoints AS endpoint
        WHERE name = ANY($1) AND paused_at IS NULL AND open_at <= now()
            AND (place < {feed.END} OR {_NEXT_DUE} <= now())
        """,
        names,
    )
    return [row["name"] for row in rows]


async def any_due_soon(
    connection: Connection, names: Sequence[str], up_to_sequence: int, within: timedelta
) -> bool:
    """Whether an event up to a sequence is being sent to these endpoints, or will be that soon."""
    return bool(
        await connection.fetchval(
            """
            SELECT EXISTS (
                SELECT FROM webhook_endpoints AS endpoint
                WHERE name = ANY($1) AND paused_at IS NULL AND (
                    EXISTS (
                        SELECT FROM webhook_deliveries AS delivery
                        WHERE delivery.endpoint = name AND state = 'pending' AND sequence <= $2
                            AND due_at <= now() + $4 AND (
                                leased AND due_at > now()
                                OR greatest(due_at, open_at) <= now() + $3)
                    ) OR open_at <= now() + $3 AND (
                        EXISTS (SELECT FROM outbox WHERE event_sequence <= $2) OR EXISTS (
                            SELECT FROM feed_runs AS run WHERE run.place > endpoint.place
                                AND sequence - least(earlier, run.place - endpoint.place - 1) <= $2)
                    )
                )
            )
            """,
            names,
            up_to_sequence,
            within,
            LEASE + within,
        )
    )


async def last_sequence(connection: Connection) -> int:
    sequence: int = await connection.fetchval("SELECT coalesce(max(sequence), 0) FROM events")
    return sequence


async def queue_new_events(connection: Connection, name: str) -> bool:
    """Make deliveries of the feed's next events, and say whether more are left.

    A paused endpoint gets none: its backlog is only its place in the feed.
    """
    return bool(
        await connection.fetchval(
            f"""
            WITH endpoint AS (
                SELECT event_types, place, least(place + $2, {feed.END}) AS up_to
                FROM webhook_endpoints WHERE name = $1 AND paused_at IS NULL AND place < {feed.END}
                FOR UPDATE SKIP LOCKED
            ), queued AS (
                INSERT INTO webhook_deliveries (sequence, endpoint)
                SELECT sequence, $1
                FROM endpoint, LATERAL {feed.between("endpoint.place", "up_to")} AS next
                WHERE endpoint.event_types IS NULL OR (
                    SELECT {SUBSCRIBED} FROM events WHERE sequence = next.sequence)
                ORDER BY sequence ON CONFLICT DO NOTHING
            )
            UPDATE webhook_endpoints SET place = up_to FROM endpoint WHERE name = $1
            RETURNING up_to < {feed.END}
            """,
            name,
            _QUEUED_AT_ONCE,
        )
    )


def _due(order: str, limit: str) -> str:
    return f"""ARRAY(
        SELECT sequence FROM webhook_deliveries
        WHERE endpoint = $1 AND state = 'pending' AND due_at <= now()
        ORDER BY due_at {order}, sequence {order} LIMIT {limit} FOR UPDATE SKIP LOCKED)"""


# Probes take the oldest and the newest by turns, so that a run of events which the endpoint
# always refuses cannot hide that it takes others.
_LEASE_DUE = f"""
WITH open AS (
    SELECT FROM webhook_endpoints
    WHERE name = $1 AND paused_at IS NULL AND open_at <= now() AND probe_at IS NULL
), probe AS (
    UPDATE webhook_endpoints AS endpoint SET probe_at = now() + $3
    WHERE name = $1 AND paused_at IS NULL AND open_at <= now() AND probe_at IS NOT NULL
        AND {_NEXT_DUE} <= now()
    RETURNING failures % 2 AS turn
), leased AS (
    UPDATE webhook_deliveries SET due_at = now() + $3, leased = true, attempts = attempts + 1
    WHERE endpoint = $1 AND sequence = ANY(
        {_due("ASC", "(SELECT count(*) * $2 FROM open)")}
        || {_due("ASC", "(SELECT count(*) FROM probe WHERE turn = 0)")}
        || {_due("DESC", "(SELECT count(*) FROM probe WHERE turn = 1)")})
    RETURNING sequence, attempts, retries
), begun AS (
    INSERT INTO webhook_attempts (sequence, endpoint, number)
    SELECT sequence, $1, attempts FROM leased RETURNING id, sequence
)
SELECT sequence, attempts, begun.id, retries, event.*
FROM leased JOIN begun USING (sequence), LATERAL (
    SELECT id, type, {packing.EVENT} AS stored,
        (SELECT traceparent FROM inbox WHERE position = events.position), line
    FROM events WHERE sequence = leased.sequence {PLAN_FENCE}
) AS event
ORDER BY sequence
"""


async def lease_due(connection: Connection, name: str, limit: int) -> list[Delivery]:
    """Take what is due and record an attempt of each. One that is down yields a single probe."""
    rows = await connection.fetch(_LEASE_DUE, name, limit, LEASE)
    bodies = packing.unpack_all([row["stored"] for row in rows], [row["line"] for row in rows])
    return [
        Delivery(*row[:6], body=body, traceparent=row["traceparent"])  # type: ignore[misc]
        for row, body in zip(rows, bodies, strict=True)
    ]


async def renew(connection: Connection, name: str, deliveries: Collection[Delivery]) -> None:
    """Extend the leases that are still ours. At an endpoint that is down, no probe joins them."""
    status = await connection.execute(
        """
        UPDATE webhook_deliveries SET due_at = now() + $4
        WHERE endpoint = $1 AND sequence = ANY(ARRAY(
            SELECT sequence FROM webhook_deliveries
            WHERE endpoint = $1 AND sequence = ANY($2) AND leased
                AND (sequence, attempts) IN (SELECT * FROM unnest($2::bigint[], $3::integer[]))
            FOR UPDATE SKIP LOCKED))
        """,
        name,
        [x.sequence for x in deliveries],
        [x.attempt for x in deliveries],
        LEASE,
    )
    if status != "UPDATE 0":
        await connection.execute(
            """
            UPDATE webhook_endpoints SET probe_at = now() + $2
            WHERE name = $1 AND probe_at < now() + $2
            """,
            name,
            LEASE,
        )


async def record(connection: Connection, name: str, outcomes: Sequence[Outcome]) -> None:
    """Every attempt is kept, but only a lease's present holder moves its delivery on."""
    rows = [
        (
            x.delivery.sequence,
            x.delivery.attempt,
            x.delivery.attempt_id,
            x.duration_ms,
            x.status_code,
            x.error,
            x.retry_in,
            x.counts and x.error is not None,
        )
        for x in outcomes
    ]
    await connection.execute(
        """
        WITH outcome AS (
            SELECT * FROM unnest($2::bigint[], $3::integer[], $4::bigint[], $5::integer[],
                $6::integer[], $7::text[], $8::interval[], $9::boolean[])
            AS outcome (sequence, attempt, id, duration_ms, status_code, error, retry_in, counts)
        ), ended AS (
            UPDATE webhook_attempts AS attempt
            SET (duration_ms, status_code, error)
                = (outcome.duration_ms, outcome.status_code, outcome.error)
            FROM outcome WHERE attempt.id = ANY($4) AND attempt.id = outcome.id
        )
        UPDATE webhook_deliveries AS delivery SET leased = false, last_error = error,
            state = CASE WHEN error IS NULL THEN 'delivered'
                WHEN retry_in IS NULL THEN 'failed' ELSE 'pending' END,
            retries = retries + counts::integer,
            due_at = now() + coalesce(retry_in, '0'),
            ended_at = CASE WHEN retry_in IS NULL THEN now() END
        FROM outcome
        WHERE endpoint = $1 AND delivery.sequence = ANY($2)
            AND delivery.sequence = outcome.sequence AND attempts = attempt AND leased
        """,
        name,
        *zip(*rows, strict=True),
    )


async def give_up_overdue(connection: Connection, name: str, window: timedelta) -> int:
    """Fail deliveries whose time has run out while their endpoint was down."""
    query = "SELECT failing_since < now() - $2::interval FROM webhook_endpoints WHERE name = $1"
    if not await connection.fetchval(query, name, window):
        return 0
    status = await connection.execute(
        f"""
        UPDATE webhook_deliveries AS delivery SET state = 'failed', leased = false,
            ended_at = now(), last_error = 'the endpoint stayed down: ' || endpoint.last_error
        FROM webhook_endpoints AS endpoint
        WHERE name = $1 AND probe_at IS NOT NULL AND paused_at IS NULL AND delivery.endpoint = $1
            AND greatest(queued_at, resumed_at, failing_since) < now() - $2::interval
            AND sequence = ANY({_due("ASC", "$3")})
        """,
        name,
        window,
        _GIVEN_UP_AT_ONCE,
    )
    return int(status.split()[-1])
