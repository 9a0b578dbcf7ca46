"""Taking messages from the incoming stream to the inbox."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import structlog
from redis import OutOfMemoryError
from redis.asyncio import Redis

from creditnotes.adapters.postgres.database import Lock, own_connection, try_session_lock
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.redis import streams
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.values import jsontext

from ..runtime.giving_way import giving_way
from ..runtime.servers import Installation
from .intake import Intake, in_chunks
from .preview import preview

log = structlog.get_logger()
_STANDBY_SECONDS = 1
# Shows the sweeper that the lock's holder is alive, and us that we still hold it.
_SIGN_OF_LIFE = "SELECT 1"
# After a small read, the next entries get a moment to gather. Under a steady trickle, a
# transaction for every few of them would take a whole core from issuing. The moment is shorter
# after a lone entry, so that the next lone one is not kept waiting.
_FEW_ENTRIES = 500
_GATHER_SECONDS = 0.02
_GATHER_SECONDS_EACH = 0.01
_RIGHT_OF_WAY_SECONDS = 2
_AT_ONCE = 500


class StreamBacklog:
    """Customers take turns only once their messages are stored, so the reader goes first."""

    def __init__(self) -> None:
        self._gone = asyncio.Event()
        self._gone.set()
        self._began = 0.0

    def report(self, entries: int) -> None:
        if entries < _FEW_ENTRIES:
            self._gone.set()
        elif self._gone.is_set():
            self._began = time.monotonic()
            self._gone.clear()

    async def give_way(self) -> None:
        """For a burst only: a flood, or a reader that has failed, must not stop the issuing."""
        if not self._gone.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(self._began + _RIGHT_OF_WAY_SECONDS - time.monotonic()):
                    await self._gone.wait()


async def read_stream(
    intake: Intake, redis: Redis, installation: Installation, backlog: StreamBacklog | None = None
) -> None:
    """Be the stream's one reader, or stand by. Runs until cancelled or a connection fails."""
    backlog = backlog or StreamBacklog()
    trusted = not installation.settings.production
    sender = Sender("stream", streams.INCOMING, may_operate=trusted, speaks_for_providers=trusted)
    async with own_connection(installation.database_url) as connection:

        async def take(messages: list[ValidatedMessage], entry_ids: Iterator[bytes]) -> None:
            for chunk in in_chunks(messages):
                if chunk[0].envelope.preview:
                    result = await preview(intake.pool, intake.policy, chunk[0], sender)
                    await _answer(redis, result, installation.settings.stream_length)
                else:
                    # On the lock's connection, so a reader that has lost it can store nothing.
                    async with connection.transaction():
                        stored = await intake.store(connection, chunk, sender)
                    await intake.wake_for(stored)
                # At once: a preview so slow that it cost us the lock must not be read again.
                await streams.remove(redis, islice(entry_ids, len(chunk)))
                if chunk[0].envelope.preview:
                    await connection.execute(_SIGN_OF_LIFE)

        while not await try_session_lock(connection, Lock.STREAM):  # noqa: ASYNC110
            await asyncio.sleep(_STANDBY_SECONDS)
        log.info("reading the stream", stream=streams.INCOMING)
        while True:
            entries = await streams.read_oldest(redis)
            backlog.report(len(entries))
            if not entries:
                await connection.execute(_SIGN_OF_LIFE)
            unchecked = (ValidatedMessage.of(incoming, sender) for incoming in entries.values())
            messages, entry_ids = list(islice(unchecked, _AT_ONCE)), iter(entries)
            while messages:
                # The next ones are checked while the database stores these.
                checking = asyncio.create_task(giving_way(islice(unchecked, _AT_ONCE)))
                try:
                    await take(messages, entry_ids)
                finally:
                    messages = await checking
            if len(entries) < _FEW_ENTRIES:
                await asyncio.sleep(min(_GATHER_SECONDS, _GATHER_SECONDS_EACH * len(entries)))


async def _answer(redis: Redis, result: object, stream_length: int) -> None:
    # Its sender asks again. Waiting for room would keep the entries that take up the room.
    with suppress(OutOfMemoryError):
        await streams.publish(redis, [(streams.RESULTS, jsontext.encode(result))], stream_length)
