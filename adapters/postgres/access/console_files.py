"""Bulk files that were uploaded in the console, each under the action that sends it."""

from typing import Any

from creditnotes.domain.values import jsontext

from ..database import Pool


async def keep(pool: Pool, action_id: str, content: bytes) -> None:
    await pool.execute("INSERT INTO console_files VALUES ($1, $2)", action_id, content)


async def content(pool: Pool, action_id: str) -> bytes | None:
    """None once it has been sent."""
    query = "SELECT content FROM console_files WHERE action_id = $1"
    found: bytes | None = await pool.fetchval(query, action_id)
    return found


async def record_sent(pool: Pool, action_id: str, rows: list[dict[str, Any]]) -> None:
    await pool.execute(
        "UPDATE console_files SET content = NULL, sent_rows = $2 WHERE action_id = $1",
        action_id,
        jsontext.dumps(rows),
    )


async def sent(pool: Pool, action_id: str) -> list[dict[str, Any]] | None:
    query = "SELECT sent_rows FROM console_files WHERE action_id = $1"
    rows = await pool.fetchval(query, action_id)
    return jsontext.reread(rows.encode()) if rows else None
