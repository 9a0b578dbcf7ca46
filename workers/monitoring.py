"""A worker's heartbeat, health checks and metrics."""

import asyncio
from collections.abc import Collection

from .services import Services


async def monitor_forever(services: Services, roles: Collection[str]) -> None:
    await asyncio.Event().wait()
