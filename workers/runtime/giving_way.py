"""Computing beside statements that are in flight."""

import asyncio
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")
_STEPS_PER_TURN = 32


async def giving_way(steps: Iterable[T]) -> list[T]:
    """Lets statements go out meanwhile: the database should not wait for this."""
    done = []
    for step in steps:
        done.append(step)
        if len(done) % _STEPS_PER_TURN == 0:
            await asyncio.sleep(0)
    return done
