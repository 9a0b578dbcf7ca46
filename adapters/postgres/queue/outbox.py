"""Results and events: written with the books, and handed to the streams after the commit."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from creditnotes.domain.engine import shapes
from creditnotes.domain.values import jsontext

from ..database import PLAN_FENCE, Connection
from . import feed, packing

# A row of the outbox stands for a run of results or events, and several are published together.
_RUN_BYTES = 512 * 1024
_BATCH_ROWS = 1000
_BATCH_BYTES = 1536 * 1024
# About how much larger a packed result is once it is unpacked.
_PACKING_RATIO = 5
_EVENT_COLUMNS = (
    *("sequence", "id", "type", "customer_id", "note_id", "position", "created_at"),
    *("line", "packed_with", "packed"),
)
_PAIR_COLUMNS = (
    *("sequence", "position", "created_at", "created_id", "issued_id"),
    *("customer_id", "note_id", "packed"),
)
COUNT = "coalesce(sum(1 + cardinality(following)), 0)"


class Result(NamedTuple):
    position: int
    customer_id: str
    view: shapes.Result


class Event(NamedTuple):
    sequence: int
    id: str
    type: str
    customer_id: str
    note_id: str | None
    position: int
    body: bytes


class Outgoing(NamedTuple):
    # Of its row in the outbox, which others may share.
    id: int
    is_event: bool
    body: bytes


# The position of a result or the sequence of an event, and about how many bytes it has.
Member = tuple[int, int]

_WRITE_RESULTS = """
WITH written AS (
    INSERT INTO results (position, customer_id, status, code, body, packed, decided_at)
    SELECT *, $7::timestamptz
    FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::json[], $6::bytea[])
    ON CONFLICT (position) DO UPDATE
    SET (customer_id, status, code, body, packed, decided_at) = (excluded.customer_id,
        excluded.status, excluded.code, excluded.body, excluded.packed, excluded.decided_at)
    WHERE results.status = 'waiting' AND results.body::text IS DISTINCT FROM excluded.body::text
    RETURNING position
) SELECT ARRAY(SELECT position FROM written)"""


async def queue(
    connection: Connection, events: Sequence[Member], results: Sequence[Member]
) -> bool:
    """Put them in the outbox, in this order. Says whether there were any."""
    rows: list[tuple[Any, ...]] = [(None, *run) for run in _runs(events)]
    rows += ((first, None, *rest) for first, *rest in _runs(results))
    if rows:
        await connection.executemany(
            "INSERT INTO outbox (result_position, event_sequence, following, size)"
            " VALUES ($1, $2, $3, $4)",
            rows,
        )
    return bool(rows)


def _runs(members: Sequence[Member]) -> Iterator[tuple[int, list[int], int]]:
    run, total = [], 0
    for place, (member, size) in enumerate(members, 1):
        run.append(member)
        total += size
        if total >= _RUN_BYTES or place == len(members):
            yield run[0], run[1:], total
            run, total = [], 0


def _is_read_in_sql(result: shapes.Result) -> bool:
    """`status` shows why a message was not done, and `verify` reads unlinked refunds."""
    invoice = result["invoice"]
    return result["status"] != "done" or bool(invoice and invoice["unlinked_refunds"])


async def record_results(connection: Connection, results: Sequence[Result], now: datetime) -> bool:
    """Store results for publishing, and say whether any is news."""
    return await queue(connection, (), await write_results(connection, results, now))


async def write_results(
    connection: Connection, results: Sequence[Result], now: datetime
) -> list[Member]:
    """Returns those that are news, to `queue`. A final result is never replaced."""
    if not results:
        return []
    positions, customer_ids, views = zip(*results, strict=True)
    texts = [jsontext.encode(view) for view in views]
    plain = [x.decode() if _is_read_in_sql(v) else None for v, x in zip(views, texts, strict=True)]
    packs = iter(packing.pack_all([x for x, kept in zip(texts, plain, strict=True) if not kept]))
    written = await connection.fetchval(
        _WRITE_RESULTS,
        positions,
        customer_ids,
        [view["status"] for view in views],
        [view["code"] for view in views],
        plain,
        [None if kept else next(packs) for kept in plain],
        now,
    )
    news = set(written)
    return [(x, len(text)) for x, text in zip(positions, texts, strict=True) if x in news]


async def repeat_results(connection: Connection, positions: list[int]) -> bool:
    known = await connection.fetch(
        f"""
        SELECT position, coalesce(octet_length(packed) * {_PACKING_RATIO}, octet_length(body::text))
        FROM results WHERE position = ANY($1) ORDER BY position
        """,
        positions,
    )
    return await queue(connection, (), [(position, size) for position, size in known])


def _alike(events: Sequence[Event]) -> Iterator[list[Event]]:
    """In ones, or in twos where a message has two about one note, as `created` and `issued`."""
    pair: list[Event] = []
    for event in events:
        if pair and (len(pair) == 2 or pair[0][3:6] != event[3:6]):
            yield pair
            pair = []
        pair.append(event)
    yield pair


def _is_pair(first: Event, last: Event) -> bool:
    """Whether they fit a row of `event_pairs`. Another batch may have a sequence between them."""
    return (first.type, last.type, last.sequence - first.sequence) == (
        "credit_note.created",
        "credit_note.issued",
        1,
    )


def _uuid(event: Event) -> str:
    return event.id.removeprefix("evt_")


async def write_events(
    connection: Connection, events: Sequence[Event], now: datetime
) -> list[Member]:
    """Returns them, to `queue`."""
    if not events:
        return []
    groups = list(_alike(events))
    packs = packing.pack_all([b"\n".join([x.body for x in group]) for group in groups])
    singles: list[tuple[Any, ...]] = []
    pairs = []
    for group, pack in zip(groups, packs, strict=True):
        first, last = group[0], group[-1]
        if _is_pair(first, last):
            about = first.customer_id, first.note_id
            pairs.append(
                (first.sequence, first.position, now, _uuid(first), _uuid(last), *about, pack)
            )
        else:
            singles.append((*first[:6], now, 0, None, pack))
            if last is not first:
                singles.append((*last[:6], now, 1, first.sequence, None))
    if pairs:
        await connection.copy_records_to_table("event_pairs", records=pairs, columns=_PAIR_COLUMNS)
    if singles:
        await connection.copy_records_to_table(
            "single_events", records=singles, columns=_EVENT_COLUMNS
        )
    return [(event.sequence, len(event.body)) for event in events]


def _oldest_of(table: str) -> str:
    return f"""batch AS (
        SELECT * FROM (
            SELECT *, sum(size) OVER (ORDER BY id) - size AS bytes_before
            FROM (SELECT * FROM {table} ORDER BY id LIMIT {_BATCH_ROWS}) AS oldest
        ) AS sized WHERE bytes_before < {_BATCH_BYTES})"""


_BODIES = f"""
SELECT id, event_sequence IS NOT NULL, coalesce(stored.text, (
    SELECT {packing.RESULT} FROM results WHERE position = member)), coalesce(stored.line, 0)
