"""Sending refunds to their providers: many at once, and each account at its own pace."""

import asyncio
import math
from collections import defaultdict
from datetime import datetime

import structlog

from creditnotes.adapters.postgres.refunds import provider_accounts, refund_calls
from creditnotes.adapters.postgres.refunds.refund_calls import Call

from ..issuing.intake import Intake
from ..runtime.cancellation import cancel_until_done
from ..runtime.logs import log_fault
from .attempt_log import RefundRecords
from .call_with_retries import Hold, Sending
from .provider_calls import Accounts

log = structlog.get_logger()
_CALLS_AT_ONCE = 64
_MOST_CALLS_AT_ONCE = 512
# A worker leases only what the rate limit lets it send this soon.
_AHEAD_SECONDS = 0.75
_REFILL_SECONDS = 0.2


class RefundSender:
    """Calls run as tasks beside the actors, so a slow provider holds no actor's thread."""

    def __init__(
        self,
        intake: Intake,
        accounts: Accounts,
        restored_from: datetime | None,
        hold: Hold | None = None,
    ) -> None:
        self._hold = hold
        self._pool, self._accounts, self._restored_from = intake.pool, accounts, restored_from
        self._records = RefundRecords(intake)
        self._feeders: dict[str, asyncio.Task[None]] = {}
        self._calls: dict[str, set[asyncio.Task[None]]] = defaultdict(set)
        # Accounts that have had calls come due since their feeder last looked.
        self._woken: set[str] = set()
        self._stopping = False

    async def start_due_calls(self) -> None:
        async with self._pool.acquire() as connection:
            await refund_calls.sort_into_accounts(connection, self._accounts)
            due = await refund_calls.accounts_due(connection)
        self._woken.update(due)
        for account in due:
            if account not in self._feeders and not self._stopping:
                self._feeders[account] = asyncio.create_task(self._feed(account))

    async def send(self, call: Call) -> None:
        await Sending(self._records, self._accounts, self._restored_from, call, self._hold).run()

    async def stop(self, grace_seconds: float) -> None:
        """Let calls finish for a while, then hand the rest back."""
        self._stopping = True
        # A feeder may be leasing at this moment, and its calls must not be left behind.
        await _finish(set(self._feeders.values()), 2)
        await _finish({task for tasks in self._calls.values() for task in tasks}, grace_seconds)

    async def _feed(self, account: str) -> None:
        try:
            while not self._stopping:
                self._woken.discard(account)
                if not await self._start_calls(account) and account not in self._woken:
                    return
        except Exception as error:
            log_fault(log.bind(account=account), error, "could not lease refunds")
        finally:
            del self._feeders[account]

    async def _start_calls(self, account: str) -> bool:
        """Start as many as there is room for, and say whether more may be due."""
        known = self._accounts.get(account)
        rate = known.provider.rate_limit if known else None
        running = self._calls[account]
        at_once = min(max(_CALLS_AT_ONCE, 2 * (rate or 0)), _MOST_CALLS_AT_ONCE)
        if (room := at_once - len(running)) < at_once // 4:
            await asyncio.wait(running, timeout=1, return_when=asyncio.FIRST_COMPLETED)
            return True
        async with self._pool.acquire() as connection:
            paused, booked_seconds = await provider_accounts.state(connection, account)
            if paused:
                room = int(await provider_accounts.may_try_one(connection, account))
            elif rate:
                room = min(room, max(0, math.ceil((_AHEAD_SECONDS - booked_seconds) * rate)))
            calls = await refund_calls.lease_due(connection, room, account) if room else []
        for call in calls:
            task = asyncio.create_task(self._run(call))
            running.add(task)
            task.add_done_callback(running.discard)
        if paused or len(calls) < room:
            return False
        if rate:
            await asyncio.sleep(_REFILL_SECONDS)
        return True

    async def _run(self, call: Call) -> None:
        try:
            await self.send(call)
        except Exception as error:
            # The lease runs out, and the call is taken up again.
            about = log.bind(refund_id=call.refund_id, credit_note_id=call.note_id)
            log_fault(about, error, "refund call failed")


async def _finish(tasks: set[asyncio.Task[None]], grace_seconds: float) -> None:
    if tasks:
        _, unfinished = await asyncio.wait(tasks, timeout=grace_seconds)
        await cancel_until_done(unfinished)
