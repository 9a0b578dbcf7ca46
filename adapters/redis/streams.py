"""The three public streams. Each entry has one field, `message`, holding JSON."""

from collections.abc import Iterable
from typing import Any

from redis.asyncio import Redis

from ...domain.incoming import Incoming

INCOMING = "creditnotes:in"
RESULTS = "creditnotes:results"
EVENTS = "creditnotes:events"
FIELD = b"message"

_READ_COUNT = 500
_BLOCK_MS = 1000
# Longer than any blocking read.
SOCKET_OPTIONS: dict[str, Any] = {"socket_timeout": 10, "socket_connect_timeout": 5, "protocol": 2}


def connect(url: str) -> Redis:
    client: Redis = Redis.from_url(url, **SOCKET_OPTIONS)
    return client


async def read_oldest(redis: Redis) -> dict[bytes, Incoming]:
    """The oldest entries by id, waiting a moment for some.

    An entry is deleted only once it is stored, so reading from the start always resumes in order,
    whatever became of the last reader.
    """
    reply: Any = await redis.xread({INCOMING: "0-0"}, count=_READ_COUNT, block=_BLOCK_MS)
    return {entry_id: _incoming(fields) for _, entries in reply for entry_id, fields in entries}


async def remove(redis: Redis, entry_ids: Iterable[bytes]) -> None:
    await redis.xdel(INCOMING, *entry_ids)


async def publish(redis: Redis, entries: Iterable[tuple[str, str]], max_length: int) -> None:
    """Append each body to its stream, in order."""
    async with redis.pipeline(transaction=False) as pipeline:
        for stream, body in entries:
            pipeline.xadd(stream, {FIELD: body}, maxlen=max_length, approximate=True)
        await pipeline.execute()


def _incoming(fields: dict[bytes, bytes]) -> Incoming:
    if FIELD in fields:
        return Incoming(fields[FIELD])
    raw = b"\n".join(name + b" " + value for name, value in fields.items())
    return Incoming(
        raw, fault=f"the entry has no field 'message'; use XADD {INCOMING} * message <JSON>"
    )
