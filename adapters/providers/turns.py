"""How a provider's requests meet the rate limit, wherever its caller keeps that."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Says that the request has left, or never will. Only the first call counts.
Left = Callable[[], None]
Turn = Callable[[], Awaitable[Left]]
# How long a request has, from its turn, to start leaving.
TURN_SECONDS = 1
_current: ContextVar[Turn | None] = ContextVar("turn", default=None)


async def take_turn() -> None:
    """Wait until the account may be sent one more request, which must then go at once."""
    (await hold_turn())()


async def hold_turn() -> Left:
    """As `take_turn`, for a caller that can tell when its request has really left."""
    turn = _current.get()
    return await turn() if turn else lambda: None


@contextmanager
def turns_from(turn: Turn) -> Iterator[None]:
    token = _current.set(turn)
    try:
        yield
    finally:
        _current.reset(token)
