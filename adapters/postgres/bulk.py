"""The record of spreadsheet rows that have been sent."""

from collections.abc import Collection, Sequence

from ...domain.bulk import Attempt, Identity
from .database import Connection, Lock, lock

_REFUSED = """coalesce(
    (SELECT status = 'rejected' FROM results WHERE position = bulk_rows.position), false)"""


async def take_turn(connection: Connection) -> None:
    """Until the commit, no one else sends rows. Other inlets, which lock number 0, go on."""
    await lock(connection, Lock.INBOX, 1)


async def attempts(
    connection: Connection, batch: str, identities: Collection[Identity]
) -> list[Attempt]:
    """Those at the targets and with the ids of these rows, oldest first."""
    rows = await connection.fetch(
        f"""
        SELECT position, target, amount, wording, row_id, sheet, siblings, file_name, origin,
            {_REFUSED}
        FROM (
            SELECT * FROM bulk_rows WHERE target = ANY($2) AND batch = $1
            UNION
            SELECT * FROM bulk_rows WHERE row_id = ANY($3) AND batch = $1
        ) AS bulk_rows ORDER BY position
        """,
        batch,
        list({x.target for x in identities}),
        [x.row_id for x in identities if x.row_id],
    )
    return [Attempt(row[0], Identity(*row[1:5]), *row[5:]) for row in rows]


async def sheets_with(
    connection: Connection, batch: str, credits: Collection[tuple[str, str]]
) -> set[str]:
    """The files in which one of these targets and amounts was sent, and not refused."""
    rows = await connection.fetch(
        f"""
        SELECT DISTINCT sheet FROM unnest($2::text[], $3::text[]) AS wanted (target, amount),
        LATERAL (
            SELECT sheet FROM bulk_rows
            WHERE target = wanted.target AND batch = $1 AND amount = wanted.amount
                AND NOT {_REFUSED} OFFSET 0
        ) AS sent
        """,
        batch,
        [target for target, _ in credits],
        [amount for _, amount in credits],
    )
    return {row["sheet"] for row in rows}


async def record(connection: Connection, batch: str, sent: Sequence[Attempt]) -> None:
    rows = [(x.position, *x.identity, x.sheet, x.siblings, x.file_name, x.origin) for x in sent]
    await connection.execute(
        """
        INSERT INTO bulk_rows
            (position, target, amount, wording, row_id, sheet, siblings, file_name, origin, batch)
        SELECT *, $10::text FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[],
            $5::text[], $6::text[], $7::integer[], $8::text[], $9::text[])
        """,
        *zip(*rows, strict=True),
        batch,
    )


async def currencies_of(connection: Connection, invoice_ids: Collection[str]) -> dict[str, str]:
    if not invoice_ids:
        return {}
    rows = await connection.fetch(
        "SELECT id, currency FROM invoices WHERE id = ANY($1)", list(invoice_ids)
    )
    return {row["id"]: row["currency"] for row in rows}


async def strangers(connection: Connection, customer_ids: Collection[str]) -> set[str]:
    """Those of these customers who have no invoice and no note."""
    rows = await connection.fetch(
        """
        SELECT name FROM unnest($1::text[]) AS name
        WHERE NOT EXISTS (SELECT FROM invoices WHERE customer_id = name OFFSET 0)
            AND NOT EXISTS (SELECT FROM notes WHERE customer_id = name OFFSET 0)
        """,
        list(customer_ids),
    )
    return {row["name"] for row in rows}
