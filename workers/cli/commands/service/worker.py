"""`worker` and `migrate`."""

import asyncio
import signal
import time
from typing import Annotated

import structlog
import typer

from creditnotes.workers.actors import running_worker
from creditnotes.workers.cli.common import (
    Config,
    InSandbox,
    Temporary,
    installation_from,
    say,
    settings_from,
)
from creditnotes.workers.runtime.roles import ROLES
from creditnotes.workers.runtime.servers import prepare_database, server_urls
from creditnotes.workers.settings import CannotRun

app = typer.Typer()
log = structlog.get_logger()
_SIGNAL_POLL_SECONDS = 0.2


@app.command()
def worker(
    queues: Annotated[
        list[str] | None,
        typer.Option(
            "--queues", "-Q", help=f"Roles to play, with commas: {', '.join(ROLES)}. Default: all."
        ),
    ] = None,
    temporary: Temporary = False,
    sandbox: InSandbox = False,
    config: Config = None,
) -> None:
    """Run the service until SIGTERM or Ctrl-C. Any number of copies may run."""
    chosen = [role for given in queues or () for role in given.replace(",", " ").split()] or ROLES
    if unknown := set(chosen) - set(ROLES):
        raise CannotRun(f"--queues: {min(unknown)!r} is not one of {', '.join(ROLES)}")
    temporary = temporary or sandbox
    with installation_from(
        config, temporary=temporary, sandbox=sandbox, as_service=True
    ) as installation:
        settings = installation.settings
        received: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda signal_number, _: received.append(signal_number))
        with running_worker(installation, chosen):
            # Producers need an embedded Redis's address, which holds no secret.
            embedded = (
                {"redis_url": installation.redis_url} if temporary or not settings.redis_url else {}
            )
            log.info("worker started", roles=list(chosen), env=settings.env, **embedded)
            # A signal that lands on another thread is handled only when this one next wakes.
            while not received:
                time.sleep(_SIGNAL_POLL_SECONDS)
    log.info("worker stopped")


@app.command()
def migrate(config: Config = None) -> None:
    """Create the database's schema, or bring it up to date."""
    with server_urls(settings_from(config), with_redis=False, notify=say) as (database_url, _):
        applied, _ = asyncio.run(prepare_database(database_url, may_migrate=True))
    print(f"Applied {', '.join(applied)}." if applied else "The schema is up to date.")
