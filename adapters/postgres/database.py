"""Connections, locks, and telling a passing fault from a message's own."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg
from asyncpg.pool import PoolConnectionProxy

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any] | PoolConnectionProxy[Any]
    Pool: TypeAlias = asyncpg.Pool[Any]
else:
    Connection, Pool = asyncpg.Connection, asyncpg.Pool

SCHEMA = "creditnotes"
APPLICATION_NAME = "creditnotes"
# Data and integrity errors, limits, and errors raised by our own triggers.
_CAUSED_BY_DATA = ("22", "23", "54", "P0")

UNREACHABLE = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


class Lock(IntEnum):
    """The first half of each advisory lock's key, far from the small numbers others may use."""

    MIGRATION = 0x434E0001
    INBOX = 0x434E0002
    LANE = 0x434E0003
    STREAM = 0x434E0004
    PUBLISHER = 0x434E0005
    SANDBOX = 0x434E0006


# For statements that take the head of a queue. Where it was last seen empty, the planner would
# sort all of it for each row taken. And planning them anew for each batch gains nothing.
# They are not start-up parameters, since a pooler refuses those that it has not been told of.
_FOR_BATCHES = "SET enable_bitmapscan = off; SET plan_cache_mode = force_generic_plan"


def _options(*, long_running: bool = False) -> dict[str, Any]:
    settings = {
        "search_path": SCHEMA,
        "application_name": APPLICATION_NAME + " (long-running)" * long_running,
        "timezone": "UTC",
        "default_transaction_isolation": "read committed",
        "jit": "off",
        # Queue tables go from empty to huge between analyses, and a cached plan would scan them.
        "enable_seqscan": "off",
    }
    return {
        "server_settings": settings,
        "timeout": 10,
        "command_timeout": None if long_running else 60,
    }


async def open_pool(url: str, size: int, *, for_batches: bool = False) -> Pool:
    options = _options()
    if for_batches:
        options |= {"init": _plan_for_batches, "reset": _release_locks}
    return await asyncpg.create_pool(url, min_size=0, max_size=size, **options)


async def _plan_for_batches(connection: Connection) -> None:
    await connection.execute(_FOR_BATCHES)


async def _release_locks(connection: Connection) -> None:
    """In place of asyncpg's reset, which would also undo our settings. It still rolls back."""
    await connection.execute("SELECT pg_advisory_unlock_all()")


@asynccontextmanager
async def own_connection(
    url: str, *, long_running: bool = False, for_batches: bool = False
) -> AsyncIterator[Connection]:
    """A connection outside any pool. A long-running one has no time limit and is never swept."""
    connection = await asyncpg.connect(url, **_options(long_running=long_running))
    try:
        if for_batches:
            await _plan_for_batches(connection)
        yield connection
    finally:
        try:
            await connection.close(timeout=2)
        except UNREACHABLE:
            connection.terminate()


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


def is_passing(error: BaseException) -> bool:
    """Whether the fault lies with the database or the way to it, and not with a message."""
    if isinstance(error, asyncpg.PostgresError):
        return not (error.sqlstate or "").startswith(_CAUSED_BY_DATA)
    return isinstance(error, UNREACHABLE) and not isinstance(error, ValueError)


async def end_frozen_sessions(connection: Connection, silent_seconds: float) -> list[int]:
    """End our sessions that hold a lock while their worker has gone silent.

    No server timeout covers a client that froze in the middle of a request.
    """
    rows = await connection.fetch(
        """
        WITH silent AS MATERIALIZED (
            SELECT pid, xact_start FROM pg_stat_activity
            WHERE datname = current_database() AND usename = current_user
                AND application_name = $1 AND wait_event_type = 'Client'
                AND state_change < now() - make_interval(secs => $2)
        ), frozen AS MATERIALIZED (
            SELECT pid FROM silent
            WHERE xact_start IS NOT NULL
                OR pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted)
        )
        SELECT pid FROM frozen WHERE pg_terminate_backend(pid)
        """,
        APPLICATION_NAME,
        silent_seconds,
    )
    return [row["pid"] for row in rows]
