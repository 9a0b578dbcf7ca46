"""A sync whose state the console shows, and carrying out the one that is asked for there."""

import asyncio
from datetime import datetime

import structlog

from creditnotes.adapters.postgres.billing import syncs
from creditnotes.adapters.postgres.database import (
    Lock,
    Pool,
    is_transient,
    own_connection,
    try_session_lock,
)
from creditnotes.adapters.providers import ProviderError

from ..issuing.intake import Intake
from ..outbox.sender import Outbox
from ..runtime.logs import describe
from .accounts import BillingAccount
from .sync import Sync

log = structlog.get_logger()
_IDLE_SECONDS = 2


async def run_recorded(pool: Pool, job: Sync, since: datetime | None) -> None:
    """The caller holds the sync's lock."""
    account = job.report["account"]
    async with pool.acquire() as connection:
        await syncs.begin(connection, account)
    try:
        await job.run(since)
    except Exception as error:
        cause = str(error) if isinstance(error, ProviderError) else describe(error)
        async with pool.acquire() as connection:
            await syncs.fail(connection, account, cause)
        raise
    async with pool.acquire() as connection:
        await syncs.finish(connection, account, job.report)


async def sync_on_request_forever(
    intake: Intake, account: BillingAccount, outbox: Outbox, database_url: str
) -> None:
    while True:
        await sync_if_asked(intake, account, outbox, database_url)
        await asyncio.sleep(_IDLE_SECONDS)


async def sync_if_asked(
    intake: Intake, account: BillingAccount, outbox: Outbox, database_url: str
) -> None:
    """The request stays until a sync has ended, so another worker takes over from one that dies."""
    async with intake.pool.acquire() as connection:
        if not await syncs.asked(connection, account.name):
            return
    async with own_connection(database_url, long_running=True) as connection:
        if not await try_session_lock(connection, Lock.SYNC):
            return
        if not (request := await syncs.asked(connection, account.name)):
            return
        job = Sync(intake, account, lambda _: None, outbox=outbox)
        try:
            await run_recorded(intake.pool, job, request.since)
        except ProviderError as error:
            log.warning("sync failed", account=account.name, error=str(error))
        except Exception as error:
            if is_transient(error):
                raise
            log.exception("sync failed", account=account.name)
        await syncs.answered(connection, account.name, request)
