"""The PDF and e-invoice of everything that was numbered in a month."""

import asyncio
import hashlib
import json
import tempfile
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.documents.names import file_stem
from creditnotes.adapters.exports import Scope
from creditnotes.adapters.exports.month_end import DOCUMENTS
from creditnotes.adapters.exports.snapshot import settled_snapshot
from creditnotes.adapters.postgres.database import Connection, Pool
from creditnotes.domain.books.policy import Policy

from ..issuing.render_documents import AT_ONCE, Rendered, load_document, render
from ..settings import Settings

_PROGRESS_SECONDS = 5


@dataclass
class Documents:
    pool: Pool
    policy: Policy
    settings: Settings
    notify: Callable[[str], None]
    # The pack, and a file that gets a line for each document as `sha256sum` writes it.
    folder: Path
    checksums: IO[str]
    pdfs: int = 0
    e_invoices: int = 0

    async def write(self, connection: Connection, scope: Scope) -> None:
        # The list waits in a file: a snapshot that stayed open for hours would bloat the queues.
        with tempfile.TemporaryFile("w+") as listed:
            total = 0
            async with settled_snapshot(connection):
                async for row in scope.fetch(connection, DOCUMENTS):
                    listed.write(json.dumps(list(row)) + "\n")
                    total += 1
            listed.seek(0)
            shown_at = 0.0
            async with aclosing(self._in_order(listed)) as documents:
                async for stem, (pdf, xml) in documents:
                    self._save(f"{stem}.pdf", pdf)
                    self.pdfs += 1
                    if not isinstance(xml, NoEInvoice):
                        self._save(f"{stem}.xml", xml)
                        self.e_invoices += 1
                    if self.pdfs == total or time.monotonic() > shown_at + _PROGRESS_SECONDS:
                        shown_at = time.monotonic()
                        self.notify(f"{self.folder.name}: {self.pdfs:,} of {total:,} documents")

    async def _in_order(self, listed: IO[str]) -> AsyncGenerator[tuple[str, Rendered], None]:
        """Several are made at once, but the list of checksums must be the same each time."""
        ahead = deque[asyncio.Task[tuple[str, Rendered]]]()
        try:
            for line in listed:
                ahead.append(asyncio.create_task(self._render(*json.loads(line))))
                # More than are typeset at once, so that the typesetters never wait for one.
                if len(ahead) == 2 * AT_ONCE:
                    yield await ahead.popleft()
            while ahead:
                yield await ahead.popleft()
        finally:
            await asyncio.gather(*ahead, return_exceptions=True)

    async def _render(self, series: str, record_id: str, number: str) -> tuple[str, Rendered]:
        found = await load_document(
            self.pool, self.policy, record_id, of_invoice=series == "rebill"
        )
        assert found, "records are never deleted"
        stem = f"documents/{series}/{file_stem(number)}"
        return stem, await render(self.settings, found, self.notify)

    def _save(self, name: str, content: bytes) -> None:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        self.checksums.write(f"{hashlib.sha256(content).hexdigest()}  {name}\n")
