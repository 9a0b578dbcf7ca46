"""The `creditnotes` command."""

import sys

import redis
import typer

from ...adapters.files import UnreadableFile
from ...adapters.postgres.database import UNREACHABLE
from ..garbage import collect_garbage_seldom
from ..logs import describe
from ..settings import CannotRun
from . import (
    dead_letters,
    demo,
    documents,
    exports,
    messages,
    refunds,
    retention,
    serve,
    service,
    status,
    verify,
    webhooks,
)
from .common import COULD_NOT_RUN, say

app = typer.Typer(
    help="Turns billing facts into numbered credit notes, refunds and events.",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks can show local variables, and those hold URLs and keys.
    pretty_exceptions_enable=False,
)
app.callback()(service.options)
app.command()(demo.demo)
app.command()(messages.run)
app.command()(messages.publish)
app.command()(messages.preview)
app.command()(service.worker)
app.command()(service.migrate)
app.add_typer(dead_letters.app, name="dead-letters")
for module in (serve, status, refunds, webhooks, documents, exports, verify, retention):
    app.add_typer(module.app)


def main() -> None:
    collect_garbage_seldom()
    try:
        app(prog_name="creditnotes")
    except (CannotRun, UnreadableFile) as error:
        say(f"error: {error}")
        sys.exit(COULD_NOT_RUN)
    except (*UNREACHABLE, redis.RedisError) as error:
        say(f"error: {describe(error)}. What was stored is kept; it is safe to run this again.")
        sys.exit(COULD_NOT_RUN)
