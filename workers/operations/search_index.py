"""Keeping the console's search index up to date."""

import asyncio
import time

from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.postgres.search import indexing

_INTERVAL_SECONDS = 1


async def index_forever(pool: Pool) -> None:
    """While it is behind, it rests after each step for as long as the step took."""
    while True:
        started, is_behind = time.monotonic(), False
        async with pool.acquire() as connection:
            if await indexing.is_behind(connection):
                async with connection.transaction():
                    is_behind = await indexing.index_next(connection)
        await asyncio.sleep(time.monotonic() - started if is_behind else _INTERVAL_SECONDS)
