"""Gapless numbers. A counter stays locked until commit, so a rollback gives its numbers back."""

from collections.abc import Sequence

from ...domain.deciding import Decision
from ...domain.numbering import Counter, Stamps, assign_numbers, unnumbered
from ...domain.policy import Policy
from .database import Connection, clock
from .loading import numbers_taken


async def stamp(connection: Connection, decisions: Sequence[Decision], policy: Policy) -> Stamps:
    wanted = unnumbered(decisions)
    if not wanted:
        return Stamps(await clock(connection))
    # Locked in sorted order, as any other can deadlock. The no-op update is what takes the lock.
    rows = await connection.fetch(
        """
        INSERT INTO counters (entity, series) SELECT * FROM unnest($1::text[], $2::text[])
        ON CONFLICT (entity, series) DO UPDATE SET year = counters.year
        RETURNING entity, series, year, last_number, last_issued_at
        """,
        *zip(*sorted(wanted), strict=True),
    )
    counters, now = [Counter(*row) for row in rows], await clock(connection)
    taken = {(n.entity, n.number) for d in decisions for n in d.notes if n.imported and n.number}
    while True:
        stamps, moved = assign_numbers(wanted, counters, policy, now, taken)
        clashes = await numbers_taken(connection, stamps.note_numbers.values())
        given = {
            (entity, stamps.note_numbers[name])
            for (entity, series), names in wanted.items()
            for name in names
            if series != "rebill"
        }
        if not (clashes := clashes & given):
            break
        # Imported numbers come in long runs, so they are all fetched at the first clash.
        imported = await connection.fetch(
            "SELECT entity, number FROM notes WHERE imported AND number >= $1",
            min(number for _, number in clashes),
        )
        taken |= clashes | {(row["entity"], row["number"]) for row in imported}
    await connection.executemany(
        """
        UPDATE counters SET year = $3, last_number = $4, last_issued_at = $5
        WHERE entity = $1 AND series = $2
        """,
        [(c.entity, c.series, c.year, c.last_number, c.last_issued_at) for c in moved],
    )
    return stamps


async def event_sequences(connection: Connection, count: int) -> list[int]:
    """Taken under the lane's lock, so they rise for each customer."""
    if not count:
        return []
    sequences: list[int] = await connection.fetchval(
        "SELECT ARRAY(SELECT nextval('event_sequence') FROM generate_series(1, $1) ORDER BY 1)",
        count,
    )
    return sequences
