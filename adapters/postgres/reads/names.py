"""What people call the records and callers that ids stand for."""

from collections.abc import Collection, Mapping
from typing import Any

from creditnotes.domain.values import jsontext

from ..database import Connection

_NAMES = """
SELECT 'note', id, coalesce(number, 'the draft') FROM notes WHERE id = ANY($1)
UNION ALL
SELECT 'invoice', id, number FROM invoices WHERE id = ANY($2)
UNION ALL
SELECT 'payment', id, reference FROM payments WHERE id = ANY($4)
UNION ALL
SELECT 'refund', id, 'the refund of ' || (SELECT number FROM notes WHERE id = note_id)
FROM refunds WHERE id = ANY($5)
UNION ALL
SELECT 'caller', wanted, (
    SELECT caller_name FROM console_actions WHERE caller = wanted ORDER BY created_at DESC LIMIT 1)
FROM unnest($3::text[]) AS wanted
"""


async def names_of(
    connection: Connection, wanted: Mapping[str, Collection[str]]
) -> dict[tuple[str, str], str]:
    """By kind and id. A caller's name is known once they have acted in the console."""
    kinds = ("note", "invoice", "caller", "payment", "refund", "customer")
    *records, customers = (list(wanted.get(kind, ())) for kind in kinds)
    rows = [tuple(row) for row in await connection.fetch(_NAMES, *records)]
    rows += [
        ("customer", row["customer_id"], (row["customer"] or {}).get("name") or row["customer_id"])
        for row in await customers_named(connection, customers)
    ]
    return {(kind, id_): name for kind, id_, name in rows if name}


async def customers_named(connection: Connection, customer_ids: list[str]) -> list[dict[str, Any]]:
    """Each known customer, as their latest invoice or else their latest note describes them."""
    rows = await connection.fetch(
        """
        SELECT wanted.id, coalesce(
            (SELECT details FROM invoices WHERE customer_id = wanted.id
                ORDER BY position DESC LIMIT 1),
            (SELECT details FROM notes WHERE customer_id = wanted.id
                ORDER BY position DESC LIMIT 1)) AS details
        FROM unnest($1::text[]) AS wanted (id)
        """,
        customer_ids,
    )
    return [
        {"customer_id": row["id"], "customer": jsontext.loads(row["details"]).get("customer")}
        for row in rows
        if row["details"]
    ]
