"""`run`, `publish` and `preview`: the commands that read messages from files."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from ...adapters.files import check_readable, read_messages
from ...adapters.postgres.inbox import Checked
from ...domain.incoming import Incoming
from ...domain.views import View
from ..actors import running_worker
from ..preview import preview as preview_message
from ..roles import INTAKE, ROLES
from ..running import Run, command_line_sender
from ..servers import Site
from ..services import Services
from . import tables
from .common import NOT_ALL_DONE, AsJson, Config, Temporary, print_json, site_from, with_services

Files = Annotated[
    list[Path],
    typer.Argument(
        help="JSON Lines, JSON or UBL files, or - for standard input.", metavar="FILE..."
    ),
]


def run(
    files: Files,
    temporary: Temporary = False,
    step: Annotated[
        bool,
        typer.Option("--step", help="Let each message settle, refunds included, before the next."),
    ] = False,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Publish the files' messages, run workers until they have settled, and report."""
    messages = _read(files)
    with site_from(config, temporary=temporary) as site:
        report = run_messages(site, messages, step=step, as_json=as_json)
    if as_json:
        print_json(report)
    else:
        tables.print_report(report)
    _exit_for(report["results"])


def run_messages(
    site: Site, messages: Iterable[Incoming], *, step: bool, as_json: bool
) -> dict[str, list[View]]:
    async def see_through(services: Services) -> dict[str, list[View]]:
        with tables.progress(shown=not as_json) as on_progress:
            running = Run(services, on_progress)
            await running.send(messages, step=step)
            await running.finish()
        return await running.report(with_events=as_json)

    # The stream is left to long-running workers, whose settings decide what it may carry.
    with running_worker(site, [role for role in ROLES if role != INTAKE]):
        return with_services(site, see_through)


def publish(
    files: Files,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for running workers to decide them.")
    ] = False,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Store the files' messages for workers to decide."""
    messages = _read(files)

    async def store(services: Services) -> tuple[Run, Sequence[View]]:
        running = Run(services, can_wait=wait)
        await running.send(messages)
        await running.settle()
        return running, await running.results()

    with site_from(config) as site:
        running, results = with_services(site, store)
    if as_json:
        print_json({"stored": running.stored, "repeats": running.repeats, "results": results})
    else:
        tables.print_published(results, running.stored, running.repeats, waited=wait)
    _exit_for([result for result in results if wait or result["status"] == "rejected"])


def preview(files: Files, as_json: AsJson = False, config: Config = None) -> None:
    """Show what each message alone would do to the books as they stand. Nothing is stored."""
    messages, sender = _read(files), command_line_sender()

    async def decide_each(services: Services) -> list[View]:
        return [await preview_message(services, Checked.of(x, sender), sender) for x in messages]

    with site_from(config) as site:
        results = with_services(site, decide_each)
    if as_json:
        print_json({"results": results})
    else:
        tables.print_previews(results)
    _exit_for(results)


def _read(files: list[Path]) -> Iterator[Incoming]:
    for file in files:
        check_readable(file)
    return (message for file in files for message in read_messages(file))


def _exit_for(results: Sequence[View]) -> None:
    if any(result["status"] != "done" for result in results):
        raise typer.Exit(NOT_ALL_DONE)
