"""Connections, locks, and telling a transient fault from a message's own."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg
from asyncpg.pool import PoolConnectionProxy

from .connection_url import read_url

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any] | PoolConnectionProxy[Any]
    Pool: TypeAlias = asyncpg.Pool[Any]
else:
    Connection, Pool = asyncpg.Connection, asyncpg.Pool

SCHEMA = "creditnotes"
APPLICATION_NAME = "creditnotes"
# Ends a subquery that PostgreSQL must run as it is written, instead of merging it into the query
# around it. A look-up by index for each row then stays one, where statistics from an emptier
# table would have the planner scan all of that table.
PLAN_FENCE = "OFFSET 0"
# SQLSTATEs, whole or by class, of faults that no message causes and that trying again can mend.
_TRANSIENT = (
    "08",  # The connection failed.
    "25006",  # The server is read-only, as during a failover.
    "28",  # Signing in failed, as while a password is rotated.
    "40001",  # A serialization failure, or a conflict with recovery.
    "40003",  # It is not known whether the statement completed.
    "40P01",  # A deadlock.
    "53",  # No disk, memory or connection is left.
    "55006",  # An object is in use.
    "55P03",  # A lock was not had in time.
    "57",  # The server is stopping or starting, or the statement was cancelled.
    "58",  # The server's own I/O failed.
)
# A migration changed what a prepared statement returns. asyncpg prepares it anew.
_OUTDATED = (asyncpg.InvalidCachedStatementError, asyncpg.OutdatedSchemaCacheError)
# asyncpg has one class for a connection that is gone and for a call with wrong arguments.
_GONE = ("is closed", "is closing", "released back", "another operation is in progress")

UNREACHABLE = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


class Lock(IntEnum):
    """The first half of each advisory lock's key, far from the small numbers others may use."""

    MIGRATION = 0x434E0001
    INBOX = 0x434E0002
    LANE = 0x434E0003
    STREAM = 0x434E0004
    PUBLISHER = 0x434E0005
    SANDBOX = 0x434E0006
    # Shared by batches that have reserved numbers. From 0x434F0000 on, keys are those of counters.
    NUMBERS = 0x434E0007
    SYNC = 0x434E0020
    CLOSE = 0x434E0074


# Set after connecting, as a pooler refuses start-up parameters that it has not been told of.
_FOR_EVERY_SESSION = f"""
SET search_path = {SCHEMA};
SET timezone = 'UTC';
SET default_transaction_isolation = 'read committed';
SET jit = off;
-- Queue tables go from empty to huge between analyses, and a cached plan would scan them.
SET enable_seqscan = off;
"""
# For statements that take the head of a queue. Where it was last seen empty, the planner would
# sort all of it for each row taken. And planning them anew for each batch gains nothing.
_FOR_BATCHES = "SET enable_bitmapscan = off; SET plan_cache_mode = force_generic_plan"
# A pooler may have fewer sessions than our processes together would keep, so each is soon handed
# back, busy or idle. PgBouncer has 20 unless it is told otherwise.
_TAKING_TURNS: dict[str, Any] = {"max_inactive_connection_lifetime": 1, "max_queries": 500}
_IS_READ_ONLY = "SELECT current_setting('transaction_read_only')::boolean"
_BACKEND = "SELECT pg_backend_pid()"
_MOMENTS_IN_A_SILENCE = 15
# Returns the sessions that it ended, and those that were waiting for a lock, with since when.
_END_FROZEN = """
WITH ours AS MATERIALIZED (
    SELECT * FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND application_name = $1
), frozen AS MATERIALIZED (
    SELECT pid FROM ours
    WHERE wait_event_type = 'Client' AND state_change < now() - make_interval(secs => CASE
            WHEN (pid, query_start) IN (SELECT * FROM unnest($4::integer[], $5::timestamptz[]))
            THEN $3::float8 ELSE $2::float8 END)
        AND (xact_start IS NOT NULL
            OR pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted))
)
SELECT ARRAY(SELECT pid FROM frozen WHERE pg_terminate_backend(pid)),
    array_agg(pid), array_agg(query_start)
FROM ours WHERE wait_event_type = 'Lock'
"""


async def _connect(
    url: str, *, long_running: bool = False, for_batches: bool = False
) -> "asyncpg.Connection[Any]":
    target = read_url(url)
    connection = await target.connect(
        server_settings={"application_name": APPLICATION_NAME + " (long-running)" * long_running},
        command_timeout=None if long_running else 60,
    )
    try:
        async with _first_statements(target.timeout):
            await connection.execute(_FOR_EVERY_SESSION + _FOR_BATCHES * for_batches)
    except BaseException:
        connection.terminate()
        raise
    return connection


