"""`export`."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from creditnotes.adapters.exports import CannotExport, whole_or_nothing, write_export
from creditnotes.workers.operations.export_scope import scope_of
from creditnotes.workers.runtime.servers import prepare_database, server_urls
from creditnotes.workers.settings import CannotRun, Settings

from ..common import Config, interrupt_on_sigterm, say, settings_from
from ..days import day_option

app = typer.Typer()
commands = typer.Typer(help="Write the books as CSV.", no_args_is_help=True)
app.add_typer(commands, name="export")


First = Annotated[date | None, day_option("--from", "The first day, in the entity's time zone.")]
Last = Annotated[date | None, day_option("--to", "The last day, which is included.")]
AsOf = Annotated[date | None, day_option("--as-of", "At the end of this day. Default: now.")]
Entity = Annotated[str | None, typer.Option("--entity", help="One billing entity. Default: all.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="The file to write. Default: standard output.")
]
Bom = Annotated[
    bool, typer.Option("--bom", help="Start with the mark that Excel needs to read UTF-8.")
]
WithUpstream = Annotated[
    bool, typer.Option("--with-upstream", help="Add invoices, payments and chargebacks.")
]


def _add_plain_export(name: str, summary: str) -> None:
    @commands.command(name, help=summary)
    def command(
        first: First = None,
        last: Last = None,
        entity: Entity = None,
        output: Output = None,
        bom: Bom = False,
        config: Config = None,
    ) -> None:
        _export(name, config, output, bom, first, last, entity)


_add_plain_export("notes", "Credit and debit notes, with a row for each line.")
_add_plain_export("refunds", "Refunds, with the provider's ids and their dates.")
_add_plain_export("rollforward", "Credit and refunds payable, from opening to closing balance.")


@commands.command()
def tax(
    first: First = None,
    last: Last = None,
    entity: Entity = None,
    with_replacements: Annotated[
        bool,
        typer.Option("--with-replacements", help="Add the replacement invoices numbered here."),
    ] = False,
    output: Output = None,
    bom: Bom = False,
    config: Config = None,
) -> None:
    """Tax on notes, by jurisdiction and rate."""
    _export("tax", config, output, bom, first, last, entity, with_replacements=with_replacements)


@commands.command()
def journal(
    first: First = None,
    last: Last = None,
    entity: Entity = None,
    with_upstream: WithUpstream = False,
    output: Output = None,
    bom: Bom = False,
    config: Config = None,
) -> None:
    """Double-entry rows for the general ledger."""
    _export("journal", config, output, bom, first, last, entity, with_upstream=with_upstream)


@commands.command()
def aging(
    as_of: AsOf = None,
    entity: Entity = None,
    output: Output = None,
    bom: Bom = False,
    config: Config = None,
) -> None:
    """Credit that customers have not spent, by its age."""
    _export("aging", config, output, bom, None, as_of, entity)


@commands.command()
def datev(
    first: Annotated[date, day_option("--from", "The first day, in the entity's time zone.")],
    last: Annotated[date, day_option("--to", "The last day, which is included.")],
    entity: Annotated[
        str | None, typer.Option("--entity", help="Default: the only one set up for DATEV.")
    ] = None,
    output: Output = None,
    config: Config = None,
) -> None:
    """The journal as a DATEV booking batch. Name the file EXTF_something.csv."""
    from creditnotes.adapters.exports.datev import write_datev

    settings, path = settings_from(config), None if output == Path("-") else output
    set_up = settings.datev_entities
    if not entity and len(set_up) != 1:
        raise CannotRun(
            f"name one of {', '.join(set_up)} with --entity"
            if set_up
            else "no entity is set up for DATEV; set consultant and client in ledgers.ENTITY.datev"
        )
    scope = scope_of(settings, first, last, entity or set_up[0])
    with books_to_export(settings, path) as url:
        written = asyncio.run(write_datev(url, scope, path))
    say(f"Exported {written.bookings:,} booking(s) from {first} to the end of {last}.")
    for file in written.further_files:
        say(f"They need more than one batch, so import {file} too.")


@contextmanager
def books_to_export(settings: Settings, path: Path | None) -> Iterator[str]:
    """The database's URL, for a block that writes to `path`."""
    # So that no partial file is left.
    interrupt_on_sigterm()
    with server_urls(settings, with_redis=False, notify=say) as (url, _):
        asyncio.run(prepare_database(url, may_migrate=not settings.production))
        try:
            yield url
        except CannotExport as error:
            raise CannotRun(str(error)) from None
        except OSError as error:
            cause = error.strerror or error
            raise CannotRun(f"the export to {path or 'standard output'} failed: {cause}") from None


def _export(
    name: str,
    config: Path | None,
    path: Path | None,
    bom: bool,
    first: date | None,
    last: date | None,
    entity: str | None,
    **options: Any,
) -> None:
    path = None if path == Path("-") else path
    settings = settings_from(config)
    scope = replace(scope_of(settings, first, last, entity), **options)
    with books_to_export(settings, path) as url, whole_or_nothing(path) as output:
        output.write("\ufeff" * bom)
        count = asyncio.run(write_export(url, name, scope, output))
    span = (f" from {first}" if first else "") + (f" to the end of {last}" if last else "")
    say(f"Exported {count:,} row(s){span}.")
