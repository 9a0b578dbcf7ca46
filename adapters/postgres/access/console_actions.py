"""Actions under review in the console, and the record of those that were confirmed."""

import secrets
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

from creditnotes.domain.values import jsontext

from ..database import Connection, Pool
from ..queue.inbox import message_key

# The kind of a row that only keeps a form: one with a mistake, or whose review was replaced.
KEPT_FORM = "form"
# The field of a kept form that holds its address.
PAGE = "page"


@dataclass(frozen=True, slots=True)
class Action:
    id: str
    source: str
    kind: str
    data: dict[str, Any]
    form: dict[str, str]
    caller: str
    caller_name: str
    created_at: datetime
    confirmed_at: datetime | None
    assurance: str | None
    outcome: str | None

    @property
    def key(self) -> UUID:
        """Of the message that it sends."""
        return message_key(self.source, self.id)


def _action(row: Any) -> Action:
    return Action(**dict(row) | {name: jsontext.loads(row[name]) for name in ("data", "form")})


async def propose(
    pool: Pool,
    kind: str,
    data: dict[str, Any],
    form: dict[str, str],
    *,
    source: str,
    caller: str,
    name: str,
) -> str:
    """It replaces the caller's unconfirmed actions from the same form."""
    action_id = f"act_{secrets.token_hex(16)}"
    await pool.execute(
        f"""
        WITH abandoned AS (
            DELETE FROM console_actions
            WHERE confirmed_at IS NULL AND created_at < now() - interval '1 day'
        ), replaced AS (
            UPDATE console_actions SET kind = '{KEPT_FORM}'
            WHERE confirmed_at IS NULL AND created_at >= now() - interval '1 day'
                AND caller = $6 AND form ->> '{PAGE}' = $4::json ->> '{PAGE}'
        )
        INSERT INTO console_actions (id, kind, data, form, source, caller, caller_name)
        VALUES ($1, $2, $3, $4, $5, $6, $7)
        """,
        action_id,
        kind,
        jsontext.dumps(data),
        jsontext.dumps(form),
        source,
        caller,
        name,
    )
    return action_id


async def find(pool: Pool, action_id: str) -> Action | None:
    row = await pool.fetchrow("SELECT * FROM console_actions WHERE id = $1", action_id)
    return _action(row) if row else None


async def confirm(pool: Pool, action_id: str, assurance: str | None) -> bool:
    """True for the first confirmation only, and never once it is replaced."""
    return bool(
        await pool.fetchval(
            """
            UPDATE console_actions SET confirmed_at = now(), assurance = $2
            WHERE id = $1 AND confirmed_at IS NULL AND kind <> $3 RETURNING true
            """,
            action_id,
            assurance,
            KEPT_FORM,
        )
    )


async def has_successor(pool: Pool, action: Action) -> bool:
    """Whether its caller has since proposed another from the same form."""
    query = f"""
        SELECT true FROM console_actions
        WHERE caller = $1 AND created_at > $2 AND form ->> '{PAGE}' = $3 LIMIT 1"""
    return bool(await pool.fetchval(query, action.caller, action.created_at, action.form.get(PAGE)))


async def record_outcome(pool: Pool, action_id: str, outcome: str) -> None:
    await pool.execute("UPDATE console_actions SET outcome = $2 WHERE id = $1", action_id, outcome)


async def record_once(
    pool: Pool,
    action_id: str,
    kind: str,
    data: dict[str, Any],
    *,
    caller: str,
    name: str,
    assurance: str,
    outcome: str,
) -> bool:
    """For what needs no review and sends no message. True for the first under this id."""
    return bool(
        await pool.fetchval(
            """
            INSERT INTO console_actions (id, kind, data, form, source, caller, caller_name,
                assurance, outcome, confirmed_at)
            VALUES ($1, $2, $3, '{}', '', $4, $5, $6, $7, now())
            ON CONFLICT DO NOTHING RETURNING true
            """,
            *(action_id, kind, jsontext.dumps(data), caller, name, assurance, outcome),
        )
    )


async def about_transfer_file(connection: Connection, file_id: str, made: datetime) -> list[Action]:
    """The one that made the file, whose outcome is its id, and its downloads. Oldest first."""
    rows = await connection.fetch(
        """
        SELECT * FROM console_actions
        WHERE confirmed_at > $2::timestamptz - interval '1 hour'
            AND $1 IN (outcome, data ->> 'transfer_file')
        ORDER BY confirmed_at
        """,
        file_id,
        made,
    )
    return [_action(row) for row in rows]


async def confirmed(pool: Pool, before: str, limit: int) -> list[Action]:
    """Newest first, starting after the action `before` if there is one."""
    rows = await pool.fetch(
        """
        SELECT * FROM console_actions WHERE confirmed_at < coalesce(
            (SELECT confirmed_at FROM console_actions WHERE id = $1), 'infinity')
        ORDER BY confirmed_at DESC LIMIT $2
        """,
        before,
        limit,
    )
    return [_action(row) for row in rows]
