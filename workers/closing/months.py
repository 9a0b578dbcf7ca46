"""Which months may be closed, and sealing them."""

import calendar
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from creditnotes.adapters.exports.snapshot import outlast_open_batches, settled_snapshot
from creditnotes.adapters.postgres.books import rates, seals
from creditnotes.adapters.postgres.books.seals import Seal
from creditnotes.adapters.postgres.database import Connection
from creditnotes.domain.books.policy import Entity

_RATES_NAMED = 10


class CannotClose(Exception):
    """The books are not ready. The text says why."""


def last_day(first: date) -> date:
    return first.replace(day=calendar.monthrange(first.year, first.month)[1])


async def closable(
    connection: Connection, name: str, entity: Entity, first: date, now: datetime
) -> Seal:
    """The month as it was sealed, or else as it will be."""
    zone, after = ZoneInfo(entity.timezone), last_day(first) + timedelta(days=1)
    start, end = (datetime.combine(day, time(), zone) for day in (first, after))
    month = Seal(name, f"{first:%Y-%m}", start, end, entity.timezone, entity.currency, now, None)
    closed = await seals.stored(connection, name)
    if sealed := next((x for x in closed if x.month == month.month), None):
        if (sealed.timezone, sealed.currency) != (month.timezone, month.currency):
            raise CannotClose(
                f"{name}/{month.month} was closed in the time zone {sealed.timezone} and with the"
                f" currency {sealed.currency or 'unset'}; other settings would give other figures"
            )
        return sealed
    if now < end:
        raise CannotClose(f"{month.month} has not ended in {entity.timezone}, the zone of {name}")
    if closed:
        month = _chained(month, closed[-1])
    await _require_rates(connection, month)
    return month


def _chained(month: Seal, last: Seal) -> Seal:
    due = f"{last_day(date.fromisoformat(f'{last.month}-01')) + timedelta(days=1):%Y-%m}"
    if month.month != due:
        raise CannotClose(
            f"months are closed in order, and {month.entity} is closed up to {last.month}: the next"
            f" is {due}"
        )
    if last.currency not in (None, month.currency):
        raise CannotClose(f"the books of {month.entity} are in {last.currency}, and must stay so")
    # If the time zone has changed, no moment falls between two seals.
    return replace(month, starts_at=last.ends_at, previous=last.seal)


async def _require_rates(connection: Connection, month: Seal) -> None:
    if not month.currency:
        return
    async with settled_snapshot(connection):
        count, lacking = await rates.missing(
            connection,
            {month.entity: month.currency},
            _RATES_NAMED,
            between=(month.starts_at, month.ends_at),
        )
    if count:
        names = (
            f"invoice {x.invoice_id}" if x.invoice_id else f"note {x.note_id}" for x in lacking
        )
        raise CannotClose(
            f"{count:,} record(s) of {month.entity} have no rate into {month.currency}, which"
            f" `status` shows how to give: {', '.join(names)}"
        )


async def seal(connection: Connection, month: Seal) -> Seal:
    if not month.seal:
        async with settled_snapshot(connection, readonly=False):
            month = await seals.add(connection, month)
    await outlast_open_batches(connection)
    await seals.drop_erased_salts(connection)
    return month
