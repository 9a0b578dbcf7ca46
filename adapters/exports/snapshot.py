"""One view of the books, in which every moment before its start is complete."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ..postgres.database import Connection, Lock, own_connection
from .scope import CannotExport, Scope

_PATIENCE_SECONDS = 60
_POLL_SECONDS = 0.02


@asynccontextmanager
async def books_in_scope(database_url: str, scope: Scope) -> AsyncIterator[Connection]:
    async with (
        own_connection(database_url, long_running=True) as connection,
        settled_snapshot(connection),
    ):
        await scope.check_entity(connection)
        yield connection


@asynccontextmanager
async def settled_snapshot(connection: Connection, *, readonly: bool = True) -> AsyncIterator[None]:
    await outlast_open_batches(connection)
    async with connection.transaction(isolation="repeatable_read", readonly=readonly):
        # No index serves exports, as each would slow issuing. The cursors are read to their end.
        await connection.execute(
            """
            SET LOCAL enable_seqscan = on;
            SET LOCAL cursor_tuple_fraction = 1;
            SET LOCAL statement_timeout = 0;
            """
        )
        yield


async def outlast_open_batches(connection: Connection) -> None:
    """A batch that was dated before midnight can commit after it, and add to the day before.

    The lanes are watched and not locked, as a worker that finds its lane taken goes away.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    batches = await _open_batches(connection)
    while batches:
        if time.monotonic() > deadline:
            raise CannotExport(
                f"a worker has kept a batch open for {_PATIENCE_SECONDS} s, so the books may be"
                " incomplete; try again"
            )
        await asyncio.sleep(_POLL_SECONDS)
        batches &= await _open_batches(connection)


async def _open_batches(connection: Connection) -> set[str]:
    rows = await connection.fetch(
        """
        SELECT virtualtransaction FROM pg_locks
        WHERE locktype = 'advisory' AND granted AND classid = $1
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        """,
        Lock.LANE,
    )
    return {row[0] for row in rows}
