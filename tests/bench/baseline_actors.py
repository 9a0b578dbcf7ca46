"""The two baselines, for the plain `dramatiq` command with its default settings."""

import asyncio
import json
import os

import asyncpg
import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.middleware import AsyncIO

broker = RedisBroker(url=os.environ["CREDITNOTES_REDIS_URL"])
broker.add_middleware(AsyncIO())
dramatiq.set_broker(broker)
_pools = []


async def _open_pool():
    return await asyncpg.create_pool(os.environ["CREDITNOTES_DATABASE_URL"], min_size=8, max_size=8)


@dramatiq.actor(queue_name="empty")
def empty(data):
    pass


@dramatiq.actor(queue_name="plain")
async def plain(data):
    if not _pools:
        _pools.append(asyncio.create_task(_open_pool()))
    async with (await _pools[0]).acquire() as connection, connection.transaction():
        number = await connection.fetchval(
            "UPDATE public.plain_counter SET last = last + 1 RETURNING last"
        )
        body = json.dumps(data)
        await connection.execute("INSERT INTO public.plain_notes VALUES ($1, $2)", number, body)
        await connection.execute("INSERT INTO public.plain_events (body) VALUES ($1)", body)
