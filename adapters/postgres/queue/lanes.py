"""Queued messages: reading them from their rows, and moving each one on."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from creditnotes.domain.books.unit_of_work import Arrival
from creditnotes.domain.engine.decide import Decision, Message
from creditnotes.domain.messages.envelope import Envelope, reread
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import MustWait, OtherCustomer, Refused

from ..database import PLAN_FENCE, Connection
from .inbox import FIRST_LOOK
from .routing import MAKER, lane_of, owners

_LOOKS_AT_ONCE = 1000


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
        row["caller"],
        row["by_operator"],
        row["file_id"],
        row["inlet"],
    )
    data = refusal = expect = None
    if row["refusal_code"]:
        refusal = Refused(row["refusal_code"], row["refusal_detail"])
    elif row["body"] is not None:
        data, expect = reread(row["type"] or "", row["body"])
    attributes = row["message_id"], row["source"], row["type"], row["fingerprint"]
    envelope = Envelope(*attributes, data, refusal, False, row["traceparent"], expect)
    return Message(arrival, envelope, row["origin"])


async def move_on(
    connection: Connection,
    decisions: Sequence[Decision],
    now: datetime,
    wait_limit: timedelta,
) -> None:
    """Finish, hold or reroute each message, and queue those that waited for it."""
    finished = []
    for decision in decisions:
        arrival, verdict = decision.message.arrival, decision.verdict
        if isinstance(verdict, OtherCustomer):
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
    customers = (decision.message.arrival.customer_id for decision in decisions)
    last_served = {lane_of(customer_id): customer_id for customer_id in customers}
    await connection.execute(
        """
        WITH finished AS (DELETE FROM pending WHERE position = ANY($1)),
        unclaimed AS (DELETE FROM claims WHERE position = ANY($1)),
        stepped AS (INSERT INTO note_steps SELECT * FROM unnest($5::text[], $6::bigint[])),
        turned AS (
            UPDATE lanes
            SET last_customer_id = served.customer_id, last_turn_at = clock_timestamp()
            FROM unnest($2::smallint[], $3::text[]) AS served (lane, customer_id)
            WHERE lanes.lane = served.lane)
        UPDATE pending SET state = 'queued'
        WHERE state = 'waiting' AND wait_key = ANY($4) AND position <> ALL($1)
        """,
        finished,
        list(last_served),
        list(last_served.values()),
        list({key for decision in decisions for key in decision.arrived}),
        [note_id for note_id, _ in steps],
        [position for _, position in steps],
    )


def _next_look(received_at: datetime, now: datetime) -> datetime:
    return now + max(FIRST_LOOK, now - received_at)


async def look_again_now(connection: Connection, first: int, last: int) -> bool:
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
    return bool(rows) and await look_again(connection, len(rows) + _LOOKS_AT_ONCE)


async def look_again(connection: Connection, limit: int = _LOOKS_AT_ONCE) -> bool:
    """Queue any waiting messages that have expired, or whose wake a race between lanes lost."""
    due = await connection.fetch(
        f"""
        SELECT position, customer_id, wait_key, expires_at, now,
            (SELECT received_at FROM inbox WHERE position = pending.position),
            EXISTS (
                SELECT FROM claims, {MAKER}
                WHERE key = pending.wait_key COLLATE "C" AND maker.state <> 'waiting' {PLAN_FENCE}
            ) AS on_its_way
        FROM pending, (SELECT clock() AS now) AS clock
        WHERE state = 'waiting' AND look_at <= (SELECT clock())
        ORDER BY look_at LIMIT $1 FOR UPDATE OF pending SKIP LOCKED
        """,
        limit,
    )
    if not due:
        return False
    owner = await owners(connection, {row["wait_key"] for row in due})
    rows = []
    for row in due:
        customer_id = row["customer_id"] or owner.get(row["wait_key"], "")
        ready = row["wait_key"] in owner or row["expires_at"] <= row["now"]
        look_at = min(row["expires_at"], _next_look(row["received_at"], row["now"]))
        # What it waits for has come in time, however long a backlog or a dead letter holds that.
        if row["on_its_way"]:
            ready, look_at = False, max(look_at, row["now"] + FIRST_LOOK)
        state = "queued" if ready else "waiting"
        rows.append((row["position"], customer_id, lane_of(customer_id), state, look_at))
    await connection.executemany(
        "UPDATE pending SET (customer_id, lane, state, look_at) = ($2, $3, $4, $5)"
        " WHERE position = $1",
        rows,
    )
    return any(state == "queued" for _, _, _, state, _ in rows)
