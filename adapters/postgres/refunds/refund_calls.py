"""The durable schedule of calls to providers, and the record of each attempt.

Statements that touch many calls skip locked ones or lock in order, so as not to deadlock.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from creditnotes.adapters.providers import RefundRequest

from ..database import PLAN_FENCE, Connection
from .callback_targets import account_of
from .refund_requests import REQUEST_COLUMNS, request_of

# Renewed while its worker lives, so this is how long a dead or frozen one holds a refund up.
LEASE = timedelta(seconds=15)

# Of an attempt: its request may have been carried out without our knowing.
UNANSWERED = "(outcome IS NULL OR outcome = 'unknown')"
# Of `refunds` joined to its call.
IN_DOUBT = f"""(flagged_at IS NOT NULL OR EXISTS (
    SELECT FROM refund_attempts WHERE refund_id = refunds.id AND {UNANSWERED} {PLAN_FENCE}))"""
# Given the names of the accounts that entities have of their own, as $1.
_ACCOUNT = f"""(
    SELECT {account_of("provider", "$1")}
    FROM refunds JOIN notes ON notes.id = note_id WHERE refunds.id = refund_id)"""
# Of the refunds in $1, those whose lease is still as in $2. Locked in the order that lanes use.
_HELD = """refund_id = ANY(ARRAY(
    SELECT refund_id FROM refund_calls WHERE refund_id = ANY($1)
        AND (refund_id, lease) IN (SELECT * FROM unnest($1::text[], $2::integer[]))
    ORDER BY refund_id FOR UPDATE))"""
_RENEW = f"""
UPDATE refund_calls SET due_at = now() + $3 WHERE leased AND {_HELD} RETURNING refund_id, lease"""


@dataclass(frozen=True, slots=True)
class Call:
    """A leased refund. `lease` rises each time it is taken, which fences the earlier holder out."""

    lease: int
    provider: str
    note_id: str
    age: timedelta
    traceparent: str | None
    request: RefundRequest

    @property
    def refund_id(self) -> str:
        return self.request.refund_id


class UnansweredAttempts(NamedTuple):
    """How long ago the first and last requests went out that may have been carried out."""

    first: timedelta
    last: timedelta


async def sort_into_accounts(
    connection: Connection, accounts: Collection[str], *, again: bool = False
) -> None:
    """Give new calls their account; with `again`, also those that other settings had sorted."""
    unsorted = f"account IS DISTINCT FROM {_ACCOUNT}" if again else "account IS NULL"
    await connection.execute(
        f"""
        UPDATE refund_calls SET account = {_ACCOUNT} WHERE refund_id = ANY(ARRAY(
            SELECT refund_id FROM refund_calls WHERE {unsorted} FOR UPDATE SKIP LOCKED))
        """,
        list(accounts),
    )


async def accounts_due(connection: Connection) -> list[str]:
    rows = await connection.fetch(
        """
        WITH RECURSIVE earliest AS (
            (SELECT account, due_at FROM refund_calls ORDER BY account, due_at LIMIT 1)
            UNION ALL
            SELECT next.* FROM earliest, LATERAL (
                SELECT account, due_at FROM refund_calls WHERE account > earliest.account
                ORDER BY account, due_at LIMIT 1
            ) AS next
        )
        SELECT account FROM earliest WHERE due_at <= now() AND account IS NOT NULL
        """
    )
    return [row["account"] for row in rows]


async def lease_due(connection: Connection, limit: int, account: str | None = None) -> list[Call]:
    rows = await connection.fetch(
        f"""
        WITH leased AS (
            UPDATE refund_calls SET due_at = now() + $2, lease = lease + 1, leased = true
            WHERE refund_id = ANY(ARRAY(
                SELECT refund_id FROM refund_calls
                WHERE due_at <= now() AND {"account = $3" if account else "$3::text IS NULL"}
                ORDER BY due_at LIMIT $1 FOR UPDATE SKIP LOCKED))
            RETURNING refund_id, lease
        )
        SELECT lease, provider, note_id, now() - refunds.created_at,
            (SELECT traceparent FROM inbox WHERE position = refunds.position), {REQUEST_COLUMNS}
        FROM leased JOIN refunds ON refunds.id = refund_id JOIN notes ON notes.id = note_id
        ORDER BY refunds.position, refunds.ordinal
        """,
        limit,
        LEASE,
        account,
    )
    return [Call(row[0], row[1], row[2], row[3], row[4], request_of(row[5:])) for row in rows]


async def any_due(connection: Connection) -> bool:
    # With `lease`, which no index holds, a scan of the accounts' index cannot answer this.
    query = "SELECT due_at <= now(), lease FROM refund_calls ORDER BY due_at LIMIT 1"
    return bool(await connection.fetchval(query))


async def provider_of(connection: Connection, refund_id: str) -> str:
    return str(await connection.fetchval("SELECT provider FROM refunds WHERE id = $1", refund_id))


async def unanswered_attempts(connection: Connection, call: Call) -> UnansweredAttempts | None:
    row = await connection.fetchrow(
        f"""
        SELECT now() - min(started_at), now() - max(started_at) FROM refund_attempts
        WHERE refund_id = $1 AND {UNANSWERED} HAVING count(*) > 0
        """,
        call.refund_id,
    )
    return UnansweredAttempts(*row) if row else None


async def in_doubt(connection: Connection) -> list[tuple[str, RefundRequest]]:
    """The provider and request of each refund that may have been made without our knowing."""
    rows = await connection.fetch(
        f"""
        SELECT provider, {REQUEST_COLUMNS}
        FROM refund_calls JOIN refunds ON refunds.id = refund_id JOIN notes ON notes.id = note_id
        WHERE {IN_DOUBT}
        """
    )
    return [(row[0], request_of(row[1:])) for row in rows]


async def last_sent(connection: Connection, refund_ids: Collection[str]) -> dict[str, datetime]:
    """When each was last asked for in a request that may have paid it.

    Unless the transaction only reads, no other request for them begins until it ends.
    """
    if await connection.fetchval("SHOW transaction_read_only") == "off":
        await connection.execute(
            "SELECT FROM refund_calls WHERE refund_id = ANY($1) ORDER BY refund_id FOR UPDATE",
            list(refund_ids),
        )
    rows = await connection.fetch(
        f"""
        SELECT refund_id, max(started_at) FROM refund_attempts WHERE refund_id = ANY($1)
            AND ({UNANSWERED} OR outcome = 'answered') GROUP BY refund_id
        """,
        list(refund_ids),
    )
    return {row[0]: row[1] for row in rows}


async def renew(connection: Connection, call: Call) -> bool:
    return bool(await connection.fetchval(_RENEW, [call.refund_id], [call.lease], LEASE))


async def begin_attempts(connection: Connection, calls: Sequence[Call]) -> list[int | None]:
    """Record requests that are about to be sent, and renew their leases. None for a lost one."""
    rows = await connection.fetch(
        f"""
        WITH renewed AS ({_RENEW}), begun AS (
            INSERT INTO refund_attempts (refund_id) SELECT refund_id FROM renewed
            RETURNING refund_id, id
        )
        SELECT refund_id, lease, id FROM renewed JOIN begun USING (refund_id)
        """,
        [call.refund_id for call in calls],
        [call.lease for call in calls],
        LEASE,
    )
    attempts = {(refund_id, lease): attempt for refund_id, lease, attempt in rows}
    return [attempts.get((call.refund_id, call.lease)) for call in calls]


async def end_attempt(
    connection: Connection, attempt: int, outcome: str, detail: str | None
) -> None:
    await connection.execute(
        "UPDATE refund_attempts SET outcome = $2, detail = $3 WHERE id = $1",
        attempt,
        outcome,
        detail,
    )


async def finish(
    connection: Connection, calls: Sequence[Call], answered_attempts: Sequence[int]
) -> set[tuple[str, int]]:
    """End the calls. Returns the refund and lease of each that was still ours."""
    rows = await connection.fetch(
        f"""
        WITH answered AS (UPDATE refund_attempts SET outcome = 'answered' WHERE id = ANY($3))
        DELETE FROM refund_calls WHERE {_HELD} RETURNING refund_id, lease
        """,
        [call.refund_id for call in calls],
        [call.lease for call in calls],
        answered_attempts,
    )
    return {(refund_id, lease) for refund_id, lease in rows}


async def try_later(
    connection: Connection,
    call: Call,
    account: str,
    delay: timedelta,
    error: str | None,
    *,
    flag: bool = False,
) -> None:
    await connection.execute(
        """
        UPDATE refund_calls SET due_at = now() + $3, leased = false, account = $5,
            last_error = coalesce($4, last_error),
            flagged_at = coalesce(flagged_at, CASE WHEN $6 THEN now() END)
        WHERE refund_id = $1 AND lease = $2
        """,
        call.refund_id,
        call.lease,
        delay,
        error,
        account,
        flag,
    )
