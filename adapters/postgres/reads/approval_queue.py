"""What waits for approval, as approvers see it."""

from collections import defaultdict
from collections.abc import Sequence

from creditnotes.domain.books.approvals import Request
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.views import request_view
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import to_major
from creditnotes.domain.values.notation import time_view

from ..books.approvals import requests_where
from ..database import Connection

FILE_PREFIX = "file_"


async def queue(connection: Connection, limit: int) -> shapes.ApprovalQueue:
    """Oldest first."""
    alone = "status = 'pending' AND file_id IS NULL ORDER BY position LIMIT $1"
    requests = await requests_where(connection, alone, limit + 1)
    files = await connection.fetch(
        """
        SELECT file_id FROM approvals WHERE status = 'pending' AND file_id IS NOT NULL
        GROUP BY file_id ORDER BY min(position) LIMIT $1
        """,
        limit + 1,
    )
    shown = [await waiting_file(connection, row["file_id"]) for row in files[:limit]]
    return {
        "requests": await _shown(connection, requests[:limit]),
        "files": [file for file in shown if file],
        "has_more": max(len(requests), len(files)) > limit,
    }


async def find(connection: Connection, approval_id: str) -> shapes.ApprovalRequest | None:
    found = await requests_where(connection, "id = $1 AND status <> 'not_needed'", approval_id)
    return next(iter(await _shown(connection, found)), None)


async def by_id(connection: Connection, approval_ids: Sequence[str]) -> dict[str, Request]:
    return {x.id: x for x in await requests_where(connection, "id = ANY($1)", approval_ids)}


async def _shown(connection: Connection, requests: list[Request]) -> list[shapes.ApprovalRequest]:
    """A command to issue a draft holds only an id, so the draft's own fields are added to it."""
    views = list(map(request_view, requests))
    issuing = [x for x in views if x["type"] == "credit_note.issue" and x["data"]]
    query = "SELECT id, draft FROM notes WHERE id = ANY($1) AND draft IS NOT NULL"
    rows = await connection.fetch(query, [x["credit_note_id"] for x in issuing])
    drafts = {row["id"]: jsontext.reread(row["draft"].encode()) for row in rows}
    for view in issuing:
        fields = drafts.get(view["credit_note_id"], {}) | (view["data"] or {})
        view["data"] = {name: value for name, value in fields.items() if name != "draft"}
    return views


async def waiting_rows(connection: Connection, file_id: str) -> list[Request]:
    condition = "status = 'pending' AND file_id = $1 ORDER BY position"
    return await requests_where(connection, condition, file_id)


async def waiting_file(connection: Connection, file_id: str) -> shapes.WaitingFile | None:
    if not (rows := await waiting_rows(connection, file_id)):
        return None
    query = "SELECT file_name FROM bulk_rows WHERE position = $1"
    return {
        "id": file_id,
        "name": await connection.fetchval(query, rows[0].position),
        "requested_by": rows[0].requested_by,
        "requested_at": time_view(rows[0].requested_at),
        "totals": totals_of(rows),
        "effect": effect_of_rows(rows),
    }


async def not_carried_out(connection: Connection, positions: Sequence[int]) -> dict[int, Request]:
    """Of these messages, those whose command waits, or was turned down."""
    condition = "position = ANY($1) AND status <> 'not_needed' AND status <> 'approved'"
    return {x.position: x for x in await requests_where(connection, condition, positions)}


def totals_of(rows: Sequence[Request]) -> list[shapes.FileTotal]:
    by_currency: dict[str, list[Request]] = defaultdict(list)
    for row in rows:
        by_currency[row.currency].append(row)
    return [
        {
            "currency": currency,
            "rows": len(found),
            "amount": to_major(sum(x.figures.amount for x in found), currency),
            "refund": to_major(sum(x.figures.refund for x in found), currency),
        }
        for currency, found in sorted(by_currency.items())
    ]


def effect_of_rows(rows: Sequence[Request]) -> str:
    return jsontext.fingerprint([row.id for row in rows])
