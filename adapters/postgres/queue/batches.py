"""Choosing the next batch: lanes take turns, and so do the customers within each."""

from collections.abc import Collection, Sequence
from typing import Any

from ..database import PLAN_FENCE, Connection, Lock, lock
from . import expiries
from .routing import lane_of

BATCH_SIZE = 256
# A batch that took every lane with work would run alone, and leave a core idle while a queue
# builds. Much below this, a batch's fixed cost outweighs the gain.
_ENOUGH_FOR_A_BATCH = 128
_BATCH_BYTES = 2 * 1024 * 1024
_FAIR_SHARE = 8

# A parked message holds its customer's others. Messages of no known customer share nothing.
NOT_HELD = """(queued.customer_id = '' OR NOT EXISTS (
    SELECT FROM pending WHERE state = 'parked' AND customer_id = queued.customer_id))"""


def _queued(limit: str, condition: str = "true") -> str:
    """The customers of the first messages in the lane `chosen`."""
    return f"""(
        SELECT customer_id FROM pending AS queued
        WHERE lane = chosen.lane AND state = 'queued' AND {condition} AND {NOT_HELD}
        ORDER BY customer_id LIMIT {limit})"""


# Rows are pulled one by one, so locking stops at the lane that brings enough.
_LOCK = f"""
SELECT ARRAY(
    SELECT lane FROM (
        SELECT lane
        FROM (SELECT lane FROM lanes ORDER BY last_turn_at, lane {PLAN_FENCE}) AS chosen
        WHERE CASE WHEN {_queued("1")} IS NOT NULL THEN pg_try_advisory_xact_lock($1, lane) END
        {PLAN_FENCE}
    ) AS chosen, LATERAL {_queued("$2")} AS work
    LIMIT $2)
"""

# Customers go on from where the lane's last batch stopped, and then from the start. With `=`
# for BETWEEN, the order would be that of the primary key, which the planner might then scan.
_OF_ONE_LANE = f"""
WITH RECURSIVE ahead (id) AS (
    SELECT {_queued("1", "customer_id > chosen.last_customer_id")}
    UNION ALL
    SELECT {_queued("1", "customer_id > ahead.id")} FROM ahead WHERE id IS NOT NULL
), behind (id) AS (
    SELECT {_queued("1")}
    UNION ALL
    SELECT {_queued("1", "customer_id > behind.id")} FROM behind WHERE id IS NOT NULL
), turns AS MATERIALIZED (
    SELECT id, row_number() OVER () AS turn FROM (
        SELECT id FROM ahead WHERE id IS NOT NULL
        UNION ALL
        SELECT id FROM behind WHERE id <= coalesce(chosen.last_customer_id, id)
        LIMIT {BATCH_SIZE}
    ) AS customers
)
SELECT turn, next.* FROM turns, LATERAL (
    SELECT position, customer_id, size FROM pending
    WHERE lane = chosen.lane AND state = 'queued' AND customer_id BETWEEN turns.id AND turns.id
    ORDER BY lane, customer_id, position
    LIMIT (SELECT greatest({_FAIR_SHARE}, {BATCH_SIZE} / greatest(count(*), 1)) FROM turns)
) AS next
"""

# What the customer's other messages wait for, with the position of each that holds keys. It is
# read with the batch, as a message that was queued between two statements would be in neither.
# Thousands may wait for invoices, so those are left out that the batch cannot make: it would
# claim them, unless a rebill derives their id.
_WAITS = f"""ARRAY(
    SELECT DISTINCT (wait_key, holds, CASE WHEN holds IS NOT NULL THEN position END)
    FROM pending WHERE state = 'waiting' AND customer_id = sized.customer_id AND (
        holds IS NOT NULL OR wait_key NOT LIKE 'invoice:%'
        OR wait_key LIKE 'invoice:inv' || repeat('_', 33)
        OR wait_key IN (
            SELECT key COLLATE "default" FROM batch,
                LATERAL (SELECT key FROM claims WHERE position = batch.position {PLAN_FENCE}) AS own
        )))"""

# A message with no customer could not be read, and may be about anyone.
_IS_ERASED = """CASE WHEN customer_id = ''
    THEN (SELECT true FROM customers WHERE erased_at IS NOT NULL ORDER BY id LIMIT 1)
    ELSE (SELECT erased_at IS NOT NULL FROM customers WHERE id = customer_id COLLATE "default")
END"""

_OF_LANES = f"""
SELECT place, lane, taken.*
FROM unnest($1::smallint[]) WITH ORDINALITY AS locked (lane, place)
    JOIN lanes AS chosen USING (lane), LATERAL ({_OF_ONE_LANE}) AS taken
ORDER BY place, turn, position LIMIT $2"""

