"""Stored messages as a person inspects them: who sent each, and how it stands."""

from collections.abc import Sequence
from uuid import UUID

from ...domain.views import View
from .database import Connection
from .reports import results_at

_BODY_BYTES_SHOWN = 32 * 1024


async def at(connection: Connection, position: int) -> View | None:
    """With the start of its body, which is None once that has been pruned."""
    found = await _described(connection, "position = $1", position)
    if not found:
        return None
    body = await connection.fetchval(
        "SELECT substr(body, 1, $2) FROM inbox WHERE position = $1", position, _BODY_BYTES_SHOWN + 1
    )
    return found[0] | {
        "body": None if body is None else body[:_BODY_BYTES_SHOWN].decode(errors="replace"),
        "is_cut": len(body or b"") > _BODY_BYTES_SHOWN,
    }


async def by_key(connection: Connection, keys: Sequence[UUID]) -> dict[UUID, View]:
    return {x["key"]: x for x in await _described(connection, "key = ANY($1)", keys)}


async def _described(connection: Connection, condition: str, value: object) -> list[View]:
    rows = await connection.fetch(
        f"""
        SELECT position, key, source, message_id, type, inlet, caller, assurance, received_at,
            state, error
        FROM inbox LEFT JOIN pending USING (position) WHERE {condition}
        """,
        value,
    )
    results = await results_at(connection, [row["position"] for row in rows])
    return [
        dict(row) | dict(zip(("customer_id", "result"), results[row["position"]], strict=True))
        for row in rows
    ]
