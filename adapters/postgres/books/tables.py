"""Writing records to a table whose columns are named as their fields are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from operator import attrgetter, is_not
from typing import Any

from creditnotes.domain.values import jsontext
from creditnotes.domain.values.records import Record

from ..database import Connection


@dataclass
class Table:
    name: str
    columns: Sequence[str]
    # Asked of the database on first use.
    _types: dict[str, str] = field(default_factory=dict)

    async def insert(
        self, connection: Connection, records: Sequence[Record], **alike: object
    ) -> None:
        """`alike` has further columns, with the one value that all rows get."""
        if records:
            types = await self._column_types(connection)
            columns: list[Any] = [
                _as_stored(values, types[name]) for name, values in self._values(records).items()
            ]
            columns += (repeat(value, len(records)) for value in alike.values())
            await connection.copy_records_to_table(
                self.name, records=zip(*columns, strict=True), columns=[*self.columns, *alike]
            )

    async def update(
        self, connection: Connection, records: Sequence[Any], before: Mapping[str, Record]
    ) -> None:
        """Sends only the columns in which some record is no longer what it was."""
        if not records:
            return
        old, new = self._values([before[record.id] for record in records]), self._values(records)
        names = [name for name in self.columns if any(map(is_not, old[name], new[name]))]
        if not (names := [name for name in names if name != "id"]):
            return
        types, sent = await self._column_types(connection), ["id", *names]
        # Each column goes as an array of its values. Arrays do not nest, so lists go as JSON.
        lists = {
            name: f"ARRAY(SELECT json_array_elements_text(new.{name}))"
            for name in names
            if types[name] == "text[]"
        }
        types = types | dict.fromkeys(lists, "json")
        arrays = ", ".join(f"${place}::{types[name]}[]" for place, name in enumerate(sent, 1))
        changes = ", ".join(f"{x} = {lists.get(x, f'new.{x}')}" for x in names)
        await connection.execute(
            f"""
            UPDATE {self.name} AS old SET {changes}
            FROM unnest({arrays}) AS new ({", ".join(sent)})
            WHERE old.id = new.id AND old.id = ANY($1)
            """,
            *(_as_stored(new[name], types[name]) for name in sent),
        )

    def _values(self, records: Sequence[Record]) -> dict[str, tuple[Any, ...]]:
        rows = map(attrgetter(*self.columns), records)
        return dict(zip(self.columns, zip(*rows, strict=True), strict=True))

    async def _column_types(self, connection: Connection) -> dict[str, str]:
        if not self._types:
            query = await connection.prepare(f"SELECT {', '.join(self.columns)} FROM {self.name}")
            self._types = {column.name: column.type.name for column in query.get_attributes()}
        return self._types


def _as_stored(values: tuple[Any, ...], kind: str) -> Sequence[Any]:
    if kind not in ("json", "jsonb") or values.count(None) == len(values):
        return values
    return [None if value is None else jsontext.encode(value).decode() for value in values]
