"""The three public streams. Each entry has one field, `message`, holding JSON."""

import asyncio
import logging
from collections.abc import Iterable
from typing import Any

from redis import Redis as BlockingRedis
from redis import ResponseError
from redis.asyncio import Redis
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.retry import Retry as BlockingRetry

from creditnotes.domain.messages.incoming import Incoming

log = logging.getLogger(__name__)
INCOMING = "creditnotes:in"
RESULTS = "creditnotes:results"
EVENTS = "creditnotes:events"
FIELD = b"message"

_READ_COUNT = 4000
_READ_BYTES = 4 * 1024 * 1024
_BLOCK_MS = 1000
# Redis holds an entry several times over while it takes it, so one above an eighth of its memory
# might never fit, and would hold up all behind it. Any Redis has room for a small one.
_LARGEST_SHARE = 8
_SMALL_ENTRY_BYTES = 1024 * 1024
# Longer than any blocking read.
SOCKET_OPTIONS: dict[str, Any] = {"socket_timeout": 10, "socket_connect_timeout": 5, "protocol": 2}
# With no retries, this only drops a connection whose command was refused. It may lead to a node
# that has become a replica, while the address leads to the new primary.
_DROP_WHEN_REFUSED: dict[str, Any] = {"retry_on_error": [ResponseError]}

# XREAD is bounded by count alone, and so many of the largest messages would not fit in memory.
# The reply is flat where it can be, as a list for each entry takes longer to send than its text.
_READ_WITHIN_BYTES = """
local reply, bytes, from = {}, 0, '-'
repeat
    local entries = redis.call('XRANGE', KEYS[1], from, '+', 'COUNT', 8)
    for _, entry in ipairs(entries) do
        local fields = entry[2]
        for _, text in ipairs(fields) do bytes = bytes + #text end
        reply[#reply + 1] = entry[1]
        reply[#reply + 1] = #fields == 2 and fields[1] == ARGV[3] and fields[2] or fields
        if #reply >= 2 * ARGV[1] or bytes >= tonumber(ARGV[2]) then return reply end
    end
    if #reply > 0 then from = '(' .. reply[#reply - 1] end
until #entries < 8
return reply
"""
# Before Redis is 75% full, the oldest results and events go until it is 65% full. Each stream may
# keep a sixteenth of the memory, so that what others store cannot take entries as they come.
# A user may lack the right to INFO and MEMORY. Then the streams are capped by length alone.
_MAKE_ROOM = """
local function memory()
    local info = redis.pcall('INFO', 'memory')
    local function field(name)
        return type(info) == 'string' and tonumber(info:match('\\n' .. name .. ':(%d+)')) or 0
    end
    local limit = field('maxmemory') > 0 and field('maxmemory') or field('total_system_memory')
    return field('used_memory') - field('mem_not_counted_for_evict'), limit
end
local function size_of(stream)
    local size = redis.pcall('MEMORY', 'USAGE', stream, 'SAMPLES', 0)
    return type(size) == 'number' and size or redis.call('XLEN', stream) * 4096
end
local function make_room(needed)
    local used, limit = memory()
    if limit == 0 or used + needed <= limit * 0.75 then return true end
    local sizes, spares = {size_of(KEYS[1]), size_of(KEYS[2])}, {}
    for n = 1, 2 do spares[n] = math.max(0, sizes[n] - limit / 16) end
    local share = math.min(1, (used + needed - limit * 0.65) / (spares[1] + spares[2] + 1))
    for n = 1, 2 do
        local size, target = sizes[n], sizes[n] - spares[n] * share
        -- Entries differ in size, so one cut in proportion may not be enough.
        while size > target * 1.02 do
            local length = math.floor(redis.call('XLEN', KEYS[n]) * target / size)
            if redis.call('XTRIM', KEYS[n], 'MAXLEN', length) == 0 then break end
            size = size_of(KEYS[n])
        end
    end
    return memory() + needed <= limit
end
"""
# One call, as the client spends more on each command of a pipeline than Redis does.
_APPEND = f"""{_MAKE_ROOM}
local needed = 0
for place = 4, #ARGV do needed = needed + #ARGV[place] end
-- Redis would let a script that has trimmed go on past the limit.
if not make_room(needed) then return redis.error_reply('OOM no room for results and events') end
for place = 4, #ARGV do
    redis.call('XADD', KEYS[ARGV[3]:byte(place - 3)], '*', ARGV[2], ARGV[place])
end
for n = 1, 2 do redis.call('XTRIM', KEYS[n], 'MAXLEN', '~', ARGV[1]) end
"""


