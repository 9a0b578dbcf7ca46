"""A worker's heartbeat, and its port for health checks and metrics."""

import asyncio
import os
import socket
import uuid
from collections.abc import Collection
from contextlib import AsyncExitStack, suppress
from importlib.metadata import version

import structlog

from ..adapters.postgres import heartbeats
from ..adapters.postgres.database import UNREACHABLE
from .logs import describe
from .services import Services

log = structlog.get_logger()


async def monitor_forever(services: Services, roles: Collection[str]) -> None:
    """Outlives the database's faults, since that is when the port is most wanted."""
    worker = heartbeats.Worker(
        uuid.uuid4(), socket.gethostname(), os.getpid(), sorted(roles), version("creditnotes")
    )
    task, port = asyncio.current_task(), services.settings.monitor_port
    async with AsyncExitStack() as stack:
        stack.push_async_callback(_leave, services, worker)
        # A library's clean-up can turn the cancellation into an error of its own.
        while task and not task.cancelling():
            if port is not None and await _listen(stack, services, port):
                port = None
            try:
                async with services.pool.acquire() as connection:
                    await heartbeats.beat(connection, worker)
            except UNREACHABLE as error:
                log.warning("could not record the heartbeat", error=describe(error))
            if not task.cancelling():
                await asyncio.sleep(heartbeats.BEAT_SECONDS)


async def _listen(stack: AsyncExitStack, services: Services, port: int) -> bool:
    from .monitor_port import listening

    host = services.settings.monitor_host
    try:
        await stack.enter_async_context(listening(services, host, port))
    except OSError as error:
        log.error(
            "cannot listen on CREDITNOTES_MONITOR_PORT; will try again",
            host=host,
            port=port,
            error=describe(error),
        )
        return False
    log.info("serving health checks and metrics", host=host, port=port)
    return True


async def _leave(services: Services, worker: heartbeats.Worker) -> None:
    with suppress(*UNREACHABLE):
        async with asyncio.timeout(2), services.pool.acquire() as connection:
            await heartbeats.leave(connection, worker)
