"""One leased refund: get the provider's answer into the inbox, or schedule another try."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import structlog
from tenacity import (
    AsyncRetrying,
    retry_if_exception,
    stop_after_attempt,
    wait_random_exponential,
)

from creditnotes.adapters.postgres.database import UNREACHABLE
from creditnotes.adapters.postgres.refunds import provider_accounts, refund_calls
from creditnotes.adapters.postgres.refunds.refund_calls import LEASE, Call, UnansweredAttempts
from creditnotes.adapters.providers import CannotLookUp, ProviderError, ProviderRefund

from ..runtime import tracing
from . import retry_rules
from .attempt_log import Answer, RefundRecords
from .provider_calls import Account, Accounts, error_text
from .provider_messages import refund_message
from .retry_rules import LookUp, Verdict

log = structlog.get_logger()
_RENEW_SECONDS = LEASE.total_seconds() / 4
# Given a refund's id before it is first sent.
Hold = Callable[[str], Awaitable[Verdict]]


class _LeaseLost(Exception):
    """Another worker has the refund, or a callback has settled it."""


class Sending:
    def __init__(
        self,
        records: RefundRecords,
        accounts: Accounts,
        restored_from: datetime | None,
        call: Call,
        hold: Hold | None = None,
    ) -> None:
        self._hold = hold
        self._records, self._accounts, self._restored_from = records, accounts, restored_from
        self._pool = records.pool
        self._call = call
        self._account_name = accounts.name_of(call.provider, call.request.entity)
        self._renewed_at = time.monotonic()
        self._attempts = 0
        self._wait_asked = 0.0
        self._log = log.bind(
            refund_id=call.refund_id, credit_note_id=call.note_id, provider=self._account_name
        )

    async def run(self) -> None:
        renewing = asyncio.create_task(self._keep_lease())
        try:
            await self._ask_until_answered()
        except _LeaseLost:
            return
        except ProviderError as error:
            await self._try_later(error)
        except asyncio.CancelledError:
            with suppress(*UNREACHABLE):
                await self._hand_back(0, None)
            raise
        else:
            self._log.info("refund answered")
        finally:
            renewing.cancel()

    async def _keep_lease(self) -> None:
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            asked_at = time.monotonic()
            with suppress(*UNREACHABLE):
                async with self._pool.acquire() as connection:
                    if not await refund_calls.renew(connection, self._call):
                        self._renewed_at -= LEASE.total_seconds()
                        return
                self._renewed_at = asked_at

    def _holds_lease(self) -> bool:
        return time.monotonic() - self._renewed_at < LEASE.total_seconds()

    async def _ask_until_answered(self) -> None:
        account = self._accounts.of(self._call.provider, self._call.request.entity)
        jitter = wait_random_exponential(0.1, 1)
        async for attempt in AsyncRetrying(
            retry=retry_if_exception(retry_rules.may_retry_at_once),
            stop=stop_after_attempt(retry_rules.REQUESTS_PER_LEASE),
            wait=lambda state: self._wait_asked + jitter(state),
            reraise=True,
        ):
            with attempt:
                try:
                    await self._ask(account)
                except ProviderError as error:
                    self._wait_asked = error.retry_after or 0
                    raise

    async def _ask(self, account: Account) -> None:
        doubt = None
        if self._attempts or self._call.lease > 1:
            async with self._pool.acquire() as connection:
                doubt = await refund_calls.unanswered_attempts(connection, self._call)
        since_restore = datetime.now(UTC) - self._restored_from if self._restored_from else None
        lifetime = account.provider.key_lifetime
        step = retry_rules.before_sending(doubt, self._call.age, lifetime, since_restore)
        if await self._answers(account, step):
            return
        held = await self._hold(self._call.refund_id) if self._hold and not doubt else None
        if not await self._answers(account, held):
            await self._send(account, doubt)

    async def _send(self, account: Account, doubt: UnansweredAttempts | None) -> None:
        asked_at = time.monotonic()
        attempt = await self._records.begin_attempt(self._call)
        if attempt is None:
            raise _LeaseLost
        self._renewed_at, self._attempts = asked_at, self._attempts + 1
        about = {
            "creditnotes.refund_id": self._call.refund_id,
            "creditnotes.credit_note_id": self._call.note_id,
            "creditnotes.provider": self._call.provider,
        }
        try:
            with tracing.calling("refund.send", self._call.traceparent, about):
                refund = await account.refund(self._call.request, self._holds_lease)
        except ProviderError as error:
            outcome = retry_rules.attempt_outcome(error)
            async with self._pool.acquire() as connection:
                await refund_calls.end_attempt(connection, attempt, outcome, error_text(error))
            await self._answers(account, retry_rules.after_error(error, doubt, self._attempts))
        else:
            await self._store(refund, attempt)

    async def _answers(self, account: Account, step: LookUp | Verdict) -> bool:
        """Take the step, and say whether it gave an answer, which is then stored."""
        found: ProviderRefund | Verdict
        if isinstance(step, LookUp):
            try:
                found = await account.look_up(self._call.request) or step.if_absent
            except ProviderError as error:
                found = step.if_unable(error)
        else:
            found = step
        if isinstance(found, ProviderError):
            raise found
        if found is not None:
            await self._store(found)
        return found is not None

    async def _store(self, answer: ProviderRefund | str, attempt: int | None = None) -> None:
        call = self._call
        provider_message = refund_message(call.provider, call.request, answer)
        if provider_message.envelope.refusal:
            raise CannotLookUp(
                f"the provider's answer is unusable: {provider_message.envelope.refusal.detail}"
            )
        provider_message = replace(
            provider_message,
            envelope=replace(provider_message.envelope, traceparent=call.traceparent),
        )
        given = Answer(call, self._account_name, provider_message, isinstance(answer, str), attempt)
        if not await self._records.store(given):
            raise _LeaseLost

    async def _try_later(self, error: ProviderError) -> None:
        text, flag = error_text(error), isinstance(error, CannotLookUp)
        jitter = random.uniform(0.8, 1.2)
        seconds = retry_rules.seconds_until_retry(error, self._call.lease, jitter)
        await self._hand_back(seconds, text, flag=flag)
        if flag:
            self._log.error("refund needs a person", error=text)
        else:
            self._log.warning("refund stays pending", error=text, retry_in=round(seconds))
        async with self._pool.acquire() as connection:
            if not error.cause:
                await provider_accounts.resume(connection, [self._account_name])
                return
            first = retry_rules.first_pause(error)
            asked = timedelta(seconds=error.retry_after or 0)
            name = self._account_name
            if await provider_accounts.pause(connection, name, error.cause, text, first, asked):
                log.error("provider account paused", account=name, cause=error.cause, error=text)

    async def _hand_back(self, seconds: float, error: str | None, *, flag: bool = False) -> None:
        delay = timedelta(seconds=seconds)
        async with self._pool.acquire() as connection:
            await refund_calls.try_later(
                connection, self._call, self._account_name, delay, error, flag=flag
            )
