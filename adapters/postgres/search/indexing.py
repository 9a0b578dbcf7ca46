"""Bringing the search index up to date, a short transaction at a time.

Triggers queue what a batch wrote, so that issuing pays for no index of words.
"""

from ..database import PLAN_FENCE, Connection
from .folding import fold

ROWS_AT_ONCE = 500
_NUMBERS_PER_ROW = 100

_TAKE = """
DELETE FROM search_queue WHERE id = ANY(ARRAY(
    SELECT id FROM (
        SELECT id, sum(size) OVER (ORDER BY id) - size AS ahead FROM (
            SELECT id, greatest(cardinality(numbers), cardinality(describing)) AS size
            FROM search_queue ORDER BY id LIMIT $1
        ) AS oldest
    ) AS counted WHERE ahead < $1))
RETURNING source, numbers, describing
"""
# By table: a row's number, and whether it describes a customer. The triggers say the same.
_QUEUED = {
    "notes": ("number", "invoice_id IS NULL"),
    "invoices": ("coalesce(number, id)", "true"),
    "customers": ("NULL::text", "true"),
}
_DESCRIBED = f"""
SELECT DISTINCT customer_id, shown ->> 'name', shown ->> 'email' FROM (
    SELECT customer_id, CASE WHEN (
        SELECT erased_at FROM customers WHERE id = customer_id) IS NULL THEN details END AS shown
    FROM (
        SELECT customer_id, details -> 'customer' AS details FROM notes WHERE id = ANY($1)
        UNION ALL SELECT customer_id, details -> 'customer' FROM invoices WHERE id = ANY($2)
        UNION ALL SELECT id, stated -> 'details' FROM customers WHERE id = ANY($3)
    ) AS stored {PLAN_FENCE}
) AS described
"""
_ADD_CUSTOMERS = """
INSERT INTO search_customers (customer_id, digest, folded)
SELECT id, encode(substr(sha256(convert_to(folded, 'UTF8')), 1, 16), 'hex')::uuid, folded
FROM unnest($1::text[], $2::text[]) AS described (id, folded) ON CONFLICT DO NOTHING
"""
_REOPEN = """
DELETE FROM search_numbers WHERE source = $1 AND cardinality(numbers) < $2
    AND id = (SELECT id FROM search_numbers WHERE source = $1 ORDER BY id DESC LIMIT 1)
RETURNING numbers
"""
_ADD_NUMBERS = """
INSERT INTO search_numbers (source, shortest, highest, folded, numbers) VALUES ($1, $2, $3, $4, $5)
"""
_IS_BEHIND = """
SELECT (SELECT true FROM search_queue ORDER BY id LIMIT 1) IS NOT NULL
    OR EXISTS (SELECT FROM search_backfill)
"""


async def is_behind(connection: Connection) -> bool:
    return bool(await connection.fetchval(_IS_BEHIND))


async def take_turn(connection: Connection, *, waiting: bool) -> bool:
    """Held until the transaction ends."""
    skip = "" if waiting else "SKIP LOCKED"
    return bool(await connection.fetchval(f"SELECT true FROM search_turn FOR UPDATE {skip}"))


async def index_next(connection: Connection, *, waiting: bool = False) -> bool:
    """Within a transaction. Says whether it left some for later. Out of turn, it does nothing."""
    if not await take_turn(connection, waiting=waiting):
        return False
    is_backfilling = await _queue_old_rows(connection)
    rows = await connection.fetch(_TAKE, ROWS_AT_ONCE)
    numbers: dict[str, list[str]] = {source: [] for source in _QUEUED}
    describing: dict[str, list[str]] = {source: [] for source in _QUEUED}
    for row in rows:
        numbers[row["source"]] += row["numbers"]
        describing[row["source"]] += row["describing"]
    for source, new in numbers.items():
        if new:
            await _add_numbers(connection, source, new)
    if any(describing.values()):
        described = await connection.fetch(_DESCRIBED, *describing.values())
        folded = [f" {fold(' '.join(filter(None, row)))} " for row in described]
        await connection.execute(_ADD_CUSTOMERS, [row[0] for row in described], folded)
    taken = sum(max(len(row["numbers"]), len(row["describing"])) for row in rows)
    return is_backfilling or taken >= ROWS_AT_ONCE


async def _add_numbers(connection: Connection, source: str, new: list[str]) -> None:
    numbers = [*(await connection.fetchval(_REOPEN, source, _NUMBERS_PER_ROW) or ()), *sorted(new)]
    rows = []
    for start in range(0, len(numbers), _NUMBERS_PER_ROW):
        some = numbers[start : start + _NUMBERS_PER_ROW]
        folded = "".join(f"{fold(number)}\n" for number in some)
        rows.append((source, min(map(len, some)), max(some), folded, some))
    await connection.executemany(_ADD_NUMBERS, rows)


async def _queue_old_rows(connection: Connection) -> bool:
    """Some of those from before there was an index. Says whether more are left."""
    marks = await connection.fetch("SELECT source, last_id FROM search_backfill ORDER BY source")
    for source, last_id in marks:
        number, describes = _QUEUED[source]
        ((count, last_id),) = await connection.fetch(
            f"""
            WITH next AS (
                SELECT id, {number} AS number, {describes} AS describes FROM {source}
                WHERE id > $2 ORDER BY id LIMIT $3
            ), queued AS (
                INSERT INTO search_queue (source, numbers, describing)
                SELECT $1, ARRAY(SELECT number FROM next WHERE number IS NOT NULL),
                    ARRAY(SELECT id FROM next WHERE describes)
            )
            SELECT count(*), max(id) FROM next
            """,
            *(source, last_id, ROWS_AT_ONCE // 2),
        )
        if count == ROWS_AT_ONCE // 2:
            moved = "UPDATE search_backfill SET last_id = $2 WHERE source = $1"
            await connection.execute(moved, source, last_id)
            return True
        await connection.execute("DELETE FROM search_backfill WHERE source = $1", source)
    return False
