"""Reading back what became of messages."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.results_and_events import bare_result
from creditnotes.domain.engine.views import full_invoice_view, note_view
from creditnotes.domain.messages.admission import PROVIDER_INLET
from creditnotes.domain.values.money import to_major
from creditnotes.domain.values.refusals import MustWait, Refused

from ..books.loading import invoices_where, notes_where
from ..database import Connection
from ..queue import packing
from ..queue.batches import NOT_HELD
from ..queue.lanes import bare_envelope
from ..rows import shaped


async def anything_due(connection: Connection, up_to: int, within: timedelta) -> bool:
    """Whether messages up to a position, or the refunds they started, will move on that soon."""
    return bool(
        await connection.fetchval(
            f"""
            SELECT EXISTS (
                SELECT FROM pending AS queued WHERE state = 'queued' AND {NOT_HELD} AND (
                    position <= $1
                    OR (SELECT inlet FROM inbox WHERE position = queued.position) = $3)
            ) OR EXISTS (
                SELECT FROM pending WHERE state = 'waiting' AND position <= $1
                    AND look_at <= (SELECT clock() + $2) AND expires_at <= (SELECT clock() + $2)
            ) OR EXISTS (
                SELECT FROM refund_calls
                WHERE (leased OR due_at <= now() + $2)
                    AND (SELECT position FROM refunds WHERE id = refund_id) <= $1
            )
            """,
            up_to,
            within,
            PROVIDER_INLET,
        )
    )


async def last_position(connection: Connection) -> int:
    position: int = await connection.fetchval("SELECT coalesce(max(position), 0) FROM inbox")
    return position


async def count_queued(connection: Connection, first: int, last: int) -> int:
    count: int = await connection.fetchval(
        "SELECT count(*) FROM pending WHERE state = 'queued' AND position BETWEEN $1 AND $2",
        first,
        last,
    )
    return count


async def results_at(
    connection: Connection, positions: Sequence[int]
) -> dict[int, tuple[str, shapes.Result]]:
    """Each message's customer and result. One that is still queued shows as waiting."""
    rows = await connection.fetch(
        f"""
        SELECT position, source, message_id, type, fingerprint, origin, {packing.RESULT} AS stored,
            refusal_code, refusal_detail, NOT {NOT_HELD} AS is_held,
            coalesce(queued.customer_id COLLATE "default", results.customer_id) AS customer_id
        FROM inbox LEFT JOIN results USING (position) LEFT JOIN pending AS queued USING (position)
        WHERE position = ANY($1)
        """,
        positions,
    )
    decided = iter(packing.documents([row for row in rows if row["stored"]]))
    return {
        row["position"]: (row["customer_id"], next(decided) if row["stored"] else _undecided(row))
        for row in rows
    }


def _undecided(row: Any) -> shapes.Result:
    verdict: Refused | MustWait = MustWait(
        "queued", "stored, and not decided yet", "", expires=False
    )
    if row["refusal_code"]:
        verdict = Refused(row["refusal_code"], row["refusal_detail"])
    elif row["is_held"]:
        verdict = MustWait(
            "held", "an earlier message of this customer is a dead letter", "", expires=False
        )
    return bare_result(bare_envelope(row), row["origin"], verdict)


async def invoices_of(connection: Connection, customer_ids: Sequence[str]) -> list[shapes.Invoice]:
    condition = "customer_id = ANY($2) ORDER BY position, cardinality(replaces)"
    return [full_invoice_view(x) for x in await invoices_where(connection, condition, customer_ids)]


async def notes_of(
    connection: Connection, customer_ids: Sequence[str]
) -> list[shapes.NoteWithComment]:
    condition = "customer_id = ANY($2) ORDER BY issued_at, position, sequential_id, number"
    return [note_view(note) for note in await notes_where(connection, condition, customer_ids)]


async def balances_of(
    connection: Connection, customer_ids: Sequence[str], *, first_open: int | None = None
) -> list[shapes.Balance]:
    """All of them, or with `first_open`, up to that many of those that are above zero."""
    condition = "remaining > 0" if first_open else "draft IS NULL"
    rows = await connection.fetch(
        f"""
        SELECT customer_id, entity, currency, sum(remaining) AS amount FROM notes
        WHERE customer_id = ANY($1) AND {condition} GROUP BY 1, 2, 3 ORDER BY 1, 2, 3 LIMIT $2
        """,
        customer_ids,
        first_open,
    )
    return [
        shaped(shapes.Balance, row, amount=to_major(int(row["amount"]), row["currency"]))
        for row in rows
    ]


async def events_of(
    connection: Connection, customer_ids: Sequence[str], positions: Sequence[int] = ()
) -> list[shapes.Event]:
    """These customers' events, and those of these messages that had no known customer."""
    rows = await connection.fetch(
        f"""
        SELECT {packing.EVENT} AS stored, line, sequence FROM events WHERE customer_id = ANY($1)
        UNION ALL
        SELECT {packing.EVENT}, line, sequence FROM events
        WHERE customer_id = '' AND position = ANY($2)
        ORDER BY sequence
        """,
        customer_ids,
        positions,
    )
    return packing.documents(rows)


async def sandbox_references_of(connection: Connection, customer_ids: Sequence[str]) -> list[str]:
    rows = await connection.fetch(
        """
        SELECT DISTINCT reference FROM invoices JOIN payments ON invoice_id = invoices.id
        WHERE customer_id = ANY($1) AND provider = 'sandbox'
        """,
        customer_ids,
    )
    return [row["reference"] for row in rows]
