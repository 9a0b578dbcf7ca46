"""Sending one operator command, and waiting until it is decided."""

import asyncio
import uuid
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

import typer

from creditnotes.adapters.postgres.database import Lock, try_lock
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.reads import queries, reports
from creditnotes.domain.engine import shapes
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.runtime.servers import Installation
from creditnotes.workers.services import Services

from .. import tables
from ..common import NOT_ALL_DONE, print_json, say, with_services
from .run import command_line_sender
from .second_worker import own_worker

SOURCE = "cli"
_WAIT_SECONDS = 60
_SOON = timedelta(seconds=1)


def carry_out(
    installation: Installation, kind: str, data: dict[str, Any], subject: str
) -> shapes.Result:
    """`subject` is the field of `data` that names the record which the command is about."""
    given = {field: value for field, value in data.items() if value is not None}
    require_text(given)

    async def store(services: Services) -> list[int]:
        # Otherwise a mistyped id would wait for days, as a message that came early does.
        found = await queries.ids_named(services.pool, subject, given[subject])
        if len(found) != 1:
            fault = "names several notes, so give an id" if found else "is not known"
            say(f"error: {given[subject]!r} {fault}; see `status`.")
            raise typer.Exit(NOT_ALL_DONE)
        given[subject] = found[0]
        return await store_command(services, kind, given)

    [result] = see_through(installation, with_services(installation, store))
    return result


def require_text(*arguments: Any) -> None:
    try:
        jsontext.check_storable(list(arguments))
    except Refused:
        raise typer.BadParameter("an argument is not valid UTF-8") from None


def command(kind: str, data: dict[str, Any], expect: str | None = None) -> ValidatedMessage:
    event = {"id": str(uuid.uuid4()), "source": SOURCE, "type": kind, "data": data}
    raw = jsontext.dumps(event | ({"expect": expect} if expect else {})).encode()
    return ValidatedMessage.of(Incoming(raw), command_line_sender())


async def store_command(
    services: Services, kind: str, data: dict[str, Any], expect: str | None = None
) -> list[int]:
    stored = await services.intake.accept([command(kind, data, expect)], command_line_sender())
    return stored.positions


def print_result(result: shapes.Result, *more: str, as_json: bool) -> None:
    """Ends the command with a failure unless the message is done. `more` are lines for people."""
    if as_json:
        print_json(result)
    else:
        tables.print_lines([outcome_line(result), *more])
    if result["status"] != "done":
        raise typer.Exit(NOT_ALL_DONE)


def outcome_line(result: shapes.Result) -> str:
    if approval := result.get("approval"):
        return tables.approval_line(approval)
    return ": ".join(filter(None, (result["status"], result["code"], result["detail"])))


def see_through(installation: Installation, positions: Sequence[int]) -> list[shapes.Result]:
    """The messages' results. Workers that are running decide them, with their own settings."""

    async def has_workers(services: Services) -> bool:
        async with services.pool.acquire() as connection:
            return not await try_lock(connection, Lock.STREAM)

    async def is_moving(services: Services) -> bool:
        async with services.pool.acquire() as connection:
            if others_work:
                return bool(await reports.count_queued(connection, min(positions), max(positions)))
            # Nobody else would send the refund that a retry starts.
            return await reports.anything_due(connection, max(positions), _SOON)

    async def results(services: Services) -> list[shapes.Result]:
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_SECONDS):
                while await is_moving(services):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
        async with services.pool.acquire() as connection:
            found = await reports.results_at(connection, positions)
        return [found[position][1] for position in positions]

    if not positions:
        return []
    if others_work := with_services(installation, has_workers):
        return with_services(installation, results)
    with own_worker(installation):
        return with_services(installation, results)
