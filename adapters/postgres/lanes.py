"""A lane's queue of messages: taking a batch, and moving each message on."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from ...domain import jsontext
from ...domain.books import Arrival
from ...domain.deciding import Decision, Message
from ...domain.envelope import Envelope, reread_envelope
from ...domain.refusals import MustWait, OtherCustomer, Refused
from .database import Connection
from .inbox import FIRST_LOOK
from .routing import LANES, lane_of, owners

BATCH_SIZE = 256
_BATCH_BYTES = 2 * 1024 * 1024
_FAIR_SHARE = 8
_LOOKS_AT_ONCE = 1000

# A parked message holds its customer's others. Messages of no known customer share nothing.
NOT_HELD = """(queued.customer_id = '' OR NOT EXISTS (
    SELECT FROM pending WHERE state = 'parked' AND customer_id = queued.customer_id))"""


def _next_customer(after: str) -> str:
    return f"""(
        SELECT customer_id FROM pending AS queued
        WHERE lane = $1 AND state = 'queued' AND {after} AND {NOT_HELD}
        ORDER BY customer_id LIMIT 1)"""


# Customers take turns, going on from where the last batch stopped, and then from the start.
_TAKE = f"""
WITH RECURSIVE last AS (SELECT last_customer_id AS id FROM lanes WHERE lane = $1),
ahead (id) AS (
    SELECT {_next_customer("customer_id > (SELECT id FROM last)")}
    UNION ALL
    SELECT {_next_customer("customer_id > ahead.id")} FROM ahead WHERE id IS NOT NULL
), behind (id) AS (
    SELECT {_next_customer("true")}
    UNION ALL
    SELECT {_next_customer("customer_id > behind.id")} FROM behind WHERE id IS NOT NULL
), turns AS MATERIALIZED (
    SELECT id, row_number() OVER () AS turn FROM (
        SELECT id FROM ahead WHERE id IS NOT NULL
        UNION ALL
        SELECT id FROM behind WHERE id <= coalesce((SELECT id FROM last), id)
        LIMIT {BATCH_SIZE}
    ) AS customers
), batch AS (
    SELECT turn, next.* FROM turns, LATERAL (
        SELECT position, customer_id, size FROM pending
        WHERE lane = $1 AND state = 'queued' AND customer_id = turns.id
        ORDER BY lane, customer_id, position
        LIMIT (SELECT greatest({_FAIR_SHARE}, {BATCH_SIZE} / greatest(count(*), 1)) FROM turns)
    ) AS next
    ORDER BY turn, position LIMIT $2
), sized AS (
    SELECT *, sum(size) OVER (ORDER BY turn, position) - size AS bytes_before FROM batch
)
SELECT position, customer_id, key, source, message_id, type, fingerprint, origin, may_operate,
    credit_limits, traceparent, refusal_code, refusal_detail, received_at,
    CASE WHEN refusal_code IS NULL THEN body END AS body
FROM sized JOIN inbox USING (position) WHERE bytes_before < {_BATCH_BYTES}
ORDER BY turn, position
"""


async def take(connection: Connection, lane: int, limit: int) -> list[Any]:
    """The lane's next rows, for `message_of`. Needs the lane's lock."""
    return await connection.fetch(_TAKE, lane, limit)


def bare_envelope(row: Any) -> Envelope:
    attributes = row["message_id"], row["source"], row["type"], row["fingerprint"]
    return Envelope(*attributes, traceparent=row.get("traceparent"))


def message_of(row: Any) -> Message:
    arrival = Arrival(
        row["position"],
        str(row["key"]),
        row["customer_id"],
        row["received_at"],
        row["may_operate"],
        row["credit_limits"] and jsontext.loads(row["credit_limits"]),
    )
    refusal = row["refusal_code"] and Refused(row["refusal_code"], row["refusal_detail"])
    return Message(
        arrival, reread_envelope(bare_envelope(row), row["body"], refusal), row["origin"]
    )


async def waits_of(connection: Connection, customer_ids: set[str]) -> list[Any]:
    """What these customers' messages wait for, with the position of each that holds keys."""
    return await connection.fetch(
        """
        SELECT DISTINCT customer_id, wait_key, holds,
            CASE WHEN holds IS NOT NULL THEN position END AS position
        FROM pending WHERE state = 'waiting' AND customer_id = ANY($1)
        ORDER BY position
        """,
        list(customer_ids - {""}),
    )


