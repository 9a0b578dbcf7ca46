"""Finding notes, invoices and customers from a few typed characters.

Parts of numbers and names are found by scanning, as an index for them would slow every issue.
Scans have a time limit, and whole ids and note numbers are found by index whatever the size.
"""

import asyncio
import re
from dataclasses import dataclass
from typing import Any

import asyncpg

from ...domain import jsontext
from .database import Connection, Pool, snapshot

_SCAN_MILLISECONDS = 2000

_WHOLE = """
SELECT ARRAY(
    SELECT id FROM notes WHERE id = $1
    UNION SELECT id FROM notes WHERE number = ANY(ARRAY[$1, upper($1)])
    UNION SELECT note_id FROM refunds WHERE id = $1
) AS notes, ARRAY(
    SELECT id FROM invoices WHERE id = $1
    UNION SELECT invoice_id FROM payments WHERE id = $1
    UNION (SELECT invoice_id FROM payments WHERE reference = $1 LIMIT $2)
) AS invoices, ARRAY(
    (SELECT customer_id FROM invoices WHERE customer_id = $1 LIMIT 1)
    UNION (SELECT customer_id FROM notes WHERE customer_id = $1 LIMIT 1)
) AS customers
"""
_NOTES = 'SELECT id FROM notes WHERE number ILIKE $1 COLLATE "C" ORDER BY position DESC LIMIT $2'
_INVOICES = """
SELECT id FROM invoices WHERE coalesce(number, id) ILIKE $1 COLLATE "C"
ORDER BY length(coalesce(number, id)), position DESC LIMIT $2
"""
# The test on the bare text spares nearly every row from being parsed.
_NAMED = """(customer_id ~ $1 OR (details::text ~ $3 AND details #>> '{customer,name}' ~ $1))"""
_CUSTOMERS = f"""
SELECT customer_id FROM invoices WHERE {_NAMED}
UNION SELECT customer_id FROM notes WHERE invoice_id IS NULL AND {_NAMED}
ORDER BY 1 LIMIT $2
"""


@dataclass(frozen=True, slots=True)
class Found:
    """Ids, best first."""

    notes: list[str]
    invoices: list[str]
    customers: list[str]
    timed_out: bool


async def search(pool: Pool, text: str, limit: int) -> Found:
    like = "%" + re.sub(r"[\\%_]", r"\\\g<0>", text) + "%"
    whole = await pool.fetchrow(_WHOLE, text, limit)
    assert whole
    scans = await asyncio.gather(
        _scan(pool, _NOTES, like, limit),
        _scan(pool, _INVOICES, like, limit),
        _scan(pool, _CUSTOMERS, _any_case(text), limit, _any_case(jsontext.dumps(text)[1:-1])),
    )
    notes, invoices, customers = (
        list(dict.fromkeys([*exact, *(partial or ())]))[:limit]
        for exact, partial in zip(whole.values(), scans, strict=True)
    )
    return Found(notes, invoices, customers, timed_out=None in scans)


def _any_case(text: str) -> str:
    """A pattern for `text` in either case. The database's locale may know only ASCII's cases."""
    forms = ({x for x in (c, c.lower(), c.upper()) if len(x) == 1} for c in text)
    return "".join("[" + "".join(f"\\U{ord(x):08x}" for x in sorted(c)) + "]" for c in forms)


async def _scan(pool: Pool, query: str, *values: object) -> list[str] | None:
    try:
        async with snapshot(pool) as connection:
            await connection.execute(
                f"SET LOCAL statement_timeout = {_SCAN_MILLISECONDS}; SET LOCAL enable_seqscan = on"
            )
            return [row[0] for row in await connection.fetch(query, *values)]
    except asyncpg.QueryCanceledError:
        return None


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
