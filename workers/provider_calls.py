"""Calling a provider: within its rate limit, bounded in time, and with every error classed."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import TypeVar

from ..adapters.postgres import provider_accounts
from ..adapters.postgres.database import UNREACHABLE, Pool
from ..adapters.providers import (
    AcceptedRefund,
    BadCredentials,
    OutcomeUnknown,
    Provider,
    ProviderError,
    ProviderRefund,
    RateLimited,
    RefundRequest,
    Unavailable,
)
from ..adapters.providers.turns import turns_from
from ..domain import jsontext
from .grouping import Grouped
from .logs import describe

T = TypeVar("T")
# A second's requests are spread over a little more, so that those which are delayed on their way
# cannot bunch up past the limit. One that we delay by more than half of that takes a new turn.
_WINDOW = timedelta(seconds=1.1)
_LATEST_SECONDS = 0.05
PATIENCE = timedelta(seconds=5)
_MOST_TURNS = 10
# Clocks drift, so what we know of the database's is doubted a little more each second.
_DRIFT = 0.001
# A search can take many requests.
_LOOK_UP_SECONDS = 300


class Account:
    def __init__(self, name: str, provider: Provider, pool: Pool, timeout_seconds: float) -> None:
        self.name = name
        self.provider = provider
        self._pool = pool
        self._timeout_seconds = timeout_seconds
        self._clock_offset = -math.inf
        self._clock_read_at = 0.0
        self._book = Grouped(self._book_turns)
        self._held_until = 0.0
        self._refused_at, self._refusal = -math.inf, ""

    async def refund(self, request: RefundRequest, may_send: Callable[[], bool]) -> ProviderRefund:
        """`may_send` is asked at the last moment before each request."""

        async def turn() -> None:
            await self._turn()
            if not may_send():
                raise Unavailable("the worker stalled, and so did not send the request")

        seconds = self._timeout_seconds + PATIENCE.total_seconds()
        return await self._call(lambda: self.provider.refund(request), turn, seconds)

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        return await self._call(lambda: self.provider.look_up(request), self._turn)

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        return await self._call(lambda: self.provider.fetch(refund), self._turn)

    async def _call(
        self,
        call: Callable[[], Awaitable[T]],
        turn: Callable[[], Awaitable[None]],
        seconds: float = _LOOK_UP_SECONDS,
    ) -> T:
        if not self.provider.takes_turns:
            await turn()
            seconds = self._timeout_seconds
        try:
            with turns_from(turn):
                async with asyncio.timeout(seconds):
                    return await call()
        except ProviderError as error:
            if isinstance(error, BadCredentials):
                self._refused_at, self._refusal = time.monotonic(), str(error)
            if error.retry_after:
                await self._hold(error.retry_after)
            raise
        except TimeoutError:
            raise OutcomeUnknown(f"{self.name} did not reply in time") from None
        except Exception as error:
            raise OutcomeUnknown(f"{self.name}'s reply is unusable: {describe(error)}") from error

    async def _hold(self, seconds: float) -> None:
        self._held_until = max(self._held_until, time.monotonic() + seconds)
        async with self._pool.acquire() as connection:
            await provider_accounts.hold_turns(connection, self.name, timedelta(seconds=seconds))

    async def _turn(self) -> None:
        if not self.provider.rate_limit:
            return
        asked_at = time.monotonic()
        for missed in range(_MOST_TURNS):
            moment = await self._book(_LATEST_SECONDS * missed)
            await asyncio.sleep(moment - time.monotonic())
            if self._refused_at > asked_at:
                # Providers lock an account out that keeps coming with a bad key.
                raise BadCredentials(self._refusal)
            if self._held_until <= time.monotonic() <= moment + _LATEST_SECONDS:
                return
        raise Unavailable("the worker is too busy to keep to the rate limit")

    async def _book_turns(self, leads: list[float]) -> list[float]:
        """A moment on our own monotonic clock for each that asks, no sooner than its lead."""
        gap, lead = _WINDOW / (self.provider.rate_limit or 1), timedelta(seconds=max(leads))
        try:
            async with self._pool.acquire() as connection:
                turn = await provider_accounts.book_turns(
                    connection, self.name, gap * len(leads), lead, PATIENCE
                )
                now = time.monotonic()
                if turn is None:
                    wait = (await provider_accounts.state(connection, self.name)).booked_seconds
                    raise RateLimited(f"{self.name} takes no request for now", retry_after=wait)
        except UNREACHABLE as error:
            raise Unavailable(f"the rate limit cannot be read: {describe(error)}") from None
        # Each reading is behind by the time that it took to reach us, so the highest is the best.
        doubted = self._clock_offset - (now - self._clock_read_at) * _DRIFT
        reading = turn[1] - now
        stepped_back = reading < doubted - PATIENCE.total_seconds()
        self._clock_offset = reading if stepped_back else max(doubted, reading)
        self._clock_read_at = now
        first = turn[0] - self._clock_offset
        return [first + index * gap.total_seconds() for index in range(len(leads))]


def error_text(error: Exception) -> str:
    return jsontext.storable(str(error) or type(error).__name__)[:1000]