class _Cancellable(AbstractConnection):
    """redis-py sends through `wait_for`, which in Python 3.11 loses a cancellation that comes as
    the write ends. A loop that reads Redis would then outlive Ctrl-C, a timeout or a shutdown.
    """

    async def send_packed_command(self, *args: Any, **kwargs: Any) -> None:
        task = asyncio.current_task()
        assert task
        earlier = task.cancelling()
        await super().send_packed_command(*args, **kwargs)
        if task.cancelling() > earlier:
            # Its reply is on the way, and must not be taken for the next command's.
            await self.disconnect(nowait=True)
            raise asyncio.CancelledError


def connect(url: str) -> Redis:
    options = SOCKET_OPTIONS | _DROP_WHEN_REFUSED
    client: Redis = Redis.from_url(url, retry=Retry(NoBackoff(), 0), **options)
    # The URL chooses the class: TCP, TLS or a Unix socket.
    pool = client.connection_pool
    pool.connection_class = type("Connection", (_Cancellable, pool.connection_class), {})
    return client


def connect_blocking(url: str) -> BlockingRedis:
    options = SOCKET_OPTIONS | _DROP_WHEN_REFUSED
    return BlockingRedis.from_url(url, retry=BlockingRetry(NoBackoff(), 0), **options)


async def read_oldest(redis: Redis) -> dict[bytes, Incoming]:
    """The oldest entries by id, waiting a moment for some.

    An entry is deleted only once it is stored, so reading from the start always resumes in order,
    whatever became of the last reader.
    """
    flat: Any = await redis.eval(_READ_WITHIN_BYTES, 1, INCOMING, _READ_COUNT, _READ_BYTES, FIELD)
    if flat:
        return {
            entry_id: Incoming(x) if isinstance(x, bytes) else _incoming(_by_name(x))
            for entry_id, x in zip(flat[::2], flat[1::2], strict=True)
        }
    # Removes nothing, but fails on a replica, where a reader could wait for ever.
    await remove(redis, [b"0-0"])
    reply: Any = await redis.xread({INCOMING: "0-0"}, count=1, block=_BLOCK_MS)
    return {entry_id: _incoming(fields) for _, entries in reply for entry_id, fields in entries}


async def remove(redis: Redis, entry_ids: Iterable[bytes]) -> None:
    await redis.xdel(INCOMING, *entry_ids)


async def publish(redis: Redis, entries: Iterable[tuple[str, bytes]], max_length: int) -> None:
    """Append each body to its stream, in order, leaving out any that is too large for Redis."""
    # For each body, one byte that says which of the script's keys is its stream.
    places, bodies = bytearray(), []
    for stream, body in entries:
        if len(body) <= _SMALL_ENTRY_BYTES or await _can_hold(redis, len(body)):
            places.append(1 if stream == RESULTS else 2)
            bodies.append(body)
        else:
            log.warning("Left an entry of %d bytes out of %s; raise maxmemory", len(body), stream)
    await redis.eval(_APPEND, 2, RESULTS, EVENTS, max_length, FIELD, bytes(places), *bodies)


async def _can_hold(redis: Redis, size: int) -> bool:
    limit: Any = await redis.eval(f"{_MAKE_ROOM} return select(2, memory())", 0)
    return not limit or bool(size * _LARGEST_SHARE <= limit)


async def make_room(redis: Redis) -> None:
    """Trim the results and events if Redis is short of memory. Publishing does so by itself."""
    await redis.eval(f"{_MAKE_ROOM} make_room(0)", 2, RESULTS, EVENTS)


def _by_name(fields: list[bytes]) -> dict[bytes, bytes]:
    return dict(zip(fields[::2], fields[1::2], strict=True))


def _incoming(fields: dict[bytes, bytes]) -> Incoming:
    if FIELD in fields:
        return Incoming(fields[FIELD])
    raw = b"\n".join(name + b" " + value for name, value in fields.items())
    return Incoming(
        raw, fault=f"the entry has no field 'message'; use XADD {INCOMING} * message <JSON>"
    )
