"""Sealing a month: a hash over its records, chained to the month before."""

import hashlib
import json
from dataclasses import astuple, dataclass, fields, replace
from datetime import UTC, datetime

from ..database import Connection, Lock
from . import sealed_fields

_FORMAT = "creditnotes seal 1"


@dataclass(frozen=True)
class Seal:
    entity: str
    # Such as 2026-11.
    month: str
    starts_at: datetime
    ends_at: datetime
    timezone: str
    currency: str | None
    closed_at: datetime
    previous: str | None
    seal: str = ""


_COLUMNS = ", ".join(field.name for field in fields(Seal))
_MONTH = """month AS (SELECT $1::text AS entity, $2::text COLLATE "C" AS month,
    $3::timestamptz AS starts_at, $4::timestamptz AS ends_at, $5::text AS currency)"""
# A dispute of a shared charge is kept on one of its payments, and each bears a part.
_KEEP_DISPUTES = """
INSERT INTO disputes_at_close
SELECT entity, $2, payments.id, customer_id, invoice_id, currency, in_dispute, coalesce((
    SELECT min(dispute.since) FROM payments AS sibling,
        json_to_recordset(sibling.disputes) AS dispute (status text, since timestamptz)
    WHERE (sibling.provider, sibling.reference) = (payments.provider, payments.reference)
        AND dispute.status = 'open'), $3)
FROM payments JOIN invoices ON invoices.id = invoice_id WHERE entity = $1 AND in_dispute > 0"""


async def stored(connection: Connection, entity: str | None = None) -> list[Seal]:
    rows = await connection.fetch(
        f"SELECT {_COLUMNS} FROM seals WHERE entity = coalesce($1, entity) ORDER BY entity, month",
        entity,
    )
    return [Seal(*row) for row in rows]


async def try_to_hold(connection: Connection, entity: str) -> bool:
    """Keeps others from closing the entity's months until the connection ends."""
    query = "SELECT pg_try_advisory_lock($1, hashtext($2))"
    return bool(await connection.fetchval(query, Lock.CLOSE, entity))


async def add(connection: Connection, month: Seal) -> Seal:
    """Within a transaction that sees one snapshot, taken after the month's last commit."""
    # Whole tables are read, whatever the statistics say.
    await connection.execute("SET LOCAL enable_nestloop = off")
    values = (month.entity, month.month, month.starts_at, month.ends_at, month.currency)
    await connection.execute(
        f"""WITH {_MONTH} INSERT INTO seal_salts (customer_id, entity, month)
        SELECT DISTINCT customer_id, month.entity, month.month FROM {sealed_fields.NOTES_OF_MONTH}
        """,
        *values,
    )
    for kind in sealed_fields.PARTS:
        await connection.execute(
            f"""WITH {_MONTH} INSERT INTO sealed_records
            SELECT entity, month, $6, id, digests FROM ({sealed_fields.records(kind)}) AS record""",
            *values,
            kind,
        )
    await connection.execute(_KEEP_DISPUTES, month.entity, month.month, month.closed_at)
    sealed = replace(month, seal=await hash_of(connection, month))
    await connection.execute(
        f"INSERT INTO seals ({_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
        *astuple(sealed),
    )
    return sealed


async def drop_erased_salts(connection: Connection) -> None:
    """An erasure drops them itself, but cannot see those of a seal that is still being made."""
    await connection.execute(
        """
        UPDATE seal_salts SET contact = NULL,
            buyer = CASE WHEN documents_erased_at IS NULL THEN buyer END
        FROM customers WHERE id = customer_id AND erased_at IS NOT NULL
            AND (contact IS NOT NULL OR buyer IS NOT NULL AND documents_erased_at IS NOT NULL)
        """
    )


async def hash_of(connection: Connection, month: Seal) -> str:
    """Of the month's terms and its sealed records, each as one line of JSON."""
    moments = (month.starts_at, month.ends_at, month.closed_at)
    terms = [month.entity, month.month, month.timezone, month.currency, month.previous]
    times = [moment.astimezone(UTC).isoformat() for moment in moments]
    digest = hashlib.sha256(_line([_FORMAT, *terms, *times]))
    async for kind, name, digests in connection.cursor(
        "SELECT kind, id, digests FROM sealed_records WHERE entity = $1 AND month = $2"
        " ORDER BY kind, id",
        month.entity,
        month.month,
        prefetch=1000,
    ):
        digest.update(_line([kind, name, *((part and part.hex()) or "" for part in digests)]))
    return digest.hexdigest()


def _line(values: list[str | None]) -> bytes:
    return json.dumps(values).encode() + b"\n"
