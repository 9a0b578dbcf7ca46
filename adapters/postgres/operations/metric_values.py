"""Figures for the metrics. None costs more as the books grow."""

from typing import Any

from ..database import Connection
from ..queue import feed

_LATEST = 1000
_RECENT = "interval '5 minutes'"


async def running_totals(connection: Connection) -> Any:
    """`messages`, `events` and `refund_attempts` so far. Rollbacks can add to these."""
    return await connection.fetchrow(
        f"""
        SELECT (SELECT coalesce(max(position), 0) FROM inbox) AS messages,
            {feed.END} AS events,
            (SELECT coalesce(max(id), 0) FROM refund_attempts) AS refund_attempts
        """
    )


async def last_numbers(connection: Connection) -> list[Any]:
    return await connection.fetch(
        "SELECT entity, series, last_number FROM counters WHERE last_number IS NOT NULL"
    )


async def decision_seconds(connection: Connection) -> list[float] | None:
    """The median and 99th percentile from acceptance to result, of the latest recent messages."""
    seconds: list[float] | None = await connection.fetchval(
        f"""
        SELECT percentile_disc(ARRAY[0.5, 0.99]) WITHIN GROUP (
            ORDER BY date_part('epoch', decided_at - (
                SELECT received_at FROM inbox WHERE position = latest.position)))
        FROM (SELECT position, decided_at FROM results ORDER BY position DESC LIMIT {_LATEST})
            AS latest
        WHERE decided_at > (SELECT clock() - {_RECENT})
        """
    )
    return seconds


async def recent_refusals(connection: Connection) -> list[Any]:
    """Rows of `code` and `count`."""
    return await connection.fetch(
        f"""
        SELECT code, count(*) FROM results
        WHERE status = 'rejected' AND decided_at > (SELECT clock() - {_RECENT}) GROUP BY 1
        """
    )
