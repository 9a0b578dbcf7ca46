"""Reading what a note's documents are made from."""

from typing import Any, NamedTuple

from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.values import jsontext

from ..books.loading import invoices_where
from ..database import Connection
from .queries import load_note


class Source(NamedTuple):
    note: Note
    reversed_note: Note | None
    # The `seller` and `customer` that a standalone note may lack.
    parties: dict[str, Any]


class Rebill(NamedTuple):
    replacement: Invoice
    replaced: Invoice


async def source_of(connection: Connection, note_id: str) -> Source | None:
    note = await load_note(connection, note_id)
    return await source_for(connection, note) if note else None


async def source_for(
    connection: Connection, note: Note, reversed_note: Note | None = None
) -> Source:
    if note.reverses and not reversed_note:
        reversed_note = await load_note(connection, note.reverses)
    if note.invoice_id or {"seller", "customer"} <= note.details.keys():
        return Source(note, reversed_note, {})
    return Source(note, reversed_note, await _last_billed(connection, reversed_note or note))


async def rebill_of(connection: Connection, invoice_id: str) -> Rebill | None:
    found = await invoices_where(connection, "id = $2 AND replaces <> '{}'", invoice_id)
    return await replaced_by(connection, found[0]) if found else None


async def replaced_by(connection: Connection, replacement: Invoice) -> Rebill:
    (replaced,) = await invoices_where(connection, "id = $2", replacement.replaces[-1])
    return Rebill(replacement, replaced)


async def ids_numbered(connection: Connection, number: str) -> list[str]:
    """Several, if entities share a number format."""
    rows = await connection.fetch("SELECT id FROM notes WHERE number = $1 ORDER BY id", number)
    return [row["id"] for row in rows]


async def replacements_named(connection: Connection, name: str) -> list[str]:
    """The ids of the replacement invoices that have this id or number."""
    rows = await connection.fetch(
        "SELECT id FROM invoices WHERE (id = $1 OR number = $1) AND replaces <> '{}' ORDER BY id",
        name,
    )
    return [row["id"] for row in rows]


async def _last_billed(connection: Connection, note: Note) -> dict[str, Any]:
    """The parties of the customer's last invoice before the note, which no later one alters."""
    # A replacement has the position of the invoice that it replaces, however late it came.
    stored = await connection.fetchval(
        """
        SELECT details::text FROM invoices
        WHERE customer_id = $1 AND entity = $2 AND position < $3 AND replaces = '{}'
        ORDER BY position DESC LIMIT 1
        """,
        note.customer_id,
        note.entity,
        note.position,
    )
    return parties_in(jsontext.loads(stored) if stored else {})


def parties_in(details: dict[str, Any]) -> dict[str, Any]:
    return {role: details[role] for role in ("seller", "customer") if details.get(role)}
