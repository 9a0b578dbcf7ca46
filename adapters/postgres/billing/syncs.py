"""The sync that has been asked for, and how the latest one went."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from creditnotes.domain.values import jsontext

from ..database import Connection, Lock


class Asked(NamedTuple):
    at: datetime
    since: datetime | None


class Standing(NamedTuple):
    account: str
    asked_at: datetime | None
    started_at: datetime | None
    ended_at: datetime | None
    # One that has not ended and is not running was cut short.
    is_running: bool
    error: str | None
    report: dict[str, Any] | None
    reported_at: datetime | None
    # From when the history was last loaded.
    since: datetime | None
    # Objects that could not be read, and are due to be read again.
    rereading: int


async def ask(connection: Connection, account: str, since: datetime | None) -> None:
    await connection.execute(
        """
        INSERT INTO billing_syncs (account, asked_at, asked_since) VALUES ($1, now(), $2)
        ON CONFLICT (account) DO UPDATE SET asked_at = now(), asked_since = $2
        """,
        account,
        since,
    )


async def asked(connection: Connection, account: str) -> Asked | None:
    row = await connection.fetchrow(
        "SELECT asked_at, asked_since FROM billing_syncs WHERE account = $1", account
    )
    return Asked(*row) if row and row[0] else None


async def answered(connection: Connection, account: str, request: Asked) -> None:
    """A request that came meanwhile stays."""
    await connection.execute(
        "UPDATE billing_syncs SET asked_at = NULL WHERE account = $1 AND asked_at = $2",
        account,
        request.at,
    )


async def begin(connection: Connection, account: str) -> None:
    await connection.execute(
        """
        INSERT INTO billing_syncs (account, started_at) VALUES ($1, now())
        ON CONFLICT (account) DO UPDATE SET started_at = now(), ended_at = NULL, error = NULL
        """,
        account,
    )


async def finish(connection: Connection, account: str, report: Mapping[str, object]) -> None:
    await connection.execute(
        """
        UPDATE billing_syncs SET ended_at = now(), reported_at = now(), report = $2
        WHERE account = $1
        """,
        account,
        jsontext.dumps(report),
    )


async def fail(connection: Connection, account: str, error: str) -> None:
    await connection.execute(
        "UPDATE billing_syncs SET ended_at = now(), error = $2 WHERE account = $1",
        account,
        jsontext.storable(error),
    )


async def standing(connection: Connection, account: str) -> Standing:
    row = await connection.fetchrow(
        """
        SELECT account, asked_at, started_at, ended_at, error, report, reported_at,
            history_since AS since,
            started_at IS NOT NULL AND ended_at IS NULL AND EXISTS (
                SELECT FROM pg_locks JOIN pg_database ON pg_database.oid = database
                WHERE locktype = 'advisory' AND classid = $2 AND datname = current_database()
            ) AS is_running,
            (SELECT count(*) FROM billing_objects
                WHERE account = $1 AND due_at <= now() AND error IS NOT NULL) AS rereading
        FROM (SELECT $1::text AS account) AS wanted
            LEFT JOIN billing_syncs USING (account) LEFT JOIN billing_accounts USING (account)
        """,
        account,
        Lock.SYNC,
    )
    assert row
    report = row["report"] and jsontext.reread(row["report"].encode())
    return Standing(**dict(row) | {"report": report})
