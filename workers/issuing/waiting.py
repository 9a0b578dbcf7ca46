"""Reading, with a batch, the messages that wait for it. Each would need a batch of its own."""

from collections.abc import Sequence
from typing import Any

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.queue import batches, lanes
from creditnotes.domain.engine.decide import Message
from creditnotes.domain.engine.waits import Waits


def waits_of(rows: Sequence[Any]) -> Waits:
    """Given the rows of `batches.take`."""
    waits = Waits()
    for row in rows:
        for key, holds, position in row["waits"] or ():
            waits.add_unread((row["customer_id"], key), position, holds)
    return waits


async def read_waiting(
    connection: Connection, waits: Waits, messages: Sequence[Message]
) -> tuple[list[Any], list[Message]]:
    """Those that wait for `messages`, or for each other. They at most double the batch.

    A lone message takes none, so that halving a batch still finds the one that raises.
    """
    rows: list[Any] = []
    waiting: list[Message] = []
    most, latest = len(messages) if len(messages) > 1 else 0, messages
    while len(rows) < most and (ended := waits.ended_by(latest)):
        found = await batches.take_waiting(connection, ended, most - len(rows), rows)
        latest = [lanes.message_of(row) for row in found]
        for row, message in zip(found, latest, strict=True):
            waits.unread.discard((row["customer_id"], row["wait_key"]))
            waits.add(message, row["wait_key"])
        rows += found
        waiting += latest
    return rows, waiting