async def move_on(
    connection: Connection,
    lane: int,
    decisions: Sequence[Decision],
    now: datetime,
    wait_limit: timedelta,
) -> set[int]:
    """Finish, hold or reroute each message, and queue those that waited. Returns lanes to wake."""
    finished, lanes = [], set()
    for decision in decisions:
        arrival, verdict = decision.message.arrival, decision.verdict
        if isinstance(verdict, OtherCustomer):
            lanes.add(lane_of(verdict.customer_id))
            await connection.execute(
                "UPDATE pending SET customer_id = $2, lane = $3 WHERE position = $1",
                arrival.position,
                verdict.customer_id,
                lane_of(verdict.customer_id),
            )
        elif isinstance(verdict, MustWait):
            expires_at = arrival.received_at + wait_limit if verdict.expires else None
            await connection.execute(
                """
                UPDATE pending SET state = 'waiting', wait_key = $2, holds = $3, expires_at = $4,
                    look_at = $5 WHERE position = $1
                """,
                arrival.position,
                verdict.key,
                list(verdict.holds) or None,
                expires_at,
                expires_at and min(expires_at, _next_look(arrival.received_at, now)),
            )
        else:
            finished.append(arrival.position)
    steps = [
        (note.id, decision.message.arrival.position)
        for decision in decisions
        for note in decision.notes
        if not note.is_issued or note.id not in decision.made
    ]
    woken = await connection.fetch(
        """
        WITH finished AS (DELETE FROM pending WHERE position = ANY($1)),
        unclaimed AS (DELETE FROM claims WHERE position = ANY($1)),
        stepped AS (INSERT INTO note_steps SELECT * FROM unnest($5::text[], $6::bigint[])),
        turned AS (UPDATE lanes SET last_customer_id = $3 WHERE lane = $2)
        UPDATE pending SET state = 'queued' WHERE state = 'waiting' AND wait_key = ANY($4)
        RETURNING lane
        """,
        finished,
        lane,
        decisions[-1].message.arrival.customer_id,
        list({key for decision in decisions for key in decision.arrived}),
        [note_id for note_id, _ in steps],
        [position for _, position in steps],
    )
    return lanes | {row["lane"] for row in woken}


def _next_look(received_at: datetime, now: datetime) -> datetime:
    return now + max(FIRST_LOOK, now - received_at)


async def with_work(connection: Connection, lanes: Sequence[int] = range(LANES)) -> list[int]:
    rows = await connection.fetch(
        f"""
        SELECT wanted FROM unnest($1::smallint[]) AS wanted, LATERAL (
            SELECT FROM pending AS queued WHERE lane = wanted AND state = 'queued' AND {NOT_HELD}
            ORDER BY customer_id LIMIT 1
        ) AS work
        """,
        list(lanes),
    )
    return [row["wanted"] for row in rows]


async def look_again_now(connection: Connection, first: int, last: int) -> set[int]:
    """As `look_again`, for the messages in a range of positions, without waiting for their turn."""
    rows = await connection.fetch(
        """
        UPDATE pending SET look_at = clock()
        WHERE position BETWEEN $1 AND $2 AND state = 'waiting' AND look_at IS NOT NULL
        RETURNING position
        """,
        first,
        last,
    )
    return await look_again(connection, len(rows) + _LOOKS_AT_ONCE) if rows else set()


async def look_again(connection: Connection, limit: int = _LOOKS_AT_ONCE) -> set[int]:
    """Queue waiting messages that have expired, or whose wake a race between lanes lost."""
    due = await connection.fetch(
        """
        SELECT position, customer_id, wait_key, expires_at, now,
            (SELECT received_at FROM inbox WHERE position = pending.position)
        FROM pending, (SELECT clock() AS now) AS clock
        WHERE state = 'waiting' AND look_at <= (SELECT clock())
        ORDER BY look_at LIMIT $1 FOR UPDATE OF pending SKIP LOCKED
        """,
        limit,
    )
    if not due:
        return set()
    owner = await owners(connection, {row["wait_key"] for row in due})
    rows = []
    for row in due:
        customer_id = row["customer_id"] or owner.get(row["wait_key"], "")
        ready = row["wait_key"] in owner or row["expires_at"] <= row["now"]
        look_at = min(row["expires_at"], _next_look(row["received_at"], row["now"]))
        state = "queued" if ready else "waiting"
        rows.append((row["position"], customer_id, lane_of(customer_id), state, look_at))
    await connection.executemany(
        "UPDATE pending SET (customer_id, lane, state, look_at) = ($2, $3, $4, $5)"
        " WHERE position = $1",
        rows,
    )
    return {lane for _, _, lane, state, _ in rows if state == "queued"}
