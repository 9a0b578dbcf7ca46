"""Sending refunds to their providers, many at once, and never one twice."""

import asyncio
import random
from collections.abc import Awaitable
from contextlib import suppress
from datetime import timedelta
from typing import TypeVar

import structlog
from tenacity import (
    AsyncRetrying,
    retry_if_exception_type,
    stop_after_attempt,
    wait_random_exponential,
)

from ..adapters.postgres import inbox, refund_calls
from ..adapters.postgres.database import UNREACHABLE, transaction
from ..adapters.postgres.refund_calls import Call
from ..adapters.providers import (
    CannotLookUp,
    Declined,
    OutcomeUnknown,
    Provider,
    ProviderError,
    ProviderRefund,
    RefundRequest,
    Unavailable,
)
from ..domain import jsontext
from .logs import describe
from .provider_news import provider_sender, refund_news
from .services import Services

T = TypeVar("T")
log = structlog.get_logger()
_CALLS_AT_ONCE = 64
# Within the lease, which each request renews.
_REQUEST_SECONDS = 20
_REQUESTS_PER_LEASE = 3
_LONGEST_DELAY_SECONDS = 3600


class _LeaseLost(Exception):
    """Another worker has the refund, or a callback has settled it."""


class RefundSender:
    """Calls run as tasks beside the actors, so a slow provider holds no actor's thread."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._tasks: set[asyncio.Task[None]] = set()
        self._filling = asyncio.Lock()
        self._more_due = False
        self._stopping = False

    async def start_due_calls(self) -> None:
        async with self._filling:
            room = _CALLS_AT_ONCE - len(self._tasks)
            self._more_due = room <= 0
            if self._stopping or self._more_due:
                return
            async with self._services.pool.acquire() as connection:
                calls = await refund_calls.lease_due(connection, room)
            self._more_due = len(calls) == room
            self._tasks.update(asyncio.create_task(self._run(call)) for call in calls)

    async def stop(self, grace_seconds: float) -> None:
        """Let calls finish for a while, then hand the rest back."""
        async with self._filling:
            self._stopping = True
        if self._tasks:
            _, unfinished = await asyncio.wait(self._tasks, timeout=grace_seconds)
            for task in unfinished:
                task.cancel()
            await asyncio.gather(*unfinished, return_exceptions=True)

    async def _run(self, call: Call) -> None:
        try:
            await send_refund(self._services, call)
        except asyncio.CancelledError:
            with suppress(*UNREACHABLE):
                await _try_later(self._services, call, timedelta(0), None)
            raise
        except Exception:
            # The lease runs out, and the call is taken up again.
            log.exception(
                "refund call failed", refund_id=call.refund_id, credit_note_id=call.note_id
            )
        finally:
            self._tasks.discard(asyncio.current_task())
        if self._more_due and len(self._tasks) <= _CALLS_AT_ONCE * 3 // 4:
            await self._services.wake(refunds=True)


async def send_refund(services: Services, call: Call) -> None:
    """Get the provider's answer for a leased refund into the inbox, or schedule another try."""
    about = {"refund_id": call.refund_id, "credit_note_id": call.note_id, "provider": call.provider}
    try:
        if call.provider not in services.providers:
            raise Unavailable(f"the provider {call.provider!r} is not configured")
        async for attempt in AsyncRetrying(
            retry=retry_if_exception_type((Unavailable, OutcomeUnknown)),
            stop=stop_after_attempt(_REQUESTS_PER_LEASE),
            wait=wait_random_exponential(0.1, 1),
            reraise=True,
        ):
            with attempt:
                await _ask(services, services.providers[call.provider], call)
    except _LeaseLost:
        return
    except ProviderError as error:
        seconds = min(15 * 2 ** min(call.lease - 1, 16), _LONGEST_DELAY_SECONDS)
        delay = timedelta(seconds=seconds * random.uniform(0.8, 1.2))
        await _try_later(services, call, delay, _text(error))
        log.warning(
            "refund stays pending",
            **about,
            error=_text(error),
            retry_in=round(delay.total_seconds()),
        )
    else:
        log.info("refund answered", **about)


async def _ask(services: Services, provider: Provider, call: Call) -> None:
    request = _request(call)
    async with services.pool.acquire() as connection:
        in_doubt_for = await refund_calls.in_doubt_for(connection, call)
    if in_doubt_for is not None and in_doubt_for >= provider.key_lifetime:
        # The provider may have forgotten the key, so sending it again could pay twice.
        if not (found := await _look_up(provider, request)):
            raise CannotLookUp(
                "the outcome is unknown and the key has expired; a person must check"
            )
        await _store_answer(services, call, found, None)
        return
    async with services.pool.acquire() as connection:
        attempt = await refund_calls.begin_attempt(connection, call)
    if attempt is None:
        raise _LeaseLost
    try:
        refund = await _guarded(provider.refund(request))
    except ProviderError as error:
        otherwise = "unavailable" if isinstance(error, Unavailable) else "unknown"
        outcome = "declined" if isinstance(error, Declined) else otherwise
        async with services.pool.acquire() as connection:
            await refund_calls.end_attempt(connection, attempt, outcome, _text(error))
        if outcome != "declined":
            raise
        # After a lost reply, an error says nothing of what the earlier request did.
        found = None if in_doubt_for is None else await _look_up(provider, request)
        await _store_answer(services, call, found or _text(error), None)
    else:
        await _store_answer(services, call, refund, attempt)


async def _look_up(provider: Provider, request: RefundRequest) -> ProviderRefund | None:
    return await _guarded(provider.look_up(request))


async def _guarded(request: Awaitable[T]) -> T:
    """Bound a request in time, and take whatever the provider did not explain as unknown."""
    try:
        async with asyncio.timeout(_REQUEST_SECONDS):
            return await request
    except ProviderError:
        raise
    except Exception as error:
        raise OutcomeUnknown(describe(error)) from error


async def _store_answer(
    services: Services, call: Call, answer: ProviderRefund | str, attempt: int | None
) -> None:
    news = refund_news(call.provider, _request(call), answer)
    if news.envelope.refusal:
        raise OutcomeUnknown(f"the provider's answer is unusable: {news.envelope.refusal.detail}")
    async with transaction(services.pool) as connection:
        held = await refund_calls.finish(connection, call)
        # A refund that exists is a fact whoever holds the lease. A refusal is not: the new holder's
        # request may be succeeding at this moment.
        if not held and isinstance(answer, str):
            raise _LeaseLost
        if attempt is not None:
            await refund_calls.end_attempt(connection, attempt, "answered", None)
        sender = provider_sender(call.provider)
        stored = await inbox.store(connection, [news], sender, services.policy.wait_limit)
    await services.wake(lanes=stored.lanes, events=stored.has_results)


async def _try_later(services: Services, call: Call, delay: timedelta, error: str | None) -> None:
    async with services.pool.acquire() as connection:
        await refund_calls.try_later(connection, call, delay, error)


def _request(call: Call) -> RefundRequest:
    return RefundRequest(
        refund_id=call.refund_id,
        key=call.key,
        payment_reference=call.payment_reference,
        amount_minor=call.amount,
        currency=call.currency,
        entity=call.entity,
        note_number=call.note_number,
        reason=call.reason,
        other_method_id=call.other_method_id,
    )


def _text(error: ProviderError) -> str:
    return jsontext.storable(str(error) or type(error).__name__)[:1000]
