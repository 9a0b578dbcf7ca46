"""Whether the servers that a process needs answer."""

import asyncio
from collections.abc import Awaitable, Callable, Collection

import redis

from ..adapters.postgres.database import UNREACHABLE
from ..domain.views import View
from .services import Services

ALIVE = {"status": "ok"}
_PATIENCE_SECONDS = 2


async def servers_up(services: Services) -> dict[str, bool]:
    postgres_is_up, redis_is_up = await asyncio.gather(
        _answers(lambda: services.pool.fetchval("SELECT 1")), _answers(services.redis.ping)
    )
    return {"postgres": postgres_is_up, "redis": redis_is_up}


async def readiness(services: Services, exclude: Collection[str] = ()) -> tuple[int, View]:
    """An HTTP status and body. Anyone may ask, so the body gives no cause and no address."""
    servers = await servers_up(services)
    is_ready = all(is_up or name in exclude for name, is_up in servers.items())
    body = {name: "up" if is_up else "down" for name, is_up in servers.items()}
    return (200, ALIVE | body) if is_ready else (503, {"status": "unavailable"} | body)


async def _answers(ask: Callable[[], Awaitable[object]]) -> bool:
    # Not a timeout around the call: cancelling a query waits for the very server that is silent.
    task = asyncio.ensure_future(_succeeds(ask))
    done, _ = await asyncio.wait([task], timeout=_PATIENCE_SECONDS)
    if not done:
        task.cancel()
    return bool(done) and task.result()


async def _succeeds(ask: Callable[[], Awaitable[object]]) -> bool:
    try:
        await ask()
    except (*UNREACHABLE, redis.RedisError):
        return False
    return True
