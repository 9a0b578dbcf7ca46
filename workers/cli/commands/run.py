"""`run`, `publish` and `preview`: the commands that read messages from files."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from creditnotes.adapters.files import DoubtfulSheet, read_inputs
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.reads import summaries
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.csv_credits import Sheet
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.bulk.summary import BriefBooks, Summary
from creditnotes.workers.issuing.preview import preview as preview_message
from creditnotes.workers.runtime.servers import Installation
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun, load_settings

from .. import csv_options, tables
from ..common import (
    NOT_ALL_DONE,
    AsJson,
    Config,
    InSandbox,
    Temporary,
    installation_from,
    print_json,
    run_once,
    say,
    with_services,
)
from ..csv_options import Batch, DecimalMark, DryRun, Encoding
from ..runner.run import Run, command_line_sender
from ..runner.second_worker import SecondWorker, own_worker
from ..runner.vendor_files import with_vendors_json
from .document import DocumentsFolder, write_documents

app = typer.Typer()
T = TypeVar("T")
Inputs = Iterable[Incoming | Sheet]
Files = Annotated[
    list[Path],
    typer.Argument(
        help="JSON Lines, JSON, CSV, UBL, CII or Factur-X files, or - for standard input.",
        metavar="FILE...",
    ),
]
Entity = Annotated[
    str | None, typer.Option(help="The entity whose Stripe or Chargebee JSON the files hold.")
]


@app.command()
def run(
    files: Files,
    temporary: Temporary = False,
    sandbox: InSandbox = False,
    step: Annotated[
        bool,
        typer.Option("--step", help="Let each message settle, refunds included, before the next."),
    ] = False,
    as_json: AsJson = False,
    documents: DocumentsFolder = None,
    dry_run: DryRun = False,
    batch: Batch = None,
    decimal_mark: DecimalMark = None,
    encoding: Encoding = None,
    entity: Entity = None,
    config: Config = None,
) -> None:
    """Publish the files' messages, run workers until they have settled, and report."""
    name = csv_options.batch_name(batch)
    with (
        _explaining_interrupt(temporary=temporary, dry_run=dry_run or sandbox),
        _reading(files, config, entity, encoding, decimal_mark) as inputs,
        installation_from(config, temporary=temporary, sandbox=sandbox) as installation,
    ):
        if dry_run:
            _dry_run(installation, inputs, name, as_json)
        elif as_json:
            report = run_messages(installation, inputs, Run.report, step, name, shown=False)
            note_ids = [note["id"] for note in report["credit_notes"]]
            written = (
                {"documents": write_documents(installation, note_ids, documents)}
                if documents
                else {}
            )
            print_json({**report, **written})
            _exit_for(report["results"])
        else:
            summary, books = run_messages(installation, inputs, _in_brief, step, name, shown=True)
            tables.print_summary(summary, books["credit_notes"])
            tables.print_books(books, books["note_totals"], books["unlinked"])
            if documents:
                write_documents(
                    installation, _note_ids(installation, summary.customer_ids), documents
                )
            _conclude(summary, waited=True)


@app.command()
def publish(
    files: Files,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for running workers to decide them.")
    ] = False,
    as_json: AsJson = False,
    dry_run: DryRun = False,
    batch: Batch = None,
    decimal_mark: DecimalMark = None,
    encoding: Encoding = None,
    entity: Entity = None,
    config: Config = None,
) -> None:
    """Store the files' messages for workers to decide."""
    name = csv_options.batch_name(batch)

    async def store(services: Services) -> None:
        running = Run(services, can_wait=wait, batch=name)
        await running.send(inputs)
        await running.settle()
        stored, repeats = running.stored, running.repeats
        if as_json:
            report = await running.results()
            print_json({"stored": stored, "repeats": repeats, **report})
            _exit_for([x for x in report["results"] if wait or x["status"] == "rejected"])
        else:
            tables.print_summary(summary := await running.summary())
            tables.print_line(
                f"Stored {stored:,} new message(s); {repeats:,} had been sent before."
            )
            _conclude(summary, waited=wait)

    with (
        _explaining_interrupt(temporary=False, dry_run=dry_run),
        _reading(files, config, entity, encoding, decimal_mark) as inputs,
        installation_from(config) as installation,
    ):
        if dry_run:
            _dry_run(installation, inputs, name, as_json)
        else:
            with_services(installation, store)


