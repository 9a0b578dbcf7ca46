"""Calling a provider: within its rate limit, bounded in time, and with every error classed."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import TypeVar

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, stop_after_attempt

from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.postgres.refunds import provider_accounts
from creditnotes.adapters.providers import (
    AcceptedRefund,
    BadCredentials,
    BadSetup,
    OutcomeUnknown,
    Provider,
    ProviderError,
    ProviderRefund,
    RefundRequest,
    Unavailable,
)
from creditnotes.adapters.providers.turns import Left, Turn, turns_from
from creditnotes.domain.values import jsontext

from ..runtime.logs import describe
from .rate_limit import PATIENCE, Pace

T = TypeVar("T")
# A search can take many requests.
_LOOK_UP_SECONDS = 300


class PacedCalls:
    """`paced_as` names the rate limit that its requests count towards."""

    takes_turns = True

    def __init__(
        self, name: str, rate_limit: int | None, pool: Pool, timeout_seconds: float, paced_as: str
    ) -> None:
        self.name = name
        self._pool = pool
        self.timeout_seconds = timeout_seconds
        self._paced_as = paced_as
        self._pace = Pace(paced_as, rate_limit, pool) if rate_limit else None
        self._held_until = 0.0
        self._refused_at, self._refusal = -math.inf, ""

    async def call(self, call: Callable[[], Awaitable[T]]) -> T:
        """Within the rate limit, and raising only `ProviderError`. Never for sending a refund."""
        return await self._call(call, self._turn)

    async def call_patiently(
        self, call: Callable[[], Awaitable[T]], tries: int, wait: Callable[[RetryCallState], float]
    ) -> T:
        return await AsyncRetrying(
            retry=retry_if_exception(lambda x: isinstance(x, ProviderError) and x.passing),
            stop=stop_after_attempt(tries),
            wait=wait,
            reraise=True,
        )(self.call, call)

    async def _call(
        self, call: Callable[[], Awaitable[T]], turn: Turn, seconds: float = _LOOK_UP_SECONDS
    ) -> T:
        if self.takes_turns:
            seconds += PATIENCE.total_seconds()
        else:
            (await turn())()
            seconds = self.timeout_seconds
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
            await provider_accounts.hold_turns(
                connection, self._paced_as, timedelta(seconds=seconds)
            )

    async def _turn(self) -> Left:
        if not self._pace:
            return lambda: None
        asked_at = time.monotonic()
        while True:
            left = await self._pace.turn()
            if self._refused_at > asked_at:
                left()
                # Providers lock an account out that keeps coming with a bad key.
                raise BadCredentials(self._refusal)
            if self._held_until <= time.monotonic():
                return left
            left()


class Account(PacedCalls):
    def __init__(self, name: str, provider: Provider, pool: Pool, timeout_seconds: float) -> None:
        super().__init__(name, provider.rate_limit, pool, timeout_seconds, paced_as=name)
        self.provider = provider
        self.takes_turns = provider.takes_turns

    async def refund(self, request: RefundRequest, may_send: Callable[[], bool]) -> ProviderRefund:
        """`may_send` is asked at the last moment before each request."""

        async def turn() -> Left:
            left = await self._turn()
            if not may_send():
                left()
                raise Unavailable("the worker stalled, and so did not send the request")
            return left

        return await self._call(lambda: self.provider.refund(request), turn, self.timeout_seconds)

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        return await self.call(lambda: self.provider.look_up(request))

    async def fetch(self, refund: AcceptedRefund) -> ProviderRefund:
        return await self.call(lambda: self.provider.fetch(refund))


class Accounts(dict[str, Account]):
    """By name. `name_of` names the account that a provider and an entity use."""

    def __init__(self, accounts: dict[str, Account], name_of: Callable[[str, str], str]) -> None:
        super().__init__(accounts)
        self.name_of = name_of

    def of(self, provider: str, entity: str) -> Account:
        if not (account := self.get(self.name_of(provider, entity))):
            raise BadSetup(f"the provider {provider!r} is not configured")
        return account


def error_text(error: Exception) -> str:
    return jsontext.storable(str(error) or type(error).__name__)[:1000]
