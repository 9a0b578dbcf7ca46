"""SQL for the feed: each event's place in the order of commits, without gaps.

Events that follow each other in both place and sequence share a row, which names the last of them.
"""

from ..database import PLAN_FENCE

END = "(SELECT coalesce(max(place), 0) FROM feed_runs)"


def between(after: str, up_to: str) -> str:
    """A subquery with the `place` and `sequence` of each event in that stretch."""
    return f"""(
        SELECT run.place - back AS place, run.sequence - back AS sequence
        FROM feed_runs AS run, generate_series(
            least(run.earlier, run.place - ({after}) - 1), greatest(0, run.place - ({up_to})), -1
        ) AS back
        WHERE run.place > {after} AND run.place <= coalesce(
            (SELECT min(last.place) FROM feed_runs AS last WHERE last.place >= {up_to}), {up_to})
        {PLAN_FENCE})"""


def place_of(sequence: str) -> str:
    """NULL until the publisher has placed the event."""
    return f"""(
        SELECT CASE WHEN run.sequence - run.earlier <= {sequence}
            THEN run.place - (run.sequence - {sequence}) END
        FROM feed_runs AS run WHERE run.sequence >= {sequence} ORDER BY run.sequence LIMIT 1)"""


def append(events: str) -> str:
    """Of a query that gives each `sequence` with its `turn`, from 1. Needs the publisher lock."""
    return f"""
        INSERT INTO feed_runs (place, sequence, earlier)
        SELECT {END} + turn, sequence, turn - lag(turn, 1, 0::bigint) OVER (ORDER BY turn) - 1
        FROM (
            SELECT *, lead(sequence) OVER (ORDER BY turn) AS next FROM ({events}) AS given
        ) AS ordered WHERE next IS DISTINCT FROM sequence + 1"""
