"""Gapless numbers.

A batch reserves the numbers after those of the batches in flight, writes beside them, and takes
its numbers just before it commits. If a batch ahead of it rolled back, it is decided again, alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from creditnotes.domain.books.policy import Policy
from creditnotes.domain.engine.decide import Decision
from creditnotes.domain.engine.numbering import Counter, Series, Stamps, assign_numbers, unnumbered
from creditnotes.domain.values import jsontext

from ..database import Connection, Lock, clock, lock


class NumbersLost(Exception):
    """The numbers that were reserved are not the next ones. The batch must be numbered `alone`."""


@dataclass(frozen=True)
class Reservation:
    stamps: Stamps
    # Each counter as the batch must find it, and as it leaves it. Empty if they are taken already.
    moves: Sequence[tuple[Counter, Counter]] = ()

    async def take(self, connection: Connection) -> None:
        """Waits for the batches with lower numbers. Later ones then wait for this one's commit."""
        moves = [(a.entity, a.series, a.year, a.last_number, b.last_number) for a, b in self.moves]
        query = "SELECT take_numbers($1, $2, $3, $4, $5, $6)"
        if moves and not await connection.fetchval(
            query, *zip(*moves, strict=True), self.stamps.at
        ):
            raise NumbersLost


async def reserve(
    connection: Connection, decisions: Sequence[Decision], policy: Policy, *, alone: bool
) -> Reservation:
    wanted = unnumbered(decisions)
    if not wanted:
        return Reservation(Stamps(await clock(connection)))
    taken = {(n.entity, n.number) for d in decisions for n in d.notes if n.imported and n.number}
    rows = []
    if not alone:
        asked = [(*series, len(names)) for series, names in wanted.items()]
        query = "SELECT * FROM reserve_numbers($1, $2, $3, $4)"
        rows = await connection.fetch(query, Lock.NUMBERS, *zip(*asked, strict=True))
    if not rows:
        return Reservation(await _take_alone(connection, wanted, policy, taken))
    counters = [Counter(*row[:-1]) for row in rows]
    # A stored note that has one of these numbers shows when the batch is written.
    stamps, moved = assign_numbers(wanted, counters, policy, rows[0]["now"], taken)
    moves = list(zip(counters, moved, strict=True))
    for before, after in moves:
        reserved = (before.last_number or 0) + len(wanted[before.entity, before.series])
        if (after.year, after.last_number) != (before.year, reserved):
            raise NumbersLost
    return Reservation(stamps, moves)


async def _take_alone(
    connection: Connection,
    wanted: Mapping[Series, list[str]],
    policy: Policy,
    taken: set[tuple[str, str]],
) -> Stamps:
    """For a new series or year, and past imported numbers. Other batches wait for the commit."""
    await lock(connection, Lock.NUMBERS)
    # The no-op update is there so that the row is returned.
    rows = await connection.fetch(
        """
        INSERT INTO counters (entity, series) SELECT * FROM unnest($1::text[], $2::text[])
        ON CONFLICT (entity, series) DO UPDATE SET year = counters.year
        RETURNING entity, series, year, last_number, last_issued_at, clock() AS now
        """,
        *zip(*sorted(wanted), strict=True),
    )
    counters, now = [Counter(*row[:-1]) for row in rows], max(row["now"] for row in rows)
    while True:
        stamps, moved = assign_numbers(wanted, counters, policy, now, taken)
        clashes = await _move(connection, moved, list(stamps.note_numbers.values()))
        given = {
            (entity, stamps.note_numbers[name])
            for (entity, series), names in wanted.items()
            for name in names
            if series != "rebill"
        }
        if not (clashes := clashes & given):
            return stamps
        # Imported numbers come in long runs, so they are all fetched at the first clash.
        imported = await connection.fetch(
            "SELECT entity, number FROM notes WHERE imported AND number >= $1",
            min(number for _, number in clashes),
        )
        taken |= clashes | {(row["entity"], row["number"]) for row in imported}


async def _move(
    connection: Connection, counters: Sequence[Counter], numbers: list[str]
) -> set[tuple[str, str]]:
    """Store the counters. Returns those of the numbers that are in use, each with its entity."""
    rows = await connection.fetch(
        """
        WITH moved AS (
            UPDATE counters AS old SET (year, last_number, last_issued_at)
                = (new.year, new.last_number, new.last_issued_at)
            FROM json_populate_recordset(NULL::counters, $1) AS new
            WHERE (old.entity, old.series) = (new.entity, new.series))
        SELECT entity, number FROM notes WHERE number = ANY($2)
        """,
        jsontext.dumps(counters),
        numbers,
    )
    return {(row["entity"], row["number"]) for row in rows}


async def event_sequences(connection: Connection, count: int) -> list[int]:
    """Taken under the lane's lock, so they rise for each customer."""
    if not count:
        return []
    sequences: list[int] = await connection.fetchval(
        "SELECT ARRAY(SELECT nextval('event_sequence') FROM generate_series(1, $1) ORDER BY 1)",
        count,
    )
    return sequences
