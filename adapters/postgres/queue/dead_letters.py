"""Messages that raised an error, and wait for a person."""

from typing import Any

from typing_extensions import TypedDict

from creditnotes.domain.engine.results_and_events import bare_result
from creditnotes.domain.engine.shapes import Time
from creditnotes.domain.values.refusals import MustWait

from ..database import Connection, clock
from ..rows import shaped
from . import outbox
from .lanes import bare_envelope


class DeadLetter(TypedDict):
    position: int
    source: str
    id: str | None
    type: str | None
    customer_id: str
    error: str
    received_at: Time
    messages_held: int


async def park(connection: Connection, row: Any, error: str) -> bool:
    """Park a row from `batches.take`, unless it has been decided since. Needs the lane's lock."""
    parked = await connection.fetchval(
        """
        UPDATE pending SET state = 'parked', error = $3
        WHERE position = $1 AND customer_id = $2 AND state = $4 RETURNING true
        """,
        row["position"],
        row["customer_id"],
        error,
        "waiting" if row.get("wait_key") else "queued",
    )
    if not parked:
        return False
    detail = (
        "this message could not be decided. It holds its customer's other messages until"
        f" `creditnotes dead-letters replay {row['position']}` or `discard {row['position']}`"
    )
    wait = MustWait("dead_letter", detail, "", expires=False)
    result = bare_result(bare_envelope(row), row["origin"], wait)
    results = [outbox.Result(row["position"], row["customer_id"], result)]
    await outbox.record_results(connection, results, await clock(connection))
    return True


async def parked(connection: Connection) -> list[DeadLetter]:
    rows = await connection.fetch(
        """
        SELECT position, source, message_id AS id, type, customer_id, error, received_at,
            (SELECT count(*) FROM pending AS queued WHERE state = 'queued' AND lane = letter.lane
                AND customer_id = letter.customer_id AND customer_id <> '') AS messages_held
        FROM pending AS letter JOIN inbox USING (position) WHERE state = 'parked' ORDER BY position
        """
    )
    return [shaped(DeadLetter, row) for row in rows]


async def replay(connection: Connection, position: int) -> bool:
    """Queue a message again, and say whether it was parked."""
    status = await connection.execute(
        """
        UPDATE pending SET state = 'queued', error = NULL WHERE position = $1 AND state = 'parked'
        """,
        position,
    )
    return status != "UPDATE 0"


async def discard(connection: Connection, position: int, by: str) -> bool:
    """As `replay`, but the message will be refused. Needs a transaction."""
    if was_parked := await replay(connection, position):
        await connection.execute(
            "UPDATE inbox SET refusal_code = 'discarded', refusal_detail = $2 WHERE position = $1",
            position,
            f"this message raised an error and was discarded by {by}",
        )
    return was_parked
