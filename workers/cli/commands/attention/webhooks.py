"""`webhooks`: endpoints, their backlog, and sending events again."""

from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime, time
from typing import Annotated, TypeVar

import typer

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.webhooks import webhook_endpoints, webhook_reports
from creditnotes.adapters.postgres.webhooks.webhook_reports import DeliveryReport, EndpointReport
from creditnotes.domain.values import jsontext
from creditnotes.workers.actors import running_worker
from creditnotes.workers.cli import tables
from creditnotes.workers.cli.common import (
    AsJson,
    Config,
    fail_for,
    installation_from,
    print_answer,
    print_json,
    say,
    with_services,
)
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.runtime.roles import EVENTS, WEBHOOKS
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun
from creditnotes.workers.webhooks import endpoints as sending

T = TypeVar("T")
app = typer.Typer()
webhooks = typer.Typer(help="See webhook endpoints, and send events again.", no_args_is_help=True)
app.add_typer(webhooks, name="webhooks")

Name = Annotated[str, typer.Argument(help="As shown by `list`.", metavar="ENDPOINT")]
Endpoints = Annotated[
    list[str] | None, typer.Option("--endpoint", help="Only this endpoint. May be repeated.")
]
Events = Annotated[
    list[str] | None, typer.Option("--event", help="An event's id. May be repeated.")
]
Deliver = Annotated[
    bool,
    typer.Option("--deliver", help="Deliver from this command, and wait, as `run` does."),
]


