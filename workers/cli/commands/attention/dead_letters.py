"""`dead-letters`: messages that raised an error."""

from typing import Annotated

import typer

from creditnotes.adapters.postgres.queue import dead_letters
from creditnotes.workers.cli import tables
from creditnotes.workers.cli.common import (
    AsJson,
    Config,
    fail_for,
    print_answer,
    print_json,
    run_once,
    with_connection,
)
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.operations.dead_letters import release_dead_letters
from creditnotes.workers.services import Services

app = typer.Typer()
commands = typer.Typer(
    help="List, replay or discard messages that raised an error.", no_args_is_help=True
)
app.add_typer(commands, name="dead-letters")
Positions = Annotated[
    list[int],
    typer.Argument(help="As shown by `list`.", metavar="POSITION...", min=1, max=2**63 - 1),
]


@commands.command("list")
def list_parked(as_json: AsJson = False, config: Config = None) -> None:
    """Show each dead letter, its error, and how many messages it holds up."""
    letters = with_connection(config, dead_letters.parked)
    if as_json:
        print_json({"dead_letters": letters})
    else:
        tables.print_dead_letters(letters)


@commands.command()
def replay(positions: Positions, as_json: AsJson = False, config: Config = None) -> None:
    """Decide dead letters again, once their cause is mended."""
    _release(positions, "replayed", as_json, config)


@commands.command()
def discard(positions: Positions, as_json: AsJson = False, config: Config = None) -> None:
    """Refuse dead letters, so that their customers' later messages go on."""
    _release(positions, "discarded", as_json, config)


def _release(positions: list[int], verb: str, as_json: bool, config: Config) -> None:
    async def release(services: Services) -> list[int]:
        by = command_line_sender().caller if verb == "discarded" else None
        return await release_dead_letters(services.intake, positions, discarded_by=by)

    released = run_once(config, release)
    missing = [position for position in positions if position not in released]
    report = {verb: released, "not_dead_letters": missing}
    print_answer(report, f"{verb.capitalize()} {len(released)}.", as_json)
    fail_for(f"{position} is not a dead letter." for position in missing)
