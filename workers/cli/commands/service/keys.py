"""`keys`: making, listing and revoking API keys."""

import re
from collections.abc import Sequence
from decimal import Decimal
from enum import StrEnum
from typing import Annotated

import typer
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.access import api_keys
from creditnotes.adapters.postgres.access.api_keys import ApiKey
from creditnotes.adapters.postgres.database import Connection
from creditnotes.domain.engine.shapes import Money, Time
from creditnotes.domain.messages.admission import ANY_SOURCE, is_reserved
from creditnotes.domain.messages.envelope import DEFAULT_SOURCE
from creditnotes.domain.values.limits import MAX_ID_LENGTH
from creditnotes.domain.values.money import DIGITS, to_major, to_minor
from creditnotes.domain.values.notation import time_view
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.cli.common import (
    AsJson,
    Config,
    print_answer,
    print_json,
    say,
    with_connection,
)
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.settings import CannotRun

app = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_LIMIT = re.compile(r"([A-Za-z]{3})=([0-9]{1,15}(?:\.[0-9]{1,18})?)")


class KeyReport(TypedDict):
    id: str
    name: str
    scopes: Sequence[str]
    sources: Sequence[str]
    limits: dict[str, Money]
    created_by: str
    created_at: Time
    revoked_at: Time | None


class Scope(StrEnum):
    READ = "read"
    PUBLISH = "publish"
    CREDIT = "credit"


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="The system that will use it, such as `billing`.")],
    scopes: Annotated[list[Scope], typer.Option("--scope", help="What it may do. Repeatable.")],
    sources: Annotated[
        list[str] | None,
        typer.Option(
            "--source",
            help="For publish: a message `source` that it may use, or * for any. Repeatable."
            " Default: those of the name's other keys, or else `default`.",
        ),
    ] = None,
    limits: Annotated[
        list[str] | None,
        typer.Option("--limit", help="For credit: the largest note, as USD=50.00. Repeatable."),
    ] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Make a key and print it, once. Keys of one name are one caller, so they can be rotated."""
    if not _NAME.fullmatch(name):
        raise CannotRun("a key's name is 1 to 64 letters, digits, dots, dashes and underscores")
    if (Scope.CREDIT in scopes) != bool(limits):
        raise CannotRun("--scope credit and --limit, such as --limit USD=50.00, go together")
    if sources and Scope.PUBLISH not in scopes:
        raise CannotRun("--source needs --scope publish")
    for source in sources or ():
        if is_reserved(source) or not (source.isprintable() and 0 < len(source) <= MAX_ID_LENGTH):
            raise CannotRun(f"--source: {source!r} is reserved, or cannot be a message's source")
    credit_limits = _read_limits(limits or [])

    async def make(connection: Connection) -> tuple[ApiKey, str]:
        async with connection.transaction():
            granted = sources or []
            if Scope.PUBLISH in scopes and not sources:
                granted = _usual_sources(name, await api_keys.every_key(connection))
            return await api_keys.create(
                connection,
                name,
                [scope.value for scope in scopes],
                sources=granted,
                credit_limits=credit_limits,
                created_by=command_line_sender().caller,
            )

    key, secret = with_connection(config, make)
    if as_json:
        print_json(_view(key) | {"key": secret})
    else:
        say(f"Made {_line(key)}\nThe key is shown only now:")
        print(secret)


@app.command("list")
def list_keys(as_json: AsJson = False, config: Config = None) -> None:
    """Show every key, without its secret."""
    keys = with_connection(config, api_keys.every_key)
    text = "\n".join(map(_line, keys)) or "There are no API keys."
    print_answer({"keys": [_view(key) for key in keys]}, text, as_json)


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="As `keys list` shows it.")],
    config: Config = None,
) -> None:
    """Stop a key from working, at once."""
    key = key_id.isalnum() and with_connection(config, lambda x: api_keys.revoke(x, key_id))
    if not key:
        # What was given is not repeated, as it may be the key itself.
        raise CannotRun("no key has that id; `creditnotes keys list` shows the ids")
    print(_line(key))


def _usual_sources(name: str, keys: list[ApiKey]) -> list[str]:
    """Sharing a source shares its idempotency keys and results, so it has to be asked for."""
    live = [key for key in keys if not key.revoked_at]
    if inherited := [source for key in live if key.name == name for source in key.sources]:
        return inherited
    for key in live:
        if {DEFAULT_SOURCE, ANY_SOURCE}.intersection(key.sources):
            raise CannotRun(
                f"{key.name!r} already publishes under the source {DEFAULT_SOURCE!r}: give this"
                f" key its own with --source, or share that one with --source {DEFAULT_SOURCE}"
            )
    return [DEFAULT_SOURCE]


def _read_limits(given: list[str]) -> dict[str, int]:
    limits: dict[str, int] = {}
    for text in given:
        found = _LIMIT.fullmatch(text)
        if not found or (currency := found[1].upper()) not in DIGITS:
            raise CannotRun(f"--limit: {text!r} is not a currency and amount such as USD=50.00")
        if currency in limits:
            raise CannotRun(f"--limit: {currency} is given twice")
        try:
            limits[currency] = to_minor(Decimal(found[2]), currency, "limit")
        except Refused as refusal:
            raise CannotRun(f"--{refusal.detail.removeprefix('data.')}") from None
    return limits


def _view(key: ApiKey) -> KeyReport:
    return {
        "id": key.id,
        "name": key.name,
        "scopes": key.scopes,
        "sources": key.sources,
        "limits": {name: to_major(minor, name) for name, minor in key.credit_limits.items()},
        "created_by": key.created_by,
        "created_at": time_view(key.created_at),
        "revoked_at": time_view(key.revoked_at),
    }


def _line(key: ApiKey) -> str:
    limits = [f"{name}={amount}" for name, amount in _view(key)["limits"].items()]
    parts = {"scopes": key.scopes, "sources": key.sources, "limits": limits}
    shown = [f"{label}: {', '.join(values)}" for label, values in parts.items() if values]
    state = f"revoked {time_view(key.revoked_at)}" if key.revoked_at else "active"
    return "  ".join([key.id, key.name, state, *shown])
