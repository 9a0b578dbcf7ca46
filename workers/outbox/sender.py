"""Leasing obligations, and recording what became of each."""

import asyncio
import random
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import timedelta

import structlog

from creditnotes.adapters.postgres.database import UNREACHABLE, Pool, is_transient, transaction
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.outbox.obligations import Obligation, Owed
from creditnotes.adapters.postgres.refunds import provider_accounts
from creditnotes.adapters.postgres.refunds.refund_calls import LEASE
from creditnotes.adapters.providers import CannotLookUp, Declined, NotYet, ProviderError
from creditnotes.domain.engine.decide import Decision

from ..refunds.provider_calls import error_text
from ..refunds.retry_rules import first_pause, seconds_until_retry
from ..runtime.cancellation import cancel_until_done
from ..runtime.logs import describe
from .errand import Errand, Job, LeaseLost

log = structlog.get_logger()
_LOOK_SECONDS = 0.5
_SETTLE_SECONDS = 0.05
_DUE_WITHIN = timedelta(seconds=10)
_RENEWALS_PER_LEASE = 4
# A passing fault is first tried again this often, a second apart, before its account is paused.
_QUICK_RETRIES = 2


class Outbox:
    """With no errands it makes no query. Jobs are tasks beside the actors, and hold no thread."""

    def __init__(self, pool: Pool, errands: Sequence[Errand]) -> None:
        self._pool, self.errands = pool, errands
        self._errand_of = {account: errand for errand in errands for account in errand.accounts}
        self._jobs: dict[asyncio.Task[None], str] = {}

    def owed(self, decisions: Sequence[Decision]) -> list[Owed]:
        return [owed for errand in self.errands for owed in errand.owed(decisions)]

    async def send_forever(self, roles: Collection[str]) -> None:
        """Each worker looks for itself, so nothing depends on Redis."""
        accounts = [name for name, errand in self._errand_of.items() if errand.role in roles]
        while accounts:
            await self._start_due(accounts)
            await self._until_a_job_ends()
        await asyncio.Event().wait()

    async def drain(self, accounts: Collection[str] | None = None) -> None:
        """Carry out, in this process, all that is due now."""
        while await self._start_due(self._errand_of if accounts is None else accounts):
            await self._until_a_job_ends()

    async def settle(self, accounts: Collection[str] | None = None) -> None:
        """Carry out, beside any workers, all that is due within ten seconds."""
        accounts = self._errand_of if accounts is None else accounts
        while accounts:
            async with self._pool.acquire() as connection:
                if not await obligations.any_due_soon(connection, accounts, _DUE_WITHIN):
                    return
            await self.drain(accounts)
            await asyncio.sleep(_SETTLE_SECONDS)

    async def stop(self, grace_seconds: float) -> None:
        """Let jobs finish for a while, then hand the rest back."""
        if self._jobs:
            await asyncio.wait(self._jobs, timeout=grace_seconds)
            await cancel_until_done(list(self._jobs))

    async def _start_due(self, accounts: Collection[str]) -> bool:
        """Says whether any job is under way."""
        for account in accounts:
            errand = self._errand_of[account]
            if (room := errand.at_once - list(self._jobs.values()).count(account)) > 0:
                async with self._pool.acquire() as connection:
                    leased = await obligations.lease_due(connection, account, room)
                for obligation in leased:
                    job = asyncio.create_task(self._run(errand, obligation))
                    self._jobs[job] = account
                    job.add_done_callback(self._jobs.pop)
        return bool(self._jobs)

    async def _until_a_job_ends(self) -> None:
        if not self._jobs:
            return await asyncio.sleep(_LOOK_SECONDS)
        await asyncio.wait(self._jobs, timeout=_LOOK_SECONDS, return_when=asyncio.FIRST_COMPLETED)

    async def _run(self, errand: Errand, obligation: Obligation) -> None:
        renewing = asyncio.create_task(self._keep_lease(obligation))
        try:
            await self._record(obligation, await self._perform(errand, obligation))
        except LeaseLost:
            pass
        except asyncio.CancelledError:
            with suppress(*UNREACHABLE):
                async with self._pool.acquire() as connection:
                    await obligations.hand_back(connection, obligation, "due")
            raise
        except Exception as error:
            # The lease runs out, and it is taken up again.
            log.warning("could not record an obligation", error=describe(error))
        finally:
            renewing.cancel()

    async def _perform(self, errand: Errand, obligation: Obligation) -> ProviderError | None:
        try:
            await errand.perform(Job(self._pool, obligation))
        except ProviderError as error:
            return error
        except Exception as error:
            if isinstance(error, LeaseLost) or is_transient(error):
                raise
            log.exception("unexpected error; will try again", subject=obligation.subject)
            return ProviderError(describe(error))
        return None

    async def _record(self, obligation: Obligation, error: ProviderError | None) -> None:
        about = log.bind(kind=obligation.kind, subject=obligation.subject)
        account, text = obligation.account, error_text(error) if error else ""
        async with transaction(self._pool) as connection:
            if error is None:
                await obligations.hand_back(connection, obligation, "done")
            elif isinstance(error, Declined | CannotLookUp):
                await obligations.hand_back(connection, obligation, "refused", text)
                about.error("obligation refused", error=text)
            else:
                is_quick = error.passing and not error.retry_after
                is_quick &= obligation.retries < _QUICK_RETRIES
                seconds = seconds_until_retry(error, obligation.retries + 1, random.uniform(0.8, 1))
                delay = timedelta(seconds=1 if is_quick else seconds)
                await obligations.hand_back(
                    connection, obligation, "due", text, delay, lets_pass=isinstance(error, NotYet)
                )
                about.warning("obligation put off", error=text, retry_in=delay.seconds)
                if is_quick:
                    return
                if error.cause:
                    asked = timedelta(seconds=error.retry_after or 0)
                    waits = first_pause(error), asked
                    await provider_accounts.pause(connection, account, error.cause, text, *waits)
                    return
            await provider_accounts.resume(connection, [account])

    async def _keep_lease(self, obligation: Obligation) -> None:
        while True:
            await asyncio.sleep(LEASE.total_seconds() / _RENEWALS_PER_LEASE)
            with suppress(*UNREACHABLE):
                async with self._pool.acquire() as connection:
                    await obligations.renew(connection, obligation)
