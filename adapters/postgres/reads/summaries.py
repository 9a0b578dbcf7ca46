"""Counts and sums for reports, so that a long run need not load what it made."""

import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from typing_extensions import TypedDict

from ..books.note_rules import SIGN
from ..database import PLAN_FENCE, Connection
from ..queue import packing
from ..queue.batches import NOT_HELD
from ..rows import shaped

_RESULTS_AT_ONCE = 5000


class NoteTotals(TypedDict):
    currency: str
    notes: int
    total: int
    tax: int
    remaining: int
    refunded: int
    failed: int
    pending: int


class NoteAmounts(NamedTuple):
    currency: str
    notes: int
    credit: int
    tax: int
    refund: int


async def verdicts(connection: Connection, positions: Sequence[int]) -> dict[int, Any]:
    """Each message's customer, status and code, as `reports.results_at` would give them."""
    rows = await connection.fetch(
        f"""
        SELECT position,
            coalesce(queued.customer_id COLLATE "default", results.customer_id) AS customer_id,
            coalesce(status, CASE WHEN refusal_code IS NULL THEN 'waiting' ELSE 'rejected' END)
                AS status,
            CASE WHEN status IS NOT NULL THEN code WHEN refusal_code IS NOT NULL THEN refusal_code
                WHEN {NOT_HELD} THEN 'queued' ELSE 'held' END AS code
        FROM inbox LEFT JOIN results USING (position) LEFT JOIN pending AS queued USING (position)
        WHERE position = ANY($1)
        """,
        positions,
    )
    return {row["position"]: row for row in rows}


async def first_sendings(
    connection: Connection, keys: Sequence[uuid.UUID]
) -> dict[object, tuple[int, str | None]]:
    rows = await connection.fetch(
        "SELECT key, position, fingerprint FROM inbox WHERE key = ANY($1)", keys
    )
    return {row["key"]: (row["position"], row["fingerprint"]) for row in rows}


async def credited_by(connection: Connection, positions: Sequence[int]) -> list[NoteAmounts]:
    """The sums of the notes that these rows of a sheet issued."""
    query = f"""
        SELECT {packing.RESULT} AS stored FROM results
        WHERE position = ANY($1) AND status = 'done' """
    note_ids = []
    for start in range(0, len(positions), _RESULTS_AT_ONCE):
        rows = await connection.fetch(query, positions[start : start + _RESULTS_AT_ONCE])
        note_ids += [result["credit_note_id"] for result in packing.documents(rows)]
    rows = await connection.fetch(
        f"""
        SELECT currency, count(*), sum(total), sum(total - subtotal), sum(refund)
        FROM unnest($1::text[]) AS note_id, LATERAL (
            SELECT currency, total, subtotal, refund FROM notes
            WHERE id = note_id AND draft IS NULL {PLAN_FENCE}
        ) AS note GROUP BY currency
        """,
        note_ids,
    )
    return [NoteAmounts(row[0], *map(int, row[1:])) for row in rows]


async def unpaid_refunds(connection: Connection, positions: Sequence[int]) -> Counter[str]:
    """By status, the refunds of these messages that are pending, or failed and are still owed."""
    rows = await connection.fetch(
        """
        SELECT status, count(*) FROM refunds
        WHERE (status = 'pending' OR owed > 0) AND position = ANY($1) GROUP BY status
        """,
        positions,
    )
    return Counter({row[0]: row[1] for row in rows})


async def has_few(
    connection: Connection, table: str, customer_ids: Sequence[str], most: int
) -> bool:
    """Whether these customers have at most so many `notes` or `invoices`."""
    query = f"SELECT true FROM {table} WHERE customer_id = ANY($1) OFFSET $2 LIMIT 1"
    return not await connection.fetchval(query, customer_ids, most)


async def note_ids(connection: Connection, customer_ids: Sequence[str]) -> list[str]:
    rows = await connection.fetch(
        "SELECT id FROM notes WHERE customer_id = ANY($1) ORDER BY issued_at, position",
        customer_ids,
    )
    return [row["id"] for row in rows]


async def note_totals(connection: Connection, customer_ids: Sequence[str]) -> list[NoteTotals]:
    """For each currency, in minor units and with the signs that notes show."""
    rows = await connection.fetch(
        f"""
        SELECT currency, count(*) AS notes, sum(sign * total) AS total,
            sum(sign * (total - subtotal)) AS tax, sum(remaining) AS remaining,
            coalesce(sum(refunded), 0) AS refunded, count(*) FILTER (WHERE failed) AS failed,
            count(*) FILTER (WHERE pending AND NOT failed) AS pending
        FROM notes, LATERAL (
            SELECT {SIGN} AS sign,
                sum(amount) FILTER (WHERE status = 'succeeded') AS refunded,
                bool_or(owed > 0) AS failed, bool_or(status = 'pending') AS pending
            FROM refunds WHERE note_id = notes.id
        ) AS refunds
        WHERE customer_id = ANY($1) AND draft IS NULL GROUP BY currency ORDER BY currency
        """,
        customer_ids,
    )
    return [
        shaped(NoteTotals, {k: v if k == "currency" else int(v) for k, v in row.items()})
        for row in rows
    ]


async def count_unlinked(connection: Connection, customer_ids: Sequence[str]) -> int:
    """The invoices with a refund that was made at the provider and is on no note."""
    count: int = await connection.fetchval(
        f"""
        SELECT count(*) FROM invoices WHERE customer_id = ANY($1) AND EXISTS (
            SELECT FROM payments, json_array_elements(outside_refunds) AS refund
            WHERE invoice_id = invoices.id AND (refund ->> 'unlinked')::bigint <> 0 {PLAN_FENCE}
        )
        """,
        customer_ids,
    )
    return count
