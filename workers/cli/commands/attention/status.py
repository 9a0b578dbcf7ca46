"""`status`, `show` and `dismiss`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from creditnotes.adapters.postgres.books import missing_e_invoices
from creditnotes.adapters.postgres.reads import excess, lookup
from creditnotes.domain.values import jsontext
from creditnotes.workers.cli import status_tables
from creditnotes.workers.cli.common import (
    NOT_ALL_DONE,
    AsJson,
    Config,
    fail_for,
    print_answer,
    print_json,
    read_books,
    run_once,
    say,
)
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.operations.status import KINDS, StatusReport
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun

app = typer.Typer()


@app.command()
def status(
    limit: Annotated[int, typer.Option(min=0, max=10_000, help="Items to list per kind.")] = 10,
    ignore: Annotated[
        list[str] | None, typer.Option(help=f"Kinds to leave out: {', '.join(KINDS)}.")
    ] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Show queues, workers and what needs a person. Exits with 1 if anything does."""
    ignored = {kind for given in ignore or () for kind in given.replace(",", " ").split()}
    if unknown := ignored - set(KINDS):
        raise CannotRun(f"--ignore: {min(unknown)!r} is not one of {', '.join(KINDS)}")

    async def read(services: Services) -> StatusReport:
        standing = await services.status.overview()
        groups = await services.status.needs_attention(limit, queues=standing["queues"])
        groups = [group for group in groups if group["count"] and group["kind"] not in ignored]
        return {"ok": not groups, "attention": groups, **standing}

    report = run_once(config, read)
    (print_json if as_json else status_tables.print_status)(report)
    if not report["ok"]:
        raise typer.Exit(NOT_ALL_DONE)


@app.command()
def show(
    name: Annotated[
        str,
        typer.Argument(
            help="A note's number; the id of a note, refund, invoice, payment, customer or"
            " message; or a message's position."
        ),
    ],
    source: Annotated[str, typer.Option(help="The source, for a message's id.")] = "default",
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Show a note with its timeline, or an invoice, a customer or a message."""
    sought = [jsontext.storable(x) for x in (name.strip(), source)]
    found = read_books(config, lambda connection: lookup.find(connection, *sought))
    (print_json if as_json else status_tables.print_found)(found)
    if not any(found.values()):
        say(f"No note, refund, invoice, payment, customer or message goes by {name!r}.")
        raise typer.Exit(NOT_ALL_DONE)


@app.command()
def dismiss(
    positions: Annotated[
        list[int] | None,
        typer.Argument(help="As shown by `status`.", metavar="POSITION...", min=1, max=2**63 - 1),
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Every refusal that is listed.")] = False,
    subject: Annotated[
        str | None, typer.Option("--excess", help="A charge or invoice that gave back too much.")
    ] = None,
    without_e_invoice: Annotated[
        str | None,
        typer.Option("--e-invoice", metavar="ID", help="A note that can have no e-invoice."),
    ] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Take refusals, unclear provider events and excesses that have been seen to off `status`."""
    if every + bool(positions) + bool(subject) + bool(without_e_invoice) != 1:
        raise CannotRun(
            "give either the positions that `status` shows, --excess, --e-invoice or --all"
        )
    dismiss_one = missing_e_invoices.dismiss if without_e_invoice else excess.dismiss
    subject = subject or without_e_invoice
    by = command_line_sender().caller

    async def take_off(services: Services) -> Sequence[int | str]:
        if not subject:
            return await services.status.dismiss_refusals(positions or None, by)
        async with services.pool.acquire() as connection:
            return [subject] * await dismiss_one(connection, jsontext.storable(subject), by)

    done = run_once(config, take_off)
    asked: Sequence[int | str] = [subject] if subject else sorted(set(positions or ()))
    missing = [name for name in asked if name not in done]
    print_answer({"dismissed": done, "not_listed": missing}, f"Dismissed {len(done):,}.", as_json)
    why = "is not a refusal, an event, an excess or a note that `status` lists"
    fail_for(f"{name} {why}." for name in missing)
