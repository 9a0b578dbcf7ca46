"""How a provider's requests meet the rate limit, wherever its caller keeps that."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Turn = Callable[[], Awaitable[None]]
_current: ContextVar[Turn | None] = ContextVar("turn", default=None)


async def take_turn() -> None:
    """Wait until the account may be sent one more request, which must then go at once."""
    if turn := _current.get():
        await turn()


@contextmanager
def turns_from(turn: Turn) -> Iterator[None]:
    token = _current.set(turn)
    try:
        yield
    finally:
        _current.reset(token)
