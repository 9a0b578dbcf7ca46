"""The books as CSV, for finance."""

from typing import TextIO

from ..postgres.database import Connection
from .aging import aging
from .journal import journal
from .notes import notes, refunds
from .output import RowWriter, whole_or_nothing
from .rollforward import rollforward
from .scope import CannotExport, Export, Scope
from .snapshot import books_in_scope
from .tax import tax

__all__ = ["EXPORTS", "CannotExport", "Scope", "whole_or_nothing", "write_export", "write_rows"]

EXPORTS: dict[str, Export] = {
    "notes": notes,
    "refunds": refunds,
    "tax": tax,
    "journal": journal,
    "aging": aging,
    "rollforward": rollforward,
}


async def write_export(database_url: str, name: str, scope: Scope, output: TextIO) -> int:
    """Write one export from one snapshot, and say how many rows it has."""
    async with books_in_scope(database_url, scope) as connection:
        return await write_rows(connection, EXPORTS[name], scope, output)


async def write_rows(connection: Connection, export: Export, scope: Scope, output: TextIO) -> int:
    columns, writer, count = export.columns_for(scope), RowWriter(output), 0
    writer.write(columns)
    async for row in export.rows(connection, scope):
        writer.write([row.get(column) for column in columns])
        count += 1
    return count
