"""Payment files, and the bank transfers that are in them or wait for one."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, NamedTuple

from creditnotes.domain.values import jsontext

from ..database import Connection

_TRANSFERS = """
SELECT refunds.id, entity, number AS note_number, amount, refunds.currency, status,
    bank_account AS account, transfer_file AS file_id, note_id, notes.customer_id
FROM refunds JOIN notes ON notes.id = note_id"""


@dataclass(frozen=True)
class Transfer:
    id: str
    entity: str
    note_number: str
    amount: int
    currency: str
    status: str
    # None once the customer's data is erased.
    account: dict[str, str] | None
    file_id: str | None
    note_id: str = ""
    customer_id: str = ""


@dataclass(frozen=True)
class TransferFile:
    id: str
    entity: str
    debtor: dict[str, str]
    created_at: datetime
    execute_on: date


class ListedFile(NamedTuple):
    id: str
    created_at: datetime
    # Some of its transfers have yet to go into it.
    is_queued: bool
    transfers: int
    pending: int
    total: int


async def pending(connection: Connection) -> list[Transfer]:
    query = f"{_TRANSFERS} WHERE status = 'pending' AND origin = 'bank' ORDER BY refunds.id"
    return list(map(_transfer, await connection.fetch(query)))


async def in_file(connection: Connection, file_id: str) -> list[Transfer]:
    query = f"{_TRANSFERS} WHERE transfer_file = $1 ORDER BY number, refunds.id"
    return list(map(_transfer, await connection.fetch(query, file_id)))


async def add(connection: Connection, file: TransferFile, positions: list[int]) -> None:
    await connection.execute(
        """
        INSERT INTO transfer_files (id, entity, debtor, created_at, execute_on, positions)
        VALUES ($1, $2, $3::text::json, $4, $5, $6) ON CONFLICT DO NOTHING
        """,
        *(file.id, file.entity, jsontext.dumps(file.debtor), file.created_at, file.execute_on),
        positions,
    )


async def find(connection: Connection, file_id: str) -> tuple[TransferFile, list[int]] | None:
    """The file, and the positions of the messages that put refunds into it."""
    row = await connection.fetchrow("SELECT * FROM transfer_files WHERE id = $1", file_id)
    if not row:
        return None
    debtor = jsontext.reread(row["debtor"].encode())
    file = TransferFile(file_id, row["entity"], debtor, row["created_at"], row["execute_on"])
    return file, row["positions"]


async def of_interest(connection: Connection, latest: int) -> list[ListedFile]:
    """The latest files, and any other that has a pending transfer. Newest first."""
    rows = await connection.fetch(
        """
        SELECT id, created_at, EXISTS (SELECT FROM pending WHERE position = ANY(positions)), held.*
        FROM transfer_files AS file, LATERAL (
            SELECT count(*), count(*) FILTER (WHERE status = 'pending'),
                coalesce(sum(amount), 0)::bigint
            FROM refunds WHERE transfer_file = file.id
        ) AS held
        WHERE id IN (
            (SELECT id FROM transfer_files ORDER BY created_at DESC LIMIT $1)
            UNION SELECT transfer_file FROM refunds WHERE status = 'pending' AND origin = 'bank')
        ORDER BY created_at DESC
        """,
        latest,
    )
    return [ListedFile(*row) for row in rows]


async def came_to_nothing(connection: Connection) -> int:
    """How many files there are that no refund went into, as each was refused."""
    return int(
        await connection.fetchval(
            """
            SELECT count(*) FROM transfer_files AS file
            WHERE NOT EXISTS (SELECT FROM refunds WHERE transfer_file = file.id)
                AND NOT EXISTS (SELECT FROM pending WHERE position = ANY(positions))
            """
        )
    )


def _transfer(row: Any) -> Transfer:
    account = row["account"] and jsontext.reread(row["account"].encode())
    return Transfer(**dict(row) | {"account": account})
