"""The `creditnotes` command. A subcommand's module is imported only when it is run."""

import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from ..runtime.garbage_collection import collect_garbage_seldom

# Each command: the module whose `app` holds it, and its line in `--help`.
COMMANDS = {
    "demo": ("demo", "Take a few invoices through every trigger."),
    "run": ("run", "Decide the messages in files, and report."),
    "publish": ("run", "Store the messages in files for workers to decide."),
    "preview": ("run", "Show what messages would do, and store nothing."),
    "sync": ("sync", "Load a billing system's history, and compare it with the books."),
    "worker": ("service.worker", "Run the workers."),
    "serve": ("service.serve", "Run the HTTP gateway, the console and the workers."),
    "migrate": ("service.worker", "Create the database's schema, or bring it up to date."),
    "doctor": ("service.doctor", "Check the set-up, and say what to change."),
    "keys": ("service.serve", "Make, list and revoke API keys."),
    "status": ("attention.status", "Show queues, workers and what needs a person."),
    "show": ("attention.status", "Show a note, an invoice, a customer or a message."),
    "approvals": (
        "attention.approvals",
        "List, approve and reject what waits for a second person.",
    ),
    "dismiss": ("attention.status", "Take refusals and unclear events off `status`."),
    "dead-letters": (
        "attention.dead_letters",
        "List, replay or discard messages that raised an error.",
    ),
    "correct": ("correct", "Credit an invoice, and issue it again corrected."),
    "refunds": ("attention.refunds", "List and settle refunds that are not over."),
    "reconcile": ("attention.refunds", "Compare refunds and disputes with the providers'."),
    "webhooks": ("attention.webhooks", "See webhook endpoints, and send events again."),
    "outbox": ("attention.outbox", "Retry or dismiss writes to billing systems, and emails."),
    "document": ("document", "Write notes as PDF and as e-invoices."),
    "send": ("send", "Email a note to its customer again."),
    "export": ("export", "Write the books as CSV."),
    "close": ("close", "Seal a month, and write its pack for the auditor."),
    "verify": ("verify", "Recompute the books, and name each record that differs."),
    "customer": ("customers", "Set a customer's details."),
    "erase": ("customers", "Remove a customer's personal data."),
    "prune": ("service.prune", "Drop old message bodies and webhook attempts."),
}


class _LazyGroup(TyperGroup):
    """Holds a stand-in for each command, which is all that `--help` needs."""

    def __init__(self, **attributes: Any) -> None:
        super().__init__(**attributes)
        for name, (_, summary) in COMMANDS.items():
            self.add_command(TyperCommand(name, short_help=summary))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] in COMMANDS:
            module = import_module(f".commands.{COMMANDS[args[0]][0]}", __name__)
            self.commands.update(typer.main.get_group(module.app).commands)
            collect_garbage_seldom()
        return super().resolve_command(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        # Importing rich would take longer than all the rest.
        self.rich_markup_mode = None
        super().format_help(ctx, formatter)


app = typer.Typer(
    cls=_LazyGroup,
    help="Turns billing facts into numbered credit notes, refunds and events.",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks can show local variables, and those hold URLs and keys.
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"creditnotes {version('creditnotes')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    collect_garbage_seldom()
    try:
        app(prog_name="creditnotes")
    except Exception as error:
        from .common import COULD_NOT_RUN, explanation, say

        if (text := explanation(error)) is None:
            raise
        say(f"error: {text}")
        sys.exit(COULD_NOT_RUN)