_OF_CUSTOMERS = f"""
SELECT 0 AS place, chosen.lane, 0 AS turn, next.*
FROM unnest($1::smallint[], $3::text[]) AS chosen (lane, id), LATERAL (
    SELECT position, customer_id, size FROM pending AS queued
    WHERE lane = chosen.lane AND state = 'queued' AND customer_id BETWEEN chosen.id AND chosen.id
        AND {NOT_HELD}
    ORDER BY lane, customer_id, position LIMIT $2
) AS next
ORDER BY position LIMIT $2"""


# All that wait for a key, or none of them.
_WAITING = f"""
SELECT * FROM (
    SELECT place, 0 AS turn, waiting.*, wanted.wait_key,
        count(*) OVER so_far AS messages, sum(size) OVER so_far AS bytes
    FROM unnest($1::text[], $3::text[]) WITH ORDINALITY AS wanted (id, wait_key, place), LATERAL (
        SELECT * FROM (
            SELECT lane, position, customer_id, size FROM pending
            WHERE state = 'waiting' AND wait_key = wanted.wait_key {PLAN_FENCE}
        ) AS of_anyone WHERE customer_id = wanted.id LIMIT $2::integer + 1
    ) AS waiting
    WINDOW so_far AS (ORDER BY place)
) AS counted WHERE messages <= $2 AND bytes <= $4"""


def _rows(batch: str, also: str = f"CASE WHEN is_first THEN {_WAITS} END AS waits") -> str:
    return f"""
WITH batch AS ({batch}), sized AS (
    SELECT *, sum(size) OVER so_far - size AS bytes_before,
        customer_id <> lag(customer_id, 1, '') OVER so_far AND customer_id <> '' AS is_first
    FROM batch WINDOW so_far AS (ORDER BY place, turn, position)
)
SELECT sized.position, lane, customer_id, key, source, message_id, type, fingerprint, origin,
    may_operate, credit_limits, traceparent, refusal_code, refusal_detail, received_at,
    caller, by_operator, file_id, inlet, {_IS_ERASED} AS is_erased,
    CASE WHEN refusal_code IS NULL THEN body END AS body,
    {also}, (SELECT clock()) AS now
FROM sized, LATERAL (SELECT * FROM inbox WHERE position = sized.position {PLAN_FENCE}) AS stored
WHERE bytes_before < {_BATCH_BYTES}
ORDER BY place, turn, sized.position
"""


async def lock_lanes(connection: Connection, limit: int) -> list[int]:
    """Lock free lanes, the longest unserved first, until they hold enough or `limit` messages."""
    wanted = min(limit, _ENOUGH_FOR_A_BATCH)
    return list(dict.fromkeys(await connection.fetchval(_LOCK, Lock.LANE, wanted)))


async def take(connection: Connection, lanes: Sequence[int], limit: int) -> list[Any]:
    """The next rows of locked lanes, for `lanes.message_of`. Each has the time as `now`."""
    return await connection.fetch(_rows(_OF_LANES), lanes, limit) if lanes else []


async def take_together(
    connection: Connection, customer_ids: Collection[str], limit: int
) -> list[Any]:
    """As `take`, for customers who share a charge: their messages, in the order of arrival.

    It waits for their lanes. Every other holder only tries its locks, so this cannot deadlock.
    """
    lanes = [lane_of(customer_id) for customer_id in customer_ids]
    for lane in sorted(set(lanes)):
        await lock(connection, Lock.LANE, lane)
    return await connection.fetch(_rows(_OF_CUSTOMERS), lanes, limit, list(customer_ids))


async def take_waiting(
    connection: Connection, waits: Sequence[tuple[str, str]], limit: int, taken: Sequence[Any]
) -> list[Any]:
    """As `take`, for messages that wait: by each customer and key, and with their `wait_key`."""
    customer_ids, keys = zip(*waits, strict=True)
    room = _BATCH_BYTES - 1 - sum(row["size"] for row in taken)
    query = _rows(_WAITING, "wait_key, size")
    return await connection.fetch(query, customer_ids, limit, keys, room)


async def any_free(connection: Connection) -> bool:
    """Whether a lane that nobody holds has work. For use outside a transaction."""
    return bool(await lock_lanes(connection, 1))


async def any_queued_or_expiring(connection: Connection) -> tuple[bool, bool]:
    """In one statement, so that credit that expires costs the sweeper no query until it is due."""
    queued = f"SELECT true FROM lanes AS chosen, LATERAL {_queued('1')} AS work LIMIT 1"
    expiring = f"SELECT true FROM {expiries.DUE} ORDER BY expires_at LIMIT 1"
    row = await connection.fetchrow(f"SELECT ({queued}), ({expiring})")
    assert row
    return bool(row[0]), bool(row[1])
