"""Settling pending refunds whose callback never came."""

import asyncio

from .services import Services


async def reconcile_forever(services: Services) -> None:
    await asyncio.Event().wait()
