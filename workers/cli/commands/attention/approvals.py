"""`approvals`."""

from collections import Counter
from typing import Annotated

import typer

from creditnotes.adapters.postgres.queue.routing import owners
from creditnotes.adapters.postgres.reads import approval_queue
from creditnotes.domain.engine import shapes
from creditnotes.domain.messages import keys
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.cli import tables
from creditnotes.workers.cli.common import (
    NOT_ALL_DONE,
    AsJson,
    Config,
    installation_from,
    print_json,
    read_books,
    say,
    with_services,
)
from creditnotes.workers.cli.runner.one_command import (
    SOURCE,
    print_result,
    require_text,
    see_through,
    store_command,
)
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.issuing.file_rulings import rulings_on_file
from creditnotes.workers.services import Services

app = typer.Typer()
approvals = typer.Typer(help="List, approve and reject what waits.", no_args_is_help=True)
app.add_typer(approvals, name="approvals")

Named = Annotated[str, typer.Argument(help="A request's, a note's or a file's id.", metavar="ID")]
Comment = Annotated[str | None, typer.Option(help="Kept with the request.")]


@approvals.command("list")
def list_waiting(
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="The most to show.")] = 200,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Show the requests and bulk files that wait for approval, oldest first."""
    queue = read_books(config, lambda connection: approval_queue.queue(connection, limit))
    (print_json if as_json else _print_queue)(queue)


@approvals.command()
def approve(
    name: Named,
    comment: Comment = None,
    expect: Annotated[str | None, typer.Option(help="Accept figures that have changed.")] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Carry out a command that another person asked for."""
    _rule("credit_note.approve", name, comment, expect, as_json, config)


@approvals.command()
def reject(
    name: Named, comment: Comment = None, as_json: AsJson = False, config: Config = None
) -> None:
    """Turn down a command that another person asked for."""
    _rule("credit_note.reject", name, comment, None, as_json, config)


def _rule(
    kind: str, name: str, comment: str | None, expect: str | None, as_json: bool, config: Config
) -> None:
    require_text(name, comment, expect)
    fields = {keys.approval(name): "approval_id", keys.note(name): "credit_note_id"}
    is_file = False

    async def store(services: Services) -> list[int]:
        nonlocal is_file
        async with services.pool.acquire() as connection:
            known = await owners(connection, fields)
        if known:
            data = {fields[min(known)]: name, "comment": comment}
            return await store_command(services, kind, data, expect)
        is_file, sender = True, command_line_sender()
        try:
            messages = await rulings_on_file(
                services.pool, kind, name, sender, SOURCE, comment=comment, expect=expect
            )
        except Refused as refusal:
            is_unknown = not name.startswith(approval_queue.FILE_PREFIX)
            say(f"error: {f'{name!r} is not known' if is_unknown else refusal.detail}.")
            raise typer.Exit(NOT_ALL_DONE) from None
        return (await services.intake.accept(messages, sender)).positions

    with installation_from(config) as installation:
        results = see_through(installation, with_services(installation, store))
    if not is_file:
        print_result(results[0], as_json=as_json)
        return
    undone = [result for result in results if result["status"] != "done"]
    if as_json:
        print_json({"results": results})
    else:
        tables.print_lines(f"{x['credit_note_id']}: {x['code']}: {x['detail']}" for x in undone)
        counts: Counter[str] = Counter(x["approval"]["status"] for x in results if "approval" in x)
        counts["not decided"] = len(undone)
        parts = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        tables.print_line(f"{len(results):,} row(s): {parts}.")
    if undone:
        raise typer.Exit(NOT_ALL_DONE)


def _print_queue(queue: shapes.ApprovalQueue) -> None:
    # Not a table, which would fold the ids that the next command needs.
    lines: list[str] = []
    for x in queue["requests"]:
        lines += (
            f"{x['id']}  {x['amount']} {x['currency']} for {x['customer_id']},"
            f" of which {x['refund']} in cash",
            f"    asked by {x['requested_by']} at {x['requested_at']}",
            f"    {x['type']} {jsontext.dumps(x['data'])}",
        )
    for file in queue["files"]:
        lines.append(f"{file['id']}  {file['name']}")
        lines.append(f"    sent by {file['requested_by']} at {file['requested_at']}")
        lines += (
            f"    {x['rows']:,} row(s): {x['amount']} {x['currency']},"
            f" of which {x['refund']} in cash"
            for x in file["totals"]
        )
    if queue["has_more"]:
        lines.append("More are waiting; see --limit.")
    hint = "To decide one: creditnotes approvals approve|reject ID"
    tables.print_lines([*lines, hint if lines else "Nothing waits for approval."])
