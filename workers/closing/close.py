"""Closing a month from the checks to the pack."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from creditnotes.adapters.documents.names import file_stem
from creditnotes.adapters.exports import CannotExport, Scope
from creditnotes.adapters.postgres import verify
from creditnotes.adapters.postgres.books import seals
from creditnotes.adapters.postgres.books.seals import Seal
from creditnotes.adapters.postgres.database import Connection, clock, open_pool, own_connection
from creditnotes.domain.books.policy import Policy

from ..settings import Settings
from . import months
from .documents import Documents
from .months import CannotClose
from .pack import Pack, described

_FAULTS_NAMED = 5
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Closing:
    database_url: str
    settings: Settings
    policy: Policy
    notify: Callable[[str], None]

    async def close(
        self, scope: Scope, folder: Path, *, with_documents: bool
    ) -> AsyncIterator[dict[str, object]]:
        """Tells of each entity once its pack is whole. If one is refused, none is sealed."""
        async with (
            own_connection(self.database_url, long_running=True) as connection,
            AsyncExitStack() as spools,
        ):
            assert scope.first_day
            packs = []
            for month in await self._closable(connection, scope, scope.first_day):
                own = replace(scope, entity=month.entity, starts_at=month.starts_at)
                own = replace(own, with_replacements=True, as_closed=True)
                named = folder / f"{file_stem(month.entity)}-{month.month}"
                packs.append((month, pack := Pack(named, own, self.settings, self.notify)))
                try:
                    await pack.convert_journal(connection, spools)
                    await pack.write_datev(connection, month)
                except CannotExport as error:
                    raise CannotClose(str(error)) from None
            for month, pack in packs:
                self.notify(f"{pack.folder.name}: {'sealed before' if month.seal else 'sealing'}")
                sealed = await months.seal(connection, month)
                written = await self._fill(connection, pack, sealed, with_documents)
                yield described(sealed) | {"closed_before": bool(month.seal)} | written

    async def _closable(self, connection: Connection, scope: Scope, first: date) -> list[Seal]:
        await scope.check_entity(connection)
        names = [scope.entity] if scope.entity else await scope.entities(connection)
        for name in names:
            await self._wait_for_others(connection, name)
        # Read before any snapshot, so that each import made before this moment is in it.
        now = await clock(connection)
        found = [
            await months.closable(connection, name, self.policy.entity(name), first, now)
            for name in names
        ]
        self.notify("Verifying the books")
        report = await verify.verify(connection, self.policy, _FAULTS_NAMED)
        if report.counts:
            named = (f"{x.record} {x.id}: {x.detail}" for x in report.faults[:_FAULTS_NAMED])
            count = sum(report.counts.values())
            raise CannotClose(f"`verify` finds {count:,} fault(s): {'; '.join(named)}")
        return found

    async def _wait_for_others(self, connection: Connection, entity: str) -> None:
        """Two at once could each chain a month to the same seal, or write the same files."""
        if not await seals.try_to_hold(connection, entity):
            self.notify(f"Waiting for another close of {entity} to end")
            while not await seals.try_to_hold(connection, entity):  # noqa: ASYNC110
                await asyncio.sleep(_POLL_SECONDS)

    async def _fill(
        self, connection: Connection, pack: Pack, month: Seal, with_documents: bool
    ) -> dict[str, object]:
        figures = await pack.write_tables(connection, month)
        with tempfile.TemporaryFile("w+") as checksums:
            async with await open_pool(self.database_url, 2) as pool:
                documents = Documents(
                    pool, self.policy, self.settings, self.notify, pack.folder, checksums
                )
                if with_documents:
                    await documents.write(connection, pack.scope)
            checksums.seek(0)
            pack.finish(checksums)
        counts = {"pdfs": documents.pdfs, "e_invoices": documents.e_invoices}
        return {"folder": str(pack.folder), **counts, "figures": figures}
