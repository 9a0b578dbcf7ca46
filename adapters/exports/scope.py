"""What an export covers. Each entity's days begin at midnight in its own time zone."""

import sqlite3
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

from creditnotes.domain.books.ledgers import Ledger
from creditnotes.domain.books.policy import DEFAULT_ENTITY

from ..postgres.database import Connection

Row = dict[str, object]
_ROWS_AT_ONCE = 500


class CannotExport(Exception):
    """The text says why."""


@dataclass(frozen=True)
class Scope:
    # Both days are included.
    first_day: date | None = None
    last_day: date | None = None
    entity: str | None = None
    # Of the configured entities. Any other keeps its books in UTC.
    zones: Mapping[str, tzinfo] = field(default_factory=dict)
    account_names: Mapping[str, str] = field(default_factory=dict)
    with_upstream: bool = False
    # Of the entities that name a currency for their books, and those that map their own accounts.
    currencies: Mapping[str, str] = field(default_factory=dict)
    ledgers: Mapping[str, Ledger] = field(default_factory=dict)
    with_replacements: bool = False
    # Leaves out whatever can still change after the last day.
    as_closed: bool = False
    # Where the month before ended, which is no midnight if the time zone has changed since.
    starts_at: datetime | None = None
    # From `entries.spooled`, so that several exports convert the journal only once.
    spool: sqlite3.Connection | None = None

    def covers(self, entities: Collection[str]) -> bool:
        return self.entity in entities if self.entity else bool(entities)

    def local(self, moment: datetime, entity: str) -> datetime:
        return moment.astimezone(self.zones.get(entity, UTC))

    def day(self, moment: datetime, entity: str) -> date:
        return self.local(moment, entity).date()

    def time(self, moment: datetime | None, entity: str) -> str | None:
        return self.local(moment, entity).isoformat(timespec="seconds") if moment else None

    def fetch(self, connection: Connection, query: str, *values: object) -> Any:
        """Stream the rows of a query that uses `within`. Its own parameters start at $5."""
        zones = [UTC, *self.zones.values()]
        day_after = self.last_day + timedelta(days=1) if self.last_day else None
        starts, ends = (
            [datetime.combine(day, time(), zone) if day else None for zone in zones]
            for day in (self.first_day, day_after)
        )
        starts = [self.starts_at or start for start in starts]
        return connection.cursor(
            query, self.entity, list(self.zones), starts, ends, *values, prefetch=_ROWS_AT_ONCE
        )

    def until_its_end(self) -> "Scope":
        return replace(self, first_day=None, starts_at=None)

    async def entities(self, connection: Connection) -> list[str]:
        """Those that are configured or have records."""
        rows = await connection.fetch("SELECT entity FROM invoices UNION SELECT entity FROM notes")
        return sorted({row["entity"] for row in rows} | set(self.zones) or [DEFAULT_ENTITY])

    async def check_entity(self, connection: Connection) -> None:
        """A misspelt entity would otherwise look like one with nothing to declare."""
        if self.entity is None or self.entity in self.zones:
            return
        known = {*await self.entities(connection), *(self.zones or [DEFAULT_ENTITY])}
        if self.entity not in known:
            raise CannotExport(
                f"there is no entity {self.entity!r}; the entities are {', '.join(sorted(known))}"
            )


def within(moment: str, entity: str) -> str:
    """The SQL condition for a row being in scope, given the columns to judge it by."""
    start = f"coalesce(($3::timestamptz[])[{_zone(entity)}], '-infinity')"
    return f"{until_end(moment, entity)} AND {moment} >= {start}"


def until_end(moment: str, entity: str) -> str:
    """As `within`, but with all that came before."""
    return f"""($1::text IS NULL OR {entity} = $1)
        AND {moment} < coalesce(($4::timestamptz[])[{_zone(entity)}], 'infinity')"""


def _zone(entity: str) -> str:
    return f"coalesce(array_position($2::text[], {entity}), 0) + 1"


Rows = Callable[[Connection, Scope], AsyncIterator[Row]]


@dataclass(frozen=True)
class Export:
    # Programs read these by position too, so new ones go at the end.
    columns: Sequence[str]
    rows: Rows
    # Those that only a setting or an option brings.
    added: Callable[[Scope], list[str]] | None = None
    # Those that show today's state.
    changing: Sequence[str] = ()

    def columns_for(self, scope: Scope) -> list[str]:
        left_out = self.changing if scope.as_closed else ()
        added = self.added(scope) if self.added else []
        return [name for name in self.columns if name not in left_out] + added


def export(
    columns: str, added: Callable[[Scope], list[str]] | None = None, changing: str = ""
) -> Callable[[Rows], Export]:
    return lambda rows: Export(columns.split(), rows, added, changing.split())
