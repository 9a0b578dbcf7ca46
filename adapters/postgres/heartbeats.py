"""Which workers are alive. Nothing in the books depends on it."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

from ...domain.views import View, time_view
from .database import Connection

BEAT_SECONDS = 5
_LIVE_FOR = timedelta(seconds=4 * BEAT_SECONDS)


@dataclass(frozen=True)
class Worker:
    id: UUID
    host: str
    pid: int
    roles: list[str]
    version: str


async def beat(connection: Connection, worker: Worker) -> None:
    await connection.execute(
        """
        WITH forgotten AS (
            DELETE FROM workers WHERE seen_at < now() - interval '1 hour' AND id <> $1
        )
        INSERT INTO workers VALUES ($1, $2, $3, $4, $5, now(), now())
        ON CONFLICT (id) DO UPDATE SET seen_at = now()
        """,
        *(worker.id, worker.host, worker.pid, worker.roles, worker.version),
    )


async def leave(connection: Connection, worker: Worker) -> None:
    await connection.execute("DELETE FROM workers WHERE id = $1", worker.id)


async def live(connection: Connection) -> list[View]:
    rows = await connection.fetch(
        """
        SELECT host, pid, roles, version, started_at, seen_at FROM workers
        WHERE seen_at > now() - $1::interval ORDER BY host, pid
        """,
        _LIVE_FOR,
    )
    return [
        dict(row) | {name: time_view(row[name]) for name in ("started_at", "seen_at")}
        for row in rows
    ]
