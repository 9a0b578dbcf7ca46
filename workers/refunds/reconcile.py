"""Settling pending refunds whose callback never came. It only asks, and never sends a refund."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import structlog

from creditnotes.adapters.postgres.database import wall_clock
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds import (
    provider_accounts,
    refund_calls,
    refund_checks,
    unclear_events,
)
from creditnotes.adapters.postgres.refunds.refund_checks import Check
from creditnotes.adapters.providers import (
    CannotLookUp,
    OutcomeUnknown,
    ProviderError,
    RefundRequest,
    Unavailable,
)

from ..issuing.intake import Intake
from ..settings import Settings
from .provider_calls import Account, Accounts, error_text
from .provider_messages import (
    REFUND_UPDATED,
    provider_message,
    refund_fields,
    refund_message,
    store_provider_message,
)

log = structlog.get_logger()
_LONGEST_SLEEP_SECONDS = 60
_BATCH = 200
_MOST_SILENCES = 5

Question = Callable[[], Awaitable[None]]


class Finding(NamedTuple):
    refund_id: str | None
    provider_refund_id: str | None
    provider: str
    status: str
    error: str | None = None


async def reconcile_forever(intake: Intake, accounts: Accounts, settings: Settings) -> None:
    async with intake.pool.acquire() as connection:
        # This worker may have been started with better settings than the last.
        await provider_accounts.try_now_what_settings_may_mend(connection)
        await refund_calls.sort_into_accounts(connection, accounts, again=True)
    seconds = settings.reconcile_seconds
    while True:
        await Reconciliation(intake, accounts, settings).check_accepted(timedelta(seconds=seconds))
        async with intake.pool.acquire() as connection:
            await provider_accounts.forget_idle_pauses(connection)
            await unclear_events.forget_others(connection)
        await asyncio.sleep(min(seconds, _LONGEST_SLEEP_SECONDS))


@dataclass
class Reconciliation:
    intake: Intake
    accounts: Accounts
    settings: Settings
    # What the provider showed of each refund: a status, `not_found`, or `unchecked` and why.
    findings: list[Finding] = field(default_factory=list)
    # The inbox positions of the news that was stored.
    positions: list[int] = field(default_factory=list)
    # Accounts that failed in this round, which are not asked again in it.
    _failed: dict[str, ProviderError] = field(default_factory=dict)
    _silences: Counter[str] = field(default_factory=Counter)

    async def check_accepted(self, interval: timedelta | None = None) -> None:
        """With no `interval`, all of them."""
        pool = self.intake.pool
        async with pool.acquire() as connection:
            await refund_checks.follow_the_books(connection, self.intake.policy.wait_limit)
            begun_at = await wall_clock(connection)
        while True:
            async with pool.acquire() as connection:
                checks = await refund_checks.take_due(connection, interval, begun_at, _BATCH)
            if checks is None:
                return
            await _by_provider([(x.provider, partial(self._check, x)) for x in checks])

    async def look_up_unknown(self) -> None:
        """Workers do this too, but each refund only as its own next try comes."""
        async with self.intake.pool.acquire() as connection:
            unknown = await refund_calls.in_doubt(connection)
        await _by_provider([(name, partial(self._look_up, name, x)) for name, x in unknown])

    async def _check(self, check: Check) -> None:
        refund, error = check.refund, None
        refund_id = refund.request.refund_id if refund.request else None
        try:
            found = await self._account(check.provider, check.entity).fetch(refund)
            if found.status != "pending":
                fields = refund_fields(found, refund.payment_reference, refund.currency)
                fields["refund_id"] = refund_id
                await self._store(
                    check.provider, provider_message(check.provider, REFUND_UPDATED, fields)
                )
            self.findings.append(Finding(refund_id, refund.id, check.provider, found.status))
        except ProviderError as failure:
            error = self._note_failure(check.provider, check.entity, failure)
            self.findings.append(Finding(refund_id, refund.id, check.provider, "unchecked", error))
            if isinstance(failure, Unavailable) and failure.passing:
                # An outage is no reason to call a person to every old refund.
                return
        overdue = timedelta(hours=self.settings.refund_overdue_hours)
        async with self.intake.pool.acquire() as connection:
            await refund_checks.note_outcome(connection, check, error, overdue)

    async def _look_up(self, provider: str, request: RefundRequest) -> None:
        try:
            if found := await self._account(provider, request.entity).look_up(request):
                await self._store(provider, refund_message(provider, request, found))
                self.findings.append(Finding(request.refund_id, found.id, provider, found.status))
            else:
                self.findings.append(Finding(request.refund_id, None, provider, "not_found"))
        except ProviderError as failure:
            error = self._note_failure(provider, request.entity, failure)
            self.findings.append(Finding(request.refund_id, None, provider, "unchecked", error))

    def _account(self, provider: str, entity: str) -> Account:
        name = self.accounts.name_of(provider, entity)
        if name in self._failed:
            raise self._failed[name].with_traceback(None)
        return self.accounts.of(provider, entity)

    def _note_failure(self, provider: str, entity: str, error: ProviderError) -> str:
        name = self.accounts.name_of(provider, entity)
        # One refund that cannot be read must not keep the rest from being checked.
        self._silences[name] += isinstance(error, OutcomeUnknown)
        is_down = isinstance(error, Unavailable) or self._silences[name] >= _MOST_SILENCES
        if error.cause and is_down and name not in self._failed:
            self._failed[name] = error
            log.warning("could not reconcile", account=name, error=error_text(error))
        return error_text(error)

    async def _store(self, provider: str, message: ValidatedMessage) -> None:
        if refusal := message.envelope.refusal:
            raise CannotLookUp(f"the provider's answer is unusable: {refusal.detail}")
        self.positions += (await store_provider_message(self.intake, provider, message)).positions


async def _by_provider(questions: list[tuple[str, Question]]) -> None:
    """Providers side by side, each asked one thing at a time, which leaves turns for refunds."""

    async def ask_all(provider: str) -> None:
        for name, question in questions:
            if name == provider:
                await question()

    asked = (ask_all(provider) for provider in {name for name, _ in questions})
    for outcome in await asyncio.gather(*asked, return_exceptions=True):
        if outcome:
            raise outcome