FROM batch
    CROSS JOIN unnest(coalesce(event_sequence, result_position) || following)
        WITH ORDINALITY AS run (member, place)
    LEFT JOIN LATERAL (
        SELECT {packing.EVENT} AS text, line FROM events
        WHERE event_sequence IS NOT NULL AND sequence = member {PLAN_FENCE}
    ) AS stored ON true
ORDER BY id, place"""


def _outgoing(rows: list[Any]) -> list[Outgoing]:
    if not rows:
        return []
    ids, are_events, stored, lines = zip(*rows, strict=True)
    return list(map(Outgoing, ids, are_events, packing.unpack_all(stored, lines)))


_UNPLACED = """
SELECT sequence, row_number() OVER (ORDER BY id, n) AS turn
FROM unplaced, unnest(members) WITH ORDINALITY AS run (sequence, n)"""
_NEXT_OUTGOING = f"""
WITH {_oldest_of("outbox")}, unplaced AS MATERIALIZED (
    SELECT id, event_sequence || following AS members FROM batch
    WHERE event_sequence IS NOT NULL AND {feed.place_of("event_sequence")} IS NULL
), placed AS ({feed.append(_UNPLACED)}) {_BODIES}"""


async def next_outgoing(connection: Connection) -> list[Outgoing]:
    """The oldest rows, with their events placed in the feed. Needs the publisher lock."""
    return _outgoing(await connection.fetch(_NEXT_OUTGOING))


def _ids(outgoing: Sequence[Outgoing]) -> list[int]:
    return list({row.id for row in outgoing})


async def mark_published(connection: Connection, published: Sequence[Outgoing]) -> None:
    await connection.execute("DELETE FROM outbox WHERE id = ANY($1)", _ids(published))


async def defer(connection: Connection, outgoing: Sequence[Outgoing]) -> None:
    """Keep rows for the streams, out of the way of the feed. Needs the publisher lock."""
    await connection.execute(
        """
        WITH moved AS (DELETE FROM outbox WHERE id = ANY($1) RETURNING *)
        INSERT INTO deferred_outbox (result_position, event_sequence, following, size)
        SELECT result_position, event_sequence, following, size FROM moved ORDER BY id
        """,
        _ids(outgoing),
    )


async def next_deferred(connection: Connection) -> list[Outgoing]:
    return _outgoing(await connection.fetch(f"WITH {_oldest_of('deferred_outbox')} {_BODIES}"))


async def mark_deferred_published(connection: Connection, published: Sequence[Outgoing]) -> None:
    await connection.execute("DELETE FROM deferred_outbox WHERE id = ANY($1)", _ids(published))


async def has_deferred(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT true FROM deferred_outbox ORDER BY id LIMIT 1"))


async def has_outgoing(connection: Connection, *, or_deferred: bool = True) -> bool:
    query = """
        SELECT (SELECT true FROM outbox ORDER BY id LIMIT 1)
            OR $1 AND (SELECT true FROM deferred_outbox ORDER BY id LIMIT 1)"""
    return bool(await connection.fetchval(query, or_deferred))
