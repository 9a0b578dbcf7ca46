"""The durable schedule of calls to providers, and the record of each attempt."""

from dataclasses import dataclass
from datetime import timedelta

from .database import Connection

LEASE = timedelta(seconds=25)


@dataclass(frozen=True, slots=True)
class Call:
    """A leased refund. `lease` rises each time it is taken, which fences the earlier holder out."""

    refund_id: str
    lease: int
    provider: str
    key: str
    payment_reference: str
    other_method_id: str | None
    amount: int
    currency: str
    entity: str
    note_id: str
    note_number: str
    reason: str


async def lease_due(connection: Connection, limit: int) -> list[Call]:
    rows = await connection.fetch(
        """
        WITH leased AS (
            UPDATE refund_calls SET due_at = now() + $2, lease = lease + 1, leased = true
            WHERE refund_id = ANY(ARRAY(
                SELECT refund_id FROM refund_calls WHERE due_at <= now()
                ORDER BY due_at LIMIT $1 FOR UPDATE SKIP LOCKED))
            RETURNING refund_id, lease
        )
        SELECT refund_id, lease, provider, provider_key, payment_reference,
            CASE WHEN to_other_method THEN payment_method_id END, amount, refunds.currency,
            entity, note_id, number, reason
        FROM leased JOIN refunds ON refunds.id = refund_id JOIN notes ON notes.id = note_id
        ORDER BY refunds.position, refunds.ordinal
        """,
        limit,
        LEASE,
    )
    return [Call(*row) for row in rows]


async def any_due(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT min(due_at) <= now() FROM refund_calls"))


async def in_doubt_for(connection: Connection, call: Call) -> timedelta | None:
    """How long ago the first request went out that may have reached the provider unanswered."""
    age: timedelta | None = await connection.fetchval(
        """
        SELECT now() - min(started_at) FROM refund_attempts
        WHERE refund_id = $1 AND (outcome IS NULL OR outcome = 'unknown')
        """,
        call.refund_id,
    )
    return age


async def begin_attempt(connection: Connection, call: Call) -> int | None:
    """Record a request that is about to be sent, and renew the lease. None if it was lost."""
    attempt: int | None = await connection.fetchval(
        """
        WITH renewed AS (
            UPDATE refund_calls SET due_at = now() + $3 WHERE refund_id = $1 AND lease = $2
            RETURNING refund_id
        )
        INSERT INTO refund_attempts (refund_id) SELECT refund_id FROM renewed RETURNING id
        """,
        call.refund_id,
        call.lease,
        LEASE,
    )
    return attempt


async def end_attempt(
    connection: Connection, attempt: int, outcome: str, detail: str | None
) -> None:
    await connection.execute(
        "UPDATE refund_attempts SET outcome = $2, detail = $3 WHERE id = $1",
        attempt,
        outcome,
        detail,
    )


async def finish(connection: Connection, call: Call) -> bool:
    """End the call, and say whether the lease was still ours."""
    status = await connection.execute(
        "DELETE FROM refund_calls WHERE refund_id = $1 AND lease = $2", call.refund_id, call.lease
    )
    return status != "DELETE 0"


async def try_later(
    connection: Connection, call: Call, delay: timedelta, error: str | None
) -> None:
    await connection.execute(
        """
        UPDATE refund_calls SET due_at = now() + $3, leased = false,
            last_error = coalesce($4, last_error)
        WHERE refund_id = $1 AND lease = $2
        """,
        call.refund_id,
        call.lease,
        delay,
        error,
    )
