"""What the commands share."""

import asyncio
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, TypeVar

import redis
import structlog
import typer

from creditnotes.adapters.files import UnreadableFile
from creditnotes.adapters.postgres.database import UNREACHABLE, Connection, own_connection, snapshot
from creditnotes.domain.values import jsontext

from ..runtime.logs import configure_logs, describe
from ..runtime.servers import Installation, open_installation
from ..services import Services, open_services
from ..settings import CannotRun, SandboxSettings, Settings, load_settings, unknown_variables

T = TypeVar("T")
NOT_ALL_DONE = 1
COULD_NOT_RUN = 2

Config = Annotated[
    Path | None,
    typer.Option(
        "--config", help="Settings file. Default: CREDITNOTES_CONFIG, or ./creditnotes.toml."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Temporary = Annotated[
    bool, typer.Option("--temp", help="Use throwaway embedded servers, and ignore configured ones.")
]
InSandbox = Annotated[
    bool,
    typer.Option(
        "--sandbox",
        help="Rehearse: as --temp, but the sandbox pays every refund and nothing is sent out.",
    ),
]


def say(text: str) -> None:
    """For people, so on standard error."""
    print(text, file=sys.stderr, flush=True)


def explanation(error: Exception) -> str | None:
    """None for an error that nobody foresaw, which needs its traceback."""
    if isinstance(error, CannotRun | UnreadableFile):
        return str(error)
    if isinstance(error, (*UNREACHABLE, redis.RedisError)):
        return f"{describe(error)}. What was stored is kept; it is safe to run this again."
    return None


def print_json(value: object) -> None:
    sys.stdout.buffer.write(jsontext.dumps(value).encode() + b"\n")
    sys.stdout.flush()


def print_answer(value: object, sentence: str, as_json: bool) -> None:
    if as_json:
        print_json(value)
    else:
        print(sentence)


def fail_for(faults: Iterable[str]) -> None:
    """Says each, and then ends the command with a failure if there is any."""
    if text := "\n".join(faults):
        say(text)
        raise typer.Exit(NOT_ALL_DONE)


def settings_from(
    config: Path | None, log_level: str = "warning", *, sandbox: bool = False
) -> Settings:
    settings = load_settings(config)
    if sandbox:
        settings = in_sandbox(settings)
    configure_logs(settings.log_level or log_level)
    for name, near in unknown_variables().items():
        structlog.get_logger().warning("unknown setting is ignored", variable=name, similar=near)
    for pattern, entities in settings.shared_number_formats():
        text = "entities share a number format, so they will issue the same numbers"
        structlog.get_logger().warning(text, format=pattern, entities=entities)
    return settings


def in_sandbox(settings: Settings) -> Settings:
    os.environ["OTEL_TRACES_EXPORTER"] = "none"
    return SandboxSettings.like(settings)


def interrupt_on_sigterm() -> None:
    """Unwind as on Ctrl-C, so that workers and embedded servers stop in order."""
    # A shell starts a background job with SIGINT ignored.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


@contextmanager
def installation_from(
    config: Path | None, *, temporary: bool = False, sandbox: bool = False, as_service: bool = False
) -> Iterator[Installation]:
    """A service logs what a command would say."""
    # Until the servers are ready there is no work to finish, and the wait for them can be long.
    interrupt_on_sigterm()
    settings = settings_from(config, "info" if as_service else "warning", sandbox=sandbox)
    notify = structlog.get_logger().info if as_service else say
    with open_installation(settings, temporary=temporary or sandbox, notify=notify) as installation:
        yield installation


def with_services(installation: Installation, work: Callable[[Services], Awaitable[T]]) -> T:
    async def opened() -> T:
        async with open_services(installation) as services:
            return await work(services)

    return asyncio.run(opened())


def run_once(config: Config, work: Callable[[Services], Awaitable[T]]) -> T:
    """For a command that needs the servers for one step."""
    with installation_from(config) as installation:
        return with_services(installation, work)


def read_books(config: Config, read: Callable[[Connection], Awaitable[T]]) -> T:
    async def in_snapshot(services: Services) -> T:
        async with snapshot(services.pool) as connection:
            return await read(connection)

    return run_once(config, in_snapshot)


def with_connection(config: Config, work: Callable[[Connection], Awaitable[T]]) -> T:
    """For a command that needs only the database."""

    async def opened(url: str) -> T:
        async with own_connection(url) as connection:
            return await work(connection)

    with installation_from(config) as installation:
        return asyncio.run(opened(installation.database_url))
