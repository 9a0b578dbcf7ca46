"""The books as CSV, for finance."""

from typing import TextIO

from ..postgres.database import own_connection
from .ledger import aging, journal, tax
from .notes import notes, refunds
from .output import RowWriter, whole_or_nothing
from .scope import CannotExport, Export, Scope
from .snapshot import settled_snapshot

__all__ = ["EXPORTS", "CannotExport", "Scope", "whole_or_nothing", "write_export"]

EXPORTS: dict[str, Export] = {
    "notes": notes,
    "refunds": refunds,
    "tax": tax,
    "journal": journal,
    "aging": aging,
}


async def write_export(database_url: str, name: str, scope: Scope, output: TextIO) -> int:
    """Write one export from one snapshot, and say how many rows it has."""
    export, writer, count = EXPORTS[name], RowWriter(output), 0
    async with (
        own_connection(database_url, long_running=True) as connection,
        settled_snapshot(connection),
    ):
        await scope.check_entity(connection)
        writer.write(export.columns)
        async for row in export.rows(connection, scope):
            writer.write([row.get(column) for column in export.columns])
            count += 1
    return count
