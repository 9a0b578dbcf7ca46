"""`sync`."""

import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from typing import Annotated

import typer

from creditnotes.adapters.postgres.billing import objects
from creditnotes.adapters.postgres.database import Lock, own_connection, try_session_lock
from creditnotes.adapters.providers import ProviderError
from creditnotes.workers.billing.recorded_sync import run_recorded
from creditnotes.workers.billing.sync import Sync, SyncReport, in_words
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun, load_settings

from .. import tables
from ..common import (
    NOT_ALL_DONE,
    AsJson,
    Config,
    installation_from,
    print_answer,
    print_json,
    say,
    with_services,
)
from ..runner.second_worker import SecondWorker, own_worker

app = typer.Typer()
_PROGRESS_SECONDS = 2


@app.command()
def sync(
    since: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="Load only from this day, in UTC."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and compare, and store nothing.")
    ] = False,
    replay: Annotated[
        bool, typer.Option("--replay", help="Only read again the objects that `status` lists.")
    ] = False,
    dismiss: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only take this object off `status`.")
    ] = None,
    hand_over: Annotated[
        bool,
        typer.Option(
            "--hand-over-credit",
            help="Also give the billing system the credit from before go-live.",
        ),
    ] = False,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Load the billing system's history, and compare. Exits with 1 if the books differ."""
    if not load_settings(config).billing_credentials:
        raise CannotRun("set billing_system to stripe or chargebee, with its credentials")
    if sum(map(bool, (since or dry_run or hand_over, replay, dismiss))) > 1:
        raise CannotRun("--replay and --dismiss each go alone")
    if dry_run and hand_over:
        raise CannotRun("--hand-over-credit writes, so it cannot go with --dry-run")
    start = since and since.replace(tzinfo=UTC)

    async def each_account(services: Services) -> list[SyncReport]:
        reports = []
        if hand_over and not any(x.connector.writes_back for x in services.billing.values()):
            raise CannotRun("--hand-over-credit: nothing is written back to the billing system")
        async with own_connection(
            services.installation.database_url, long_running=True
        ) as connection:
            if not (dry_run or await try_session_lock(connection, Lock.SYNC)):
                raise CannotRun("another sync is running")
            for account in services.billing.values():
                job = Sync(
                    services.intake,
                    account,
                    _progress(account.name),
                    second.start_if_worthwhile,
                    services.outbox,
                    hands_over=hand_over,
                )
                try:
                    if replay or dry_run:
                        await (job.replay() if replay else job.rehearse(start))
                    else:
                        await run_recorded(services.pool, job, start)
                except ProviderError as error:
                    raise CannotRun(
                        f"{error}. Run this again, and it goes on from there."
                    ) from None
                reports.append(job.report)
        return reports

    with installation_from(config) as installation:
        if dismiss:
            with_services(installation, lambda services: _dismiss(services, dismiss, as_json))
            return
        with (
            nullcontext() if dry_run else own_worker(installation),
            closing(second := SecondWorker(installation)),
        ):
            reports = with_services(installation, each_account)
    ok = not any(
        x["difference_count"] or x["unread_count"] or x["unwritten_count"] for x in reports
    )
    if as_json:
        print_json({"ok": ok, "accounts": reports})
    else:
        for report in reports:
            _print(report, dry_run=dry_run, replay=replay)
    if not ok:
        raise typer.Exit(NOT_ALL_DONE)


async def _dismiss(services: Services, ids: list[str], as_json: bool) -> None:
    async with services.pool.acquire() as connection:
        dismissed = await objects.dismiss(connection, ids)
    print_answer({"dismissed": dismissed}, f"Dismissed {len(dismissed)}.", as_json)
    if missing := [name for name in ids if name not in dismissed]:
        say(f"Not listed as unread: {', '.join(missing)}")
        raise typer.Exit(NOT_ALL_DONE)


def _progress(account: str) -> Callable[[str], None]:
    due = time.monotonic() + _PROGRESS_SECONDS

    def show(text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PROGRESS_SECONDS
            say(f"{account}: {text}")

    return show


def _print(report: SyncReport, *, dry_run: bool, replay: bool) -> None:
    tables.print_records("Could not be read", report["unread"], "kind id cause")
    title = f"{report['unwritten_count']:,} note(s) not written back"
    tables.print_records(title, report["unwritten"], "number=Note cause")
    rows = ({**x, "ours": x["ours"] or "missing"} for x in report["differences"])
    tables.print_records("Differences", rows, "kind id figure theirs=There ours=Here currency")
    if count := report["early_credit_count"]:
        tables.print_line(
            f"{count:,} note(s) from before go-live have credit that {report['account']} was not"
            " given. Unless you have added it there yourself, run `sync --hand-over-credit`."
        )
    unread = f"{report['unread_count']:,} object(s) could not be read"
    if replay:
        tables.print_line(f"{report['account']}: {unread}.")
        return
    stored = f"{report['new_messages']:,} new message(s)"
    if dry_run:
        stored = f"Nothing was stored; {report['not_loaded']:,} would be new"
    went_on = " went on from an earlier run, and" * report["resumed"]
    tables.print_line(
        f"{report['account']}:{went_on} read {in_words(report['read'])}. {stored}."
        f" {report['difference_count']:,} figure(s) differ, and {unread}."
    )
