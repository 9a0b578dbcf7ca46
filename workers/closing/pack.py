"""The folder of files that a closed month is handed over in."""

import asyncio
import csv
import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

from creditnotes.adapters.documents.pdf.month_summary import write_summary
from creditnotes.adapters.exports import EXPORTS, Scope, month_end, whole_or_nothing, write_rows
from creditnotes.adapters.exports.datev import write_batches
from creditnotes.adapters.exports.entries import spooled
from creditnotes.adapters.exports.output import PARTIAL_FILES
from creditnotes.adapters.exports.snapshot import settled_snapshot
from creditnotes.adapters.postgres.books.rates import BOOKED_UPSTREAM
from creditnotes.adapters.postgres.books.seals import Seal
from creditnotes.adapters.postgres.database import Connection
from creditnotes.domain.values import jsontext

from ..issuing.render_documents import font_shelf
from ..settings import Settings

CHECKSUMS = "SHA256SUMS"
_TABLES = EXPORTS | {
    "series": month_end.series,
    "totals": month_end.totals,
    "open": month_end.still_open,
}
Figures = dict[str, list[dict[str, str]]]


@dataclass
class Pack:
    folder: Path
    scope: Scope
    settings: Settings
    notify: Callable[[str], None]

    def __post_init__(self) -> None:
        self._files: list[Path] = []

    async def convert_journal(self, connection: Connection, spools: AsyncExitStack) -> None:
        """Once, for every export that reads it. The month has ended, so it cannot change."""
        scope = self.scope
        if scope.covers(scope.currencies) or scope.covers(scope.ledgers):
            self.notify(f"{self.folder.name}: reading the journal")
            left_out = [kind for kind in BOOKED_UPSTREAM if kind != "rebill"]
            async with settled_snapshot(connection):
                spool = spooled(connection, scope, left_out, with_earlier=True)
                self.scope = replace(scope, spool=await spools.enter_async_context(spool))

    async def write_datev(self, connection: Connection, month: Seal) -> None:
        """It can be refused, so it is written before the month is sealed."""
        ledger = self.scope.ledgers.get(month.entity)
        if ledger and ledger.datev:
            path = self._file(f"EXTF_Buchungsstapel_{month.month}.csv")
            written = await write_batches(connection, self.scope, month.closed_at, path)
            self._files += written.further_files

    async def write_tables(self, connection: Connection, month: Seal) -> Figures:
        """Returns what the summary shows."""
        # The partial files are those of a close that was killed.
        for outdated in (self.folder / CHECKSUMS, *self.folder.glob(PARTIAL_FILES)):
            outdated.unlink(missing_ok=True)
        async with settled_snapshot(connection):
            for name, export in _TABLES.items():
                # Credit ages from its issue, however long before the month that was.
                scope = self.scope.until_its_end() if name == "aging" else self.scope
                with whole_or_nothing(self._file(f"{name}.csv")) as output:
                    await write_rows(connection, export, scope, output)
        shown = ("series", "totals", "tax", "rollforward")
        figures = {name: list(self._rows(name)) for name in shown} | {"open": self._open_sums()}
        await self._write_summary(month, figures)
        with whole_or_nothing(self._file("seal.json")) as output:
            output.write(jsontext.dumps(described(month) | {"figures": figures}) + "\n")
        return figures

    def finish(self, documents: Iterator[str]) -> None:
        """The list of checksums comes last, so a pack that has one is whole."""
        with whole_or_nothing(self.folder / CHECKSUMS) as output:
            for path in self._files:
                with path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                output.write(f"{digest}  {path.name}\n")
            output.writelines(documents)

    async def _write_summary(self, month: Seal, figures: Figures) -> None:
        closed_at = month.closed_at.astimezone(ZoneInfo(month.timezone))
        facts = {
            "Period": f"{self.scope.first_day} to {self.scope.last_day}, {month.timezone}",
            "Books' currency": month.currency or "None is set",
            "Closed": f"{closed_at:%Y-%m-%d %H:%M}",
            "Seal": month.seal,
            "Previous seal": month.previous or "None: this is the first closed month",
        }
        seller = getattr(self.settings.entities.get(month.entity), "seller", None)
        title = f"{(seller and seller.name) or month.entity}: close of {month.month}"
        shelf = font_shelf(self.settings, self.notify)
        pdf = await asyncio.to_thread(write_summary, title, facts, figures, month.closed_at, shelf)
        self._file("summary.pdf").write_bytes(pdf)

    def _open_sums(self) -> list[dict[str, str]]:
        counts, sums = Counter[tuple[str, str]](), defaultdict[tuple[str, str], Decimal](Decimal)
        for row in self._rows("open"):
            counts[key := (row["kind"], row["currency"])] += 1
            if row["amount"]:
                sums[key] += Decimal(row["amount"])
        return [
            {"kind": key[0], "currency": key[1], "count": str(n), "amount": str(sums.get(key, ""))}
            for key, n in sorted(counts.items())
        ]

    def _rows(self, name: str) -> Iterator[dict[str, str]]:
        with (self.folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            yield from csv.DictReader(file)

    def _file(self, name: str) -> Path:
        self.notify(f"{self.folder.name}: writing {name}")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._files.append(self.folder / name)
        return self._files[-1]


def described(month: Seal) -> dict[str, object]:
    zone = ZoneInfo(month.timezone)
    return {
        "entity": month.entity,
        "month": month.month,
        "timezone": month.timezone,
        "currency": month.currency,
        "closed_at": month.closed_at.astimezone(zone).isoformat(timespec="seconds"),
        "seal": month.seal,
        "previous_seal": month.previous,
    }
