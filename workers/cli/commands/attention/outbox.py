"""`outbox`: writes to billing systems and emails that were refused or are late."""

from typing import Annotated

import typer

from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.workers.cli.common import AsJson, Config, fail_for, print_answer, with_connection
from creditnotes.workers.cli.runner.run import command_line_sender

app = typer.Typer()
commands = typer.Typer(
    help="Retry or dismiss writes to billing systems, and emails.", no_args_is_help=True
)
app.add_typer(commands, name="outbox")
Kind = Annotated[str, typer.Argument(help="As shown by `status`, such as `write-back`.")]


@commands.command()
def retry(
    kind: Kind,
    subjects: Annotated[
        list[str] | None, typer.Argument(help="Default: all that are refused or late.")
    ] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Have workers try again now, once the cause is mended."""
    queued = with_connection(config, lambda x: obligations.retry(x, kind, subjects or None))
    _report("queued", queued, subjects or [], "is done, under way or unknown", as_json)


@commands.command()
def dismiss(
    kind: Kind, subjects: list[str], as_json: AsJson = False, config: Config = None
) -> None:
    """Take what is refused or waits off `status`, once you have seen to them by hand."""
    by = command_line_sender().caller
    dismissed = with_connection(config, lambda x: obligations.dismiss(x, kind, subjects, by))
    _report("dismissed", dismissed, subjects, "is not refused", as_json)


def _report(verb: str, changed: list[str], asked: list[str], why_not: str, as_json: bool) -> None:
    unchanged = [subject for subject in asked if subject not in changed]
    report = {verb: changed, "unchanged": unchanged}
    print_answer(report, f"{verb.capitalize()} {len(changed)}.", as_json)
    fail_for(f"{subject} {why_not}." for subject in unchanged)
