"""Putting committed results and events on the streams, at least once and in order."""

from ..adapters.postgres import outbox
from ..adapters.postgres.database import Lock, try_session_lock
from ..adapters.redis import streams
from .services import Services


async def publish_batch(services: Services) -> bool:
    """Publish the oldest of the outbox, and say whether more is left for this caller."""
    async with services.batch_pool.acquire() as connection:
        # A session lock, so that no transaction is open while Redis is called.
        if not await try_session_lock(connection, Lock.PUBLISHER):
            return False
        if outgoing := await outbox.next_outgoing(connection):
            entries = (
                (streams.EVENTS if x.is_event else streams.RESULTS, x.body) for x in outgoing
            )
            await streams.publish(services.redis, entries, services.settings.stream_length)
            await outbox.mark_published(connection, outgoing)
    await services.wake(webhooks=any(x.is_event for x in outgoing))
    # Asked after the lock is given up, on behalf of any publisher that it turned away.
    async with services.batch_pool.acquire() as connection:
        return await outbox.has_outgoing(connection)
