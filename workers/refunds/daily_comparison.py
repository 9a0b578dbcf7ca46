"""Comparing each account's recent days with its provider's lists, once a day."""

import asyncio
from datetime import timedelta

import structlog

from creditnotes.adapters.postgres.database import wall_clock
from creditnotes.adapters.postgres.refunds import comparisons, unclear_events
from creditnotes.adapters.providers import UnclearNotice

from ..issuing.intake import Intake
from ..settings import Settings
from .comparison import Comparison, described
from .provider_calls import Accounts

log = structlog.get_logger()
_LOOK_SECONDS = 300
_RETRY_AFTER = timedelta(hours=1)


async def compare_forever(intake: Intake, accounts: Accounts, settings: Settings) -> None:
    while True:
        await compare_due(intake, accounts, settings)
        await asyncio.sleep(_LOOK_SECONDS)


async def compare_due(intake: Intake, accounts: Accounts, settings: Settings) -> None:
    for name in accounts:
        async with intake.pool.acquire() as connection:
            if not await comparisons.take_if_due(connection, name, _RETRY_AFTER):
                continue
            now = await wall_clock(connection)
        span = (now - timedelta(days=settings.reconcile_days), now)
        comparison = Comparison.of(intake, accounts, name, span, settings.go_live_of(name))
        await comparison.run()
        await _tell_a_person(comparison)
        counts = {"agreed": comparison.agreed, "differed": len(comparison.faults)}
        if comparison.errors:
            log.warning("could not compare all", account=name, errors=comparison.errors, **counts)
            continue
        log.info("compared with the provider", account=name, **counts)
        async with intake.pool.acquire() as connection:
            await comparisons.put_off(connection, name, timedelta(days=1))


async def _tell_a_person(comparison: Comparison) -> None:
    """`status` lists each difference once, unless what was stored is sure to mend it."""
    for x in comparison.faults:
        here, there = x["here"], x["there"]
        moves_on = here and there and here["status"] in ("pending", "open") and x["positions"]
        if not here or (moves_on and x["finding"] == "status_differs"):
            continue
        references = [x["payment_reference"]]
        detail = f"the books had {described(here)}, and the provider shows {described(there)}"
        notice = UnclearNotice(
            kind=f"{x['kind']}.{x['finding']}",
            id=x["id"],
            payment_references=references,
            detail=detail,
        )
        async with comparison.intake.pool.acquire() as connection:
            await unclear_events.store(connection, comparison.scope, notice, references)
