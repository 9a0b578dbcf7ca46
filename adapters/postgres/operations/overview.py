"""How the service stands: its queues, what it has issued, and the credit that it owes."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Money, Time
from creditnotes.domain.values.money import to_major
from creditnotes.domain.values.notation import time_view

from ..database import Connection, clock
from ..queue import feed
from ..queue.batches import NOT_HELD
from ..queue.outbox import COUNT
from ..rows import shaped
from .attention_kinds import NOT_PAUSED

Step = Literal["hour", "day"]
_STEPS = {"hour": timedelta(hours=1), "day": timedelta(days=1)}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class OutstandingCredit(TypedDict):
    currency: str
    entity: str
    notes: int
    amount: Money


class Activity(TypedDict):
    start: Time
    credit_notes: int
    debit_notes: int
    refunds: int
    # By currency.
    credited: dict[str, Money]
    debited: dict[str, Money]
    refunded: dict[str, Money]


class Backlog(NamedTuple):
    depth: int
    # How long the oldest item that is due has waited. None while nothing is due.
    oldest_seconds: int | None


# What a dead letter, a paused provider or a failing endpoint holds up is not due: no worker could
# take it, and it is reported under its own cause.
_BACKLOGS = {
    "issue": f"""
        SELECT count(*),
            clock() - (SELECT received_at FROM inbox WHERE position = min(queued.position))
        FROM pending AS queued WHERE state = 'queued' AND {NOT_HELD}""",
    "refunds": f"""
        SELECT count(*), now() - min(due_at) FILTER (
            WHERE due_at <= now() AND flagged_at IS NULL AND {NOT_PAUSED})
        FROM refund_calls""",
    "events": f"""
        SELECT (SELECT {COUNT} FROM outbox) + (SELECT {COUNT} FROM deferred_outbox), clock() - (
            SELECT min(coalesce(
                (SELECT created_at FROM events WHERE sequence = event_sequence),
                (SELECT decided_at FROM results WHERE position = result_position)))
            FROM (
                (SELECT * FROM outbox ORDER BY id LIMIT 1)
                UNION ALL (SELECT * FROM deferred_outbox ORDER BY id LIMIT 1)
            ) AS oldest)""",
    # Events that are not queued for an endpoint yet count as its deliveries.
    "webhooks": f"""
        SELECT coalesce(sum(queued.count + greatest({feed.END} - place, 0)), 0)::bigint,
            now() - min(least(queued.min, (
                SELECT (SELECT created_at FROM events WHERE sequence = next.sequence)
                FROM {feed.between("endpoint.place", "endpoint.place + 1")} AS next
            ))) FILTER (WHERE paused_at IS NULL AND failures = 0)
        FROM webhook_endpoints AS endpoint, LATERAL (
            SELECT count(*), min(due_at) FROM webhook_deliveries AS delivery
            WHERE delivery.endpoint = name AND state = 'pending'
        ) AS queued""",
}


async def backlogs(connection: Connection) -> dict[str, Backlog]:
    """The queues that PostgreSQL holds, by the role that works each off."""
    found = {}
    for name, query in _BACKLOGS.items():
        ((depth, age),) = await connection.fetch(query)
        is_due = age is not None and age >= timedelta(0)
        found[name] = Backlog(depth, age // timedelta(seconds=1) if is_due else None)
    return found


async def credit_outstanding(connection: Connection) -> list[OutstandingCredit]:
    """What customers have left to spend, held or not."""
    rows = await connection.fetch(
        """
        SELECT currency, entity, count(*) AS notes, sum(remaining) AS amount FROM notes
        WHERE remaining > 0 GROUP BY 1, 2 ORDER BY 1, 2
        """
    )
    return [
        shaped(OutstandingCredit, row, amount=to_major(int(row["amount"]), row["currency"]))
        for row in rows
    ]


async def activity(connection: Connection, step: Step = "day", periods: int = 30) -> list[Activity]:
    """Notes issued and refunds made in each UTC day or hour, up to the present one.

    Imported notes and failed refunds are left out.
    """
    length = _STEPS[step]
    first = _EPOCH + ((await clock(connection) - _EPOCH) // length - periods + 1) * length
    starts = [first + n * length for n in range(periods)]
    rows = await connection.fetch(
        """
        SELECT start, totals.* FROM unnest($1::timestamptz[]) AS start, LATERAL (
            SELECT kind, currency, count(*), sum(total) FROM notes
            WHERE coalesce(issued_at, created_at) >= start
                AND coalesce(issued_at, created_at) < start + $2
                AND issued_at IS NOT NULL AND NOT imported GROUP BY 1, 2
            UNION ALL
            SELECT 'refund', currency, count(*), sum(amount) FROM refunds
            WHERE created_at >= start AND created_at < start + $2
                AND status <> 'failed' AND origin <> 'import' GROUP BY 2
        ) AS totals ORDER BY currency
        """,
        starts,
        length,
    )
    counts: dict[tuple[datetime, str], int] = defaultdict(int)
    amounts: dict[tuple[datetime, str], dict[str, str]] = defaultdict(dict)
    for start, kind, currency, count, amount in rows:
        counts[start, kind] += count
        amounts[start, kind][currency] = to_major(int(amount), currency)
    return [
        {
            "start": time_view(start),
            "credit_notes": counts[start, "credit"],
            "debit_notes": counts[start, "debit"],
            "refunds": counts[start, "refund"],
            "credited": amounts[start, "credit"],
            "debited": amounts[start, "debit"],
            "refunded": amounts[start, "refund"],
        }
        for start in starts
    ]