@webhooks.command("list")
def list_endpoints(
    endpoints: Endpoints = None,
    events: Events = None,
    limit: Annotated[
        int, typer.Option(min=0, max=10_000, help="Undelivered events to show per endpoint.")
    ] = 10,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Show each endpoint and what it is owed; with --event, that event's attempts."""

    async def read(
        _: Services, connection: Connection
    ) -> tuple[list[EndpointReport], list[DeliveryReport], list[str]]:
        names = await sending.known_endpoints(connection, endpoints or ())
        sequences, missing = await _find(connection, events)
        if sequences is None:
            found = [
                x for n in names for x in await webhook_reports.undelivered(connection, n, limit)
            ]
        else:
            found = await webhook_reports.deliveries_of_events(connection, sequences)
        shown = [x for x in await webhook_reports.endpoints(connection) if x["name"] in names]
        return shown, [x for x in found if x["endpoint"] in names], missing

    shown, deliveries, missing = _act(config, read)
    if as_json:
        print_json({"endpoints": shown, "deliveries": deliveries, "unknown_events": missing})
    else:
        _print_endpoints(shown)
        _print_deliveries(deliveries, with_attempts=bool(events))
    _exit_for(missing)


@webhooks.command()
def replay(
    events: Events = None,
    endpoints: Endpoints = None,
    since: Annotated[
        str | None, typer.Option(help="Events from this time on: RFC 3339, or a date in UTC.")
    ] = None,
    until: Annotated[str | None, typer.Option(help="Events before this time.")] = None,
    failed: Annotated[
        bool, typer.Option("--failed", help="Only those that were given up.")
    ] = False,
    deliver: Deliver = False,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Send events again, chosen by id, endpoint or time. Each option narrows the choice."""
    start, end = _moment("--since", since), _moment("--until", until)
    if not (events or endpoints or start or end or failed):
        raise CannotRun("say what to replay: --event, --endpoint, --since, --until or --failed")
    if start and end and start >= end:
        raise CannotRun("--since must be before --until")

    async def queue(services: Services, connection: Connection) -> tuple[dict[str, int], list[str]]:
        if not await sending.known_endpoints(connection):
            raise CannotRun("no webhook endpoint is set: see CREDITNOTES_WEBHOOK_URL")
        sequences, missing = await _find(connection, events)
        queued = await services.endpoints.replay(
            endpoints or (),
            sequences=sequences,
            since=start,
            until=end,
            failed_only=failed,
        )
        return queued, missing

    queued, missing = _act(config, queue, deliver=deliver)
    if as_json:
        print_json(
            {"replayed": sum(queued.values()), "endpoints": queued, "unknown_events": missing}
        )
    else:
        for name, count in queued.items():
            print(f"Queued {count:,} for {name}.")
        if not deliver and any(queued.values()):
            say("Running workers send them. With none, add --deliver.")
    _exit_for(missing)


@webhooks.command()
def resume(
    name: Name, deliver: Deliver = False, as_json: AsJson = False, config: Config = None
) -> None:
    """End an endpoint's pause, and try all that it is owed now."""
    _act(config, lambda services, _: services.endpoints.resume(name), deliver=deliver)
    print_answer({"resumed": name}, f"Resumed {name}.", as_json)


@webhooks.command()
def pause(name: Name, as_json: AsJson = False, config: Config = None) -> None:
    """Send nothing to an endpoint until `resume`. Its events are kept for it."""

    async def stop_sending(_: Services, connection: Connection) -> None:
        await sending.known_endpoints(connection, [name])
        await webhook_endpoints.pause(connection, name, f"by {command_line_sender().caller}")

    _act(config, stop_sending)
    print_answer({"paused": name}, f"Paused {name}.", as_json)


@webhooks.command()
def remove(name: Name, as_json: AsJson = False, config: Config = None) -> None:
    """Forget an endpoint that has left the settings, and all that it is owed."""

    async def forget(services: Services, connection: Connection) -> None:
        if name in services.settings.webhook_endpoints:
            raise CannotRun(f"{name!r} is still in the settings; take it out of them first")
        await sending.known_endpoints(connection, [name])
        await webhook_endpoints.remove(connection, name)

    _act(config, forget)
    print_answer({"removed": name}, f"Removed {name}.", as_json)


def _act(
    config: Config, action: Callable[[Services, Connection], Awaitable[T]], *, deliver: bool = False
) -> T:
    async def act(services: Services) -> T:
        async with services.pool.acquire() as connection:
            # Workers' settings decide a known endpoint's filter, not those of whoever looks at it.
            new = set(services.settings.webhook_endpoints) - set(
                await webhook_endpoints.names(connection)
            )
            await services.endpoints.register(connection, list(new))
            return await action(services, connection)

    with installation_from(config) as installation:
        if deliver and not installation.settings.webhook_endpoints:
            raise CannotRun("--deliver needs the endpoint's URL and secret in the settings")
        try:
            result = with_services(installation, act)
        except sending.UnknownEndpoint as error:
            raise CannotRun(str(error)) from None
        if deliver:
            with running_worker(installation, [EVENTS, WEBHOOKS], brief=True):
                with_services(installation, lambda services: services.endpoints.settle())
    return result


async def _find(
    connection: Connection, event_ids: list[str] | None
) -> tuple[list[int] | None, list[str]]:
    """The events' sequences, and the ids that no event has."""
    if not event_ids:
        return None, []
    event_ids = [jsontext.storable(x) for x in event_ids]
    found = await webhook_endpoints.sequences_of(connection, event_ids)
    return list(found.values()), [x for x in event_ids if x not in found]


def _moment(option: str, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        if len(text) == len("2026-05-07"):
            return datetime.combine(date.fromisoformat(text), time(), UTC)
        if (moment := datetime.fromisoformat(text.upper())).tzinfo:
            return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise CannotRun(f"{option}: {text!r} is not like 2026-05-07 or 2026-05-07T10:00:00Z")


def _exit_for(missing: list[str]) -> None:
    fail_for(f"There is no event {event_id!r}." for event_id in missing)


def _print_endpoints(endpoints: list[EndpointReport]) -> None:
    if not endpoints:
        print("No webhook endpoint is set: see CREDITNOTES_WEBHOOK_URL.")
    rows = ({**x, "cause": x["pause_reason"] or x["last_error"]} for x in endpoints)
    columns = "name=Endpoint origin=At state >pending oldest_pending_at=Oldest >failed"
    tables.print_records("Endpoints", rows, f"{columns} last_delivered_at=Last_delivered cause")


def _print_deliveries(deliveries: list[DeliveryReport], *, with_attempts: bool) -> None:
    columns = (
        "event_id=Event event_type=Type endpoint state next_attempt_at=Next_attempt last_error"
    )
    tables.print_records("Deliveries" if with_attempts else "Not delivered", deliveries, columns)
    if with_attempts:
        rows = ({**x, **attempt} for x in deliveries for attempt in x["attempts"])
        columns = "event_id=Event endpoint >number=Attempt started_at=Started >duration_ms=ms"
        tables.print_records("Attempts", rows, f"{columns} >status_code=Status error")