@app.command()
def preview(files: Files, as_json: AsJson = False, config: Config = None) -> None:
    """Show what each message alone would do to the books as they stand. Nothing is stored."""
    sender = command_line_sender()

    async def decide_each(services: Services) -> list[shapes.Result]:
        results = []
        for item in inputs:
            if isinstance(item, Sheet):
                raise CannotRun(f"{item.name} is CSV; preview it with `run --dry-run`")
            message = ValidatedMessage.of(item, sender)
            results.append(await preview_message(services.pool, services.policy, message, sender))
        return results

    with _reading(files, config, None, None, None) as inputs:
        results = run_once(config, decide_each)
    if as_json:
        print_json({"results": results})
    else:
        tables.print_previews(results)
    _exit_for(results)


class _Interrupted(KeyboardInterrupt):
    def __init__(self, stored: int) -> None:
        self.stored = stored


@contextmanager
def _explaining_interrupt(*, temporary: bool, dry_run: bool) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        # At least, as a commit may have been under way.
        stored = interrupt.stored if isinstance(interrupt, _Interrupted) else 0
        say(
            f"Interrupted after storing at least {stored:,} new message(s)."
            if stored
            else "Interrupted."
        )
        if dry_run:
            say("Nothing was stored.")
        elif temporary:
            say(
                "The books of --temp are thrown away. Refunds that were sent to a real provider"
                " stand, and running this again would send them again."
            )
        else:
            say(
                "What was stored is kept, and its refunds may have been paid. It is safe to run"
                " this again: it finishes the rest, and repeats no note or refund."
            )
        raise


@contextmanager
def _reading(
    files: Files, config: Config, entity: Entity, encoding: Encoding, mark: DecimalMark
) -> Iterator[Inputs]:
    options = csv_options.sheet_options(encoding, mark)
    whose = cache(lambda: entity or load_settings(config).shared_entity)
    try:
        yield with_vendors_json(read_inputs(files, options), whose)
    except DoubtfulSheet as error:
        raise CannotRun(str(error)) from None


def run_messages(
    installation: Installation,
    inputs: Inputs,
    report: Callable[[Run], Awaitable[T]],
    step: bool,
    batch: str = "",
    *,
    shown: bool,
) -> T:
    stored = 0

    def on_stored(count: int) -> None:
        nonlocal stored
        stored = count
        second.start_if_worthwhile(count)

    async def settled(services: Services) -> T:
        with tables.progress(shown=shown) as on_progress:
            running = Run(services, on_progress, on_stored, batch=batch)
            await running.send(inputs, step=step)
            await running.finish()
        return await report(running)

    try:
        with own_worker(installation), closing(SecondWorker(installation)) as second:
            return with_services(installation, settled)
    except KeyboardInterrupt:
        raise _Interrupted(stored) from None


async def _in_brief(running: Run) -> tuple[Summary, BriefBooks]:
    summary = await running.summary()
    return summary, await running.books(summary.customer_ids)


def _note_ids(installation: Installation, customer_ids: Sequence[str]) -> list[str]:
    async def read(services: Services) -> list[str]:
        async with services.pool.acquire() as connection:
            return await summaries.note_ids(connection, customer_ids)

    return with_services(installation, read)


def _dry_run(installation: Installation, inputs: Inputs, batch: str, as_json: bool) -> None:
    sender = command_line_sender()
    report = with_services(
        installation, lambda services: rehearse(services, inputs, batch, sender, brief=not as_json)
    )
    (print_json if as_json else csv_options.print_dry_run)(report)
    _exit_for(report["results"])


def _conclude(summary: Summary, *, waited: bool) -> None:
    for sheet in summary.sheets:
        csv_options.print_sheet(sheet)
    has_messages = summary.counts.total() > sum(sheet["rows"] for sheet in summary.sheets)
    if waited and (has_messages or not summary.sheets):
        tables.print_tally(summary)
    if summary.count("rejected") or (waited and summary.count("waiting")):
        raise typer.Exit(NOT_ALL_DONE)


def _exit_for(results: Sequence[shapes.Result]) -> None:
    if any(result["status"] != "done" for result in results):
        raise typer.Exit(NOT_ALL_DONE)
