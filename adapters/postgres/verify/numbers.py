"""Walking each series in the order of issue, to see that no number is missing or repeated.

A series outlives changes of its format, so a number that the present format does not explain is
read by its digits.
"""

import re
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from creditnotes.domain.books.policy import Entity, Policy, placeholders

from ..database import Connection
from .audit import NUMBERING, Audit, Fault, Rule

_REPEATS = Audit(
    "note",
    """
    SELECT id, number, currency, NULL AS part FROM notes WHERE (entity, number) IN (
        SELECT entity, number FROM notes WHERE number IS NOT NULL GROUP BY 1, 2 HAVING count(*) > 1)
    """,
    Rule(NUMBERING, "another note of its entity has the same number", "true"),
)
# Covers any time zone that the entity may have had.
_SLACK = timedelta(days=1)


class _Reading(NamedTuple):
    """A number, taken apart around the digits that may be its count."""

    ordinal: int
    before: str
    width: int
    after: str

    def spelled(self, count: int) -> str:
        return f"{self.before}{count:0{self.width}}{self.after}"


async def faults(connection: Connection, policy: Policy) -> AsyncIterator[Fault]:
    async for fault in _REPEATS.faults(connection):
        yield fault
    rows = await connection.fetch(
        """
        SELECT entity, series, year, last_number FROM counters FULL JOIN (
            SELECT DISTINCT entity, kind AS series FROM notes WHERE draft IS NULL AND NOT imported
        ) AS used USING (entity, series) ORDER BY 1, 2
        """
    )
    for name, kind, year, last_number in rows:
        series = _Series(connection, name, policy.entity(name), kind)
        check = series.rebill_faults(year, last_number) if kind == "rebill" else series.faults()
        async for fault in check:
            yield fault
        if kind != "rebill" and series.ordinal != last_number:
            detail = f"its counter stands at {last_number}, but its last note is {series.number}"
            yield Fault(NUMBERING, "series", f"{name}/{kind}", None, detail)


@dataclass
class _Series:
    connection: Connection
    name: str
    entity: Entity
    kind: str
    # Of the last note seen.
    ordinal: int | None = None
    number: str | None = None
    issued_at: datetime | None = None
    year: int = 0

    def __post_init__(self) -> None:
        self.pattern, self.first = self.entity.series(self.kind)
        self.is_yearly = bool(placeholders(self.pattern) & {"year", "yy"})

    async def faults(self) -> AsyncIterator[Fault]:
        zone = ZoneInfo(self.entity.timezone)
        notes = self.connection.cursor(
            """
            SELECT id, number, issued_at FROM notes
            WHERE entity = $1 AND kind = $2 AND draft IS NULL AND NOT imported
            ORDER BY issued_at, length(number), number COLLATE "C"
            """,
            self.name,
            self.kind,
            prefetch=2000,
        )
        async for note_id, number, issued_at in notes:
            year = issued_at.astimezone(zone).year
            count, detail = self._next(year), None
            if number != self._spelled(count, year):
                count, detail = await self._explain(number, issued_at, year)
            if detail:
                yield Fault(NUMBERING, "note", note_id, number, detail)
            self.ordinal, self.number, self.issued_at, self.year = count, number, issued_at, year

    async def rebill_faults(self, year: int | None, last: int | None) -> AsyncIterator[Fault]:
        """Upstream numbers some replacements, so it is the counter's numbers that are sought."""
        if year is None or last is None:
            return
        first = self.first if self.first <= last else 1
        missing = self.connection.cursor(
            r"""
            SELECT generate_series($2::bigint, $3)::text EXCEPT
            SELECT ltrim(digits, '0') FROM invoices, regexp_matches(number, '\d+', 'g') AS run,
                unnest(ARRAY[run[1], substr(run[1], 3), substr(run[1], 5), left(run[1], -2),
                    left(run[1], -4)]) AS digits
            WHERE entity = $1 AND replaces <> '{}'
                AND (digits = run[1] OR number !~ '\d\D+\d')
            """,
            *(self.name, first, last),
        )
        async for (count,) in missing:
            detail = f"no invoice has the number {self._spelled(int(count), year)}"
            yield Fault(NUMBERING, "series", f"{self.name}/rebill", None, detail)

    def _spelled(self, count: int, year: int) -> str:
        return self.pattern.format(number=count, year=year, yy=f"{year % 100:02}")

    def _next(self, year: int) -> int:
        if self.ordinal is None:
            return self.first if self.entity.first_number_year in (None, year) else 1
        return 1 if self.is_yearly and year != self.year else self.ordinal + 1

    async def _explain(self, number: str, at: datetime, year: int) -> tuple[int, str | None]:
        """The note's count, and what is wrong with it, if anything."""
        expected = self._next(year)
        starts = [expected]
        readings = list(_readings(number, {(at - _SLACK).year, (at + _SLACK).year}))
        if exact := [x for x in readings if self._spelled(x.ordinal, year) == number]:
            readings = exact
        elif (
            self.ordinal and self.issued_at and (at + _SLACK).year > (self.issued_at - _SLACK).year
        ):
            # The format of the time may or may not have started again each year.
            starts += [1, self.ordinal + 1]
        for reading in readings:
            for start in starts:
                if await self._imports_fill(reading, start):
                    return reading.ordinal, None
        if not readings:
            return expected, "its number holds no count"
        reading = min(readings, key=lambda x: abs(x.ordinal - expected))
        if self.number is None:
            place = f"is the first of its series, which by its settings starts at {expected}"
        else:
            place = f"follows {self.number}"
        if reading.ordinal < expected:
            return reading.ordinal, f"it {place}: out of order"
        gap = dict.fromkeys((reading.spelled(expected), reading.spelled(reading.ordinal - 1)))
        return reading.ordinal, f"it {place}: there is a gap at {' to '.join(gap)}"

    async def _imports_fill(self, reading: _Reading, start: int) -> bool:
        """Whether imported notes hold every number from `start` up to the reading's."""
        for first in range(start, reading.ordinal, 1000):
            counts = range(first, min(first + 1000, reading.ordinal))
            held = await self.connection.fetchval(
                "SELECT count(*) FROM notes WHERE number = ANY($1) AND entity = $2 AND imported",
                # Digits that fill their width do not tell whether the format pads.
                list({x.spelled(n) for n in counts for x in (reading, reading._replace(width=1))}),
                self.name,
            )
            if held < len(counts):
                return False
        return reading.ordinal >= start


def _readings(number: str, years: set[int]) -> Iterator[_Reading]:
    """Each run of digits, the last first, and each without a year that is joined to it."""
    marks = [text for year in sorted(years) for text in (str(year), f"{year % 100:02}")]
    for run in reversed(list(re.finditer("[0-9]+", number))):
        (start, end), digits = run.span(), run[0]
        spans = [(start + len(mark), end) for mark in marks if digits.startswith(mark)]
        spans += [(start, end - len(mark)) for mark in marks if digits.endswith(mark)]
        for left, right in ((start, end), *spans):
            if left < right:
                yield _Reading(int(number[left:right]), number[:left], right - left, number[right:])
