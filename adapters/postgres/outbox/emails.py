"""The names of emails in the outbox, and how far one has come."""

from typing import Literal, NamedTuple

from ..database import Connection

KIND = ACCOUNT = "email"


class Progress(NamedTuple):
    state: Literal["due", "done", "refused", "dismissed"]
    is_under_way: bool
    last_error: str | None


def of_note(note_id: str) -> str:
    return f"note:{note_id}"


def of_refund(refund_id: str) -> str:
    return f"refund:{refund_id}"


def of_request(message_key: object) -> str:
    return f"again:{message_key}"


async def progress(connection: Connection, subject: str) -> Progress | None:
    row = await connection.fetchrow(
        "SELECT state, leased, last_error FROM obligations WHERE kind = $1 AND subject = $2",
        *(KIND, subject),
    )
    return Progress(*row) if row else None


async def supersede(connection: Connection, note_id: str) -> None:
    """The note has now gone out, so its own earlier mails need no person and no further try."""
    await connection.execute(
        """
        UPDATE obligations SET state = 'dismissed', dismissed_by = 'a later email', ended_at = now()
        WHERE kind = $1 AND subject = ANY(ARRAY(
            SELECT subject FROM obligations
            WHERE kind = $1 AND note_id = $2 AND subject NOT LIKE 'refund:%' AND NOT leased
                AND state IN ('due', 'refused') AND last_error IS NOT NULL
            FOR UPDATE SKIP LOCKED))
        """,
        *(KIND, note_id),
    )
