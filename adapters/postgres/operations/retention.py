"""Pruning, a small batch to a statement. It needs no index on the issuing path."""

from collections.abc import AsyncIterator
from datetime import datetime

from ..database import Connection

BATCH_ROWS = 500


def _prunable(table: str) -> str:
    """Of a row with a `position`: its message got its final result before $1."""
    return f"""(
        (SELECT state FROM pending WHERE position = {table}.position) IS NULL AND coalesce((
            SELECT status <> 'waiting' AND decided_at < $1 FROM results
            WHERE position = {table}.position), false))"""


# Positions commit in order, so none appears behind the mark.
_PRUNE_NEXT_BODIES = f"""
WITH mark AS (SELECT position FROM bodies_pruned FOR UPDATE SKIP LOCKED),
next AS (
    SELECT position, bool_and(received_at < $1) OVER (ORDER BY position) AS is_old FROM (
        SELECT position, received_at FROM inbox WHERE position > (SELECT position FROM mark)
        ORDER BY position LIMIT $2
    ) AS oldest
), old AS MATERIALIZED (SELECT position, {_prunable("next")} AS is_prunable FROM next WHERE is_old),
passed_over AS (
    INSERT INTO bodies_passed_over SELECT position FROM old WHERE NOT is_prunable
    ON CONFLICT DO NOTHING
), pruned AS (
    UPDATE inbox SET body = NULL
    WHERE position = ANY(ARRAY(SELECT position FROM old WHERE is_prunable)) AND body IS NOT NULL
    RETURNING position
), moved AS (
    UPDATE bodies_pruned SET position = (SELECT max(position) FROM old)
    WHERE EXISTS (SELECT FROM old)
)
SELECT (SELECT count(*) FROM old) AS seen, (SELECT count(*) FROM pruned) AS pruned
"""

_PRUNE_BODIES_PASSED_OVER = f"""
WITH next AS (
    SELECT position FROM bodies_passed_over WHERE position > $3 ORDER BY position LIMIT $2
), done AS (
    DELETE FROM bodies_passed_over
    WHERE position = ANY(ARRAY(SELECT position FROM next WHERE {_prunable("next")}))
    RETURNING position
), pruned AS (
    UPDATE inbox SET body = NULL
    WHERE position = ANY(ARRAY(SELECT position FROM done)) AND body IS NOT NULL RETURNING position
)
SELECT (SELECT max(position) FROM next) AS last, (SELECT count(*) FROM pruned) AS pruned
"""

# A delivery that succeeded goes with its last attempt. One that is still owed stays.
_PRUNE_ATTEMPTS = """
WITH pruned AS (
    DELETE FROM webhook_attempts WHERE started_at < $1 AND id = ANY(ARRAY(
        SELECT id FROM webhook_attempts ORDER BY id LIMIT $2 FOR UPDATE SKIP LOCKED))
        AND (duration_ms IS NOT NULL OR started_at < now() - interval '1 minute')
    RETURNING sequence, endpoint, number
), delivered AS (
    DELETE FROM webhook_deliveries AS delivery USING pruned
    WHERE delivery.sequence = ANY(ARRAY(SELECT sequence FROM pruned)) AND state = 'delivered'
        AND (delivery.sequence, delivery.endpoint, attempts)
            = (pruned.sequence, pruned.endpoint, number)
)
SELECT count(*) FROM pruned
"""

# A dismissed write to a billing system stays, as it holds its note's pay-outs back.
_PRUNE_FINISHED_WRITES = """
WITH old AS MATERIALIZED (
    SELECT kind, subject FROM obligations
    WHERE ended_at < $1 AND (state = 'done' OR state = 'dismissed' AND kind = 'email')
    ORDER BY ended_at LIMIT $2 FOR UPDATE SKIP LOCKED
), attempts AS (
    DELETE FROM obligation_attempts WHERE (kind, subject) IN (SELECT * FROM old)
), pruned AS (
    DELETE FROM obligations WHERE (kind, subject) IN (SELECT * FROM old) RETURNING 1
)
SELECT count(*) FROM pruned
"""


async def prune_message_bodies(connection: Connection, before: datetime) -> AsyncIterator[int]:
    """Drop the bodies of messages decided before a time. Yields each batch's count."""
    last = 0
    while last is not None:
        row = await connection.fetchrow(_PRUNE_BODIES_PASSED_OVER, before, BATCH_ROWS, last)
        assert row
        last = row["last"]
        yield row["pruned"]
    seen = BATCH_ROWS
    while seen == BATCH_ROWS:
        row = await connection.fetchrow(_PRUNE_NEXT_BODIES, before, BATCH_ROWS)
        assert row
        seen = row["seen"]
        yield row["pruned"]


async def prune_webhook_attempts(connection: Connection, before: datetime) -> AsyncIterator[int]:
    """Delete attempts that began before a time. Yields each batch's count."""
    while count := await connection.fetchval(_PRUNE_ATTEMPTS, before, BATCH_ROWS):
        yield count


async def prune_finished_writes(connection: Connection, before: datetime) -> AsyncIterator[int]:
    """Delete write-backs and emails that ended before a time, with their attempts."""
    while count := await connection.fetchval(_PRUNE_FINISHED_WRITES, before, BATCH_ROWS):
        yield count
