"""A worker's heartbeat, health checks and metrics."""

import asyncio
import os
import socket
import uuid
from collections.abc import Collection
from contextlib import suppress
from importlib.metadata import version

from ..adapters.postgres import heartbeats
from ..adapters.postgres.database import UNREACHABLE
from .services import Services

_PROCESS = uuid.uuid4()


async def monitor_forever(services: Services, roles: Collection[str]) -> None:
    worker = heartbeats.Worker(
        _PROCESS, socket.gethostname(), os.getpid(), sorted(roles), version("creditnotes")
    )
    try:
        while True:
            async with services.pool.acquire() as connection:
                await heartbeats.beat(connection, worker)
            await asyncio.sleep(heartbeats.BEAT_SECONDS)
    finally:
        with suppress(*UNREACHABLE):
            async with asyncio.timeout(2), services.pool.acquire() as connection:
                await heartbeats.leave(connection, worker)
