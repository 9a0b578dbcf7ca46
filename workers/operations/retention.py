"""Pruning what the settings no longer keep."""

import asyncio
import time
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from decimal import Decimal

import structlog

from creditnotes.adapters.postgres.books import erasure
from creditnotes.adapters.postgres.database import Pool, clock, wall_clock
from creditnotes.adapters.postgres.operations import retention

from ..settings import Settings

log = structlog.get_logger()
# Long enough for a short command to be over, and short enough for workers that restart often.
_FIRST_AFTER_SECONDS = 60


async def prune(pool: Pool, settings: Settings, *, gently: bool = False) -> dict[str, int]:
    """How much of each kind went. `gently` rests after each batch for as long as it took."""
    pruned = {"message_bodies": 0, "webhook_attempts": 0, "finished_writes": 0}
    async with pool.acquire() as connection:
        books_now, now = await clock(connection), await wall_clock(connection)
        if (days := settings.retain_message_bodies_days) is not None:
            batches = retention.prune_message_bodies(connection, _earlier(books_now, days))
            pruned["message_bodies"] = await _total(batches, gently)
        if (days := settings.retain_webhook_attempts_days) is not None:
            batches = retention.prune_webhook_attempts(connection, _earlier(now, days))
            pruned["webhook_attempts"] = await _total(batches, gently)
        if (days := settings.retain_finished_writes_days) is not None:
            batches = retention.prune_finished_writes(connection, _earlier(now, days))
            pruned["finished_writes"] = await _total(batches, gently)
        if (days := settings.retain_erased_documents_days) is not None:
            before = _earlier(books_now, days)
            pruned["erased_documents"] = await erasure.erase_old_documents(connection, before)
    return pruned


async def prune_forever(pool: Pool, settings: Settings) -> None:
    interval = settings.prune_interval_seconds
    await asyncio.sleep(min(_FIRST_AFTER_SECONDS, interval))
    while True:
        pruned = await prune(pool, settings, gently=True)
        if any(pruned.values()):
            log.info("pruned", **pruned)
        await asyncio.sleep(interval)


def _earlier(moment: datetime, days: Decimal) -> datetime:
    return moment - timedelta(seconds=int(days * 86400))


async def _total(batches: AsyncIterator[int], gently: bool) -> int:
    total, started = 0, time.monotonic()
    async for count in batches:
        total += count
        if gently:
            await asyncio.sleep(time.monotonic() - started)
            started = time.monotonic()
    return total