@asynccontextmanager
async def _first_statements(seconds: int) -> AsyncIterator[None]:
    """A pooler lets any client in, and then keeps it waiting for a free session."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise TimeoutError(
            f"connected, but got no session in {seconds} s; behind PgBouncer, raise"
            " default_pool_size to 15 for each creditnotes process"
        ) from None


async def open_pool(
    url: str, size: int, *, for_batches: bool = False, pooled: bool = False
) -> Pool:
    async def connect(*_: Any, **__: Any) -> "asyncpg.Connection[Any]":
        return await _connect(url, for_batches=for_batches)

    async def reset(connection: Connection) -> None:
        """In place of asyncpg's, which would also undo our settings. It still rolls back."""
        if await connection.fetchval(f"{_IS_READ_ONLY} FROM pg_advisory_unlock_all()"):
            # The address may lead to the primary by now, but only for a new connection.
            await pool.expire_connections()

    pool: Pool = asyncpg.create_pool(
        min_size=0, max_size=size, connect=connect, reset=reset, **(_TAKING_TURNS if pooled else {})
    )
    return await pool


@asynccontextmanager
async def own_connection(
    url: str, *, long_running: bool = False, for_batches: bool = False
) -> AsyncIterator[Connection]:
    """A connection outside any pool. A long-running one has no time limit and is never swept."""
    connection = await _connect(url, long_running=long_running, for_batches=for_batches)
    try:
        yield connection
    finally:
        await _close(connection)


async def _close(connection: "asyncpg.Connection[Any]") -> None:
    try:
        await connection.close(timeout=2)
    except UNREACHABLE:
        connection.terminate()


async def shares_sessions(url: str) -> bool:
    """Whether a pooler hands one session to several clients. It leaves no setting behind."""
    target = read_url(url)
    async with AsyncExitStack() as stack:
        ours = await target.connect(statement_cache_size=0)
        stack.push_async_callback(_close, ours)
        async with _first_statements(target.timeout):
            backend = await ours.fetchval(_BACKEND)
        if not await is_pooled(ours):
            return False
        other = await target.connect(statement_cache_size=0)
        stack.push_async_callback(_close, other)
        try:
            # If our session was given back, this takes it, or else we now get another.
            async with _first_statements(target.timeout), other.transaction():
                taken = await other.fetchval(_BACKEND) == backend
                return taken or bool(await ours.fetchval(_BACKEND) != backend)
        except (asyncpg.ProtocolViolationError, asyncpg.ConnectionDoesNotExistError):
            # In statement mode, PgBouncer hangs up on a transaction.
            return True


async def is_pooled(connection: Connection) -> bool:
    """A pooler greets its clients with a process id that it made up."""
    return bool(await connection.fetchval(_BACKEND) != connection.get_server_pid())


async def is_read_only(connection: Connection | Pool) -> bool:
    return bool(await connection.fetchval(_IS_READ_ONLY))


@asynccontextmanager
async def transaction(pool: Pool) -> AsyncIterator[Connection]:
    """One acquire for each transaction, as releasing resets whatever a cancellation left."""
    async with pool.acquire() as connection, connection.transaction():
        yield connection


@asynccontextmanager
async def snapshot(pool: Pool) -> AsyncIterator[Connection]:
    async with (
        pool.acquire() as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        yield connection


async def lock(connection: Connection, kind: Lock, number: int = 0) -> None:
    await connection.execute("SELECT pg_advisory_xact_lock($1, $2)", kind, number)


async def try_lock(connection: Connection, kind: Lock, number: int = 0) -> bool:
    return bool(await connection.fetchval("SELECT pg_try_advisory_xact_lock($1, $2)", kind, number))


async def try_session_lock(connection: Connection, kind: Lock) -> bool:
    """Held until the connection closes or goes back to its pool."""
    return bool(await connection.fetchval("SELECT pg_try_advisory_lock($1, 0)", kind))


async def clock(connection: Connection) -> datetime:
    now: datetime = await connection.fetchval("SELECT clock()")
    return now


async def wall_clock(connection: Connection) -> datetime:
    """The server's own time. `clock` is that of the books, which a test or a demo may move."""
    now: datetime = await connection.fetchval("SELECT clock_timestamp()")
    return now


def is_transient(error: BaseException) -> bool:
    """Whether the fault lies with the database or the way to it, so that it is worth a retry."""
    if isinstance(error, (OSError, asyncpg.InternalClientError, *_OUTDATED)):
        return True
    if isinstance(error, asyncpg.PostgresError):
        # FATAL ends or refuses the session, whatever the statement was.
        is_fatal = getattr(error, "severity_en", None) in ("FATAL", "PANIC")
        return is_fatal or (error.sqlstate or "").startswith(_TRANSIENT)
    if isinstance(error, asyncpg.InterfaceError) and not isinstance(error, ValueError):
        return any(words in str(error) for words in _GONE)
    return False


async def end_frozen_sessions(connection: Connection, silent_seconds: float) -> list[int]:
    """End our sessions that hold a lock while their worker has gone silent.

    No server timeout covers a client that froze in the middle of a request. Its other sessions
    may be waiting for that lock, and would only now begin their silence. So those that waited
    get just a moment to go on.
    """
    ended: list[int] = []
    waited: tuple[list[int], list[datetime]] = [], []
    moment = silent_seconds / _MOMENTS_IN_A_SILENCE
    while True:
        arguments = APPLICATION_NAME, silent_seconds, moment, *waited
        ((pids, waiting, since),) = await connection.fetch(_END_FROZEN, *arguments)
        if not pids:
            return ended
        ended += pids
        if not waiting:
            return ended
        waited = waiting, since
        await asyncio.sleep(2 * moment)
