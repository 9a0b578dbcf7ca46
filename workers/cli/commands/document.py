"""`document`, and the documents that `run` writes."""

import asyncio
import os
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple, NotRequired

import typer
from typing_extensions import TypedDict

from creditnotes.adapters.documents.names import FolderNames
from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.reads.document_sources import ids_numbered, replacements_named
from creditnotes.workers.runtime.servers import Installation
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun

from ..common import NOT_ALL_DONE, AsJson, Config, print_json, run_once, say, with_services

app = typer.Typer()
_REFUSALS_SHOWN = 10
_STANDARD_OUTPUT = Path("-")


class Written(TypedDict):
    # Or the id of a replacement invoice.
    credit_note_id: str
    number: str | None
    # Paths.
    pdf: str | None
    ubl: str | None
    cii: NotRequired[str]
    # Why there is no e-invoice, in either syntax.
    ubl_refused: list[str]


class _Record(NamedTuple):
    id: str
    is_invoice: bool = False


class Format(StrEnum):
    PDF = "pdf"
    UBL = "ubl"
    CII = "cii"
    # The syntax that the note's profile goes out in.
    XML = "xml"


def _usable_folder(folder: Path | None) -> Path | None:
    if folder is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CannotRun(f"cannot make the folder {folder}: {error.strerror}") from None
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise CannotRun(f"cannot write to the folder {folder}")
    return folder


DocumentsFolder = Annotated[
    Path | None,
    typer.Option(
        "--documents",
        metavar="DIR",
        callback=_usable_folder,
        help="Write the PDF and e-invoice of each note in the report to this folder.",
    ),
]


@app.command()
def document(
    notes: Annotated[
        list[str],
        typer.Argument(help="Ids or numbers of notes or replacement invoices.", metavar="NOTE..."),
    ],
    only: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="Only this one. Default: pdf and xml."),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="A folder, a file ending in .pdf or .xml, or - for a pipe."
        ),
    ] = Path(),
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Write notes as PDF and as e-invoices."""
    by_suffix = {".pdf": Format.PDF, ".xml": Format.XML}.get(output.suffix.lower())
    is_one_file = output == _STANDARD_OUTPUT or (by_suffix and not output.is_dir())
    if is_one_file:
        if len(notes) > 1 or (as_json and output == _STANDARD_OUTPUT):
            raise CannotRun(f"{output} takes one document and nothing else; name a folder")
        if only and by_suffix and (only == Format.PDF) != (by_suffix == Format.PDF):
            raise CannotRun(f"{output} is not a name for the format {only}")
        only = only or by_suffix or Format.PDF
    _usable_folder(output.parent if is_one_file else output)

    async def write(services: Services) -> list[Written]:
        writer = _Writer(services, output, only, is_one_file=bool(is_one_file))
        ids = [await _record(services, name) for name in notes]
        return await writer.write_all(list(dict.fromkeys(ids)))

    written = run_once(config, write)
    if as_json:
        print_json({"documents": written})
    elif output != _STANDARD_OUTPUT:
        for path in (x for row in written for x in (row["pdf"], row["ubl"], row.get("cii")) if x):
            print(path)
    refused = _say_refusals(written)
    if refused and only not in (None, Format.PDF):
        raise typer.Exit(NOT_ALL_DONE)


def write_documents(
    installation: Installation, note_ids: Sequence[str], folder: Path
) -> list[Written]:
    async def write(services: Services) -> list[Written]:
        writer = _Writer(services, folder, None, is_one_file=False)
        return await writer.write_all([_Record(note_id) for note_id in note_ids])

    written = with_services(installation, write)
    refused = _say_refusals(written)
    cii = sum("cii" in row for row in written)
    counts = f"{len(written)} PDF, {len(written) - refused - cii} UBL" + f", {cii} CII" * bool(cii)
    say(f"Documents in {folder}: {counts}.")
    return written


async def _record(services: Services, name: str) -> _Record:
    from creditnotes.workers.issuing.render_documents import load_document

    if await load_document(services.pool, services.policy, name):
        return _Record(name)
    ids, is_invoice = [], False
    if name.isprintable():
        async with snapshot(services.pool) as connection:
            ids = await ids_numbered(connection, name)
            if is_invoice := not ids:
                ids = await replacements_named(connection, name)
    if len(ids) == 1:
        return _Record(ids[0], is_invoice)
    if ids:
        raise CannotRun(f"several entities have a note {name!r}; name it by its id: {ids}")
    raise CannotRun(f"no note has the id or number {name!r}")


class _Writer:
    def __init__(
        self, services: Services, output: Path, only: Format | None, *, is_one_file: bool
    ) -> None:
        self.services, self.output, self.only = services, output, only
        self.names = None if is_one_file else FolderNames(output)

    async def write_all(self, records: Sequence[_Record]) -> list[Written]:
        from creditnotes.workers.issuing.render_documents import AT_ONCE

        # Named first, so that which of two look-alike ids keeps its name is never a race.
        stems = {x: self.names.stem_for(x.id) if self.names else "" for x in records}
        waiting, written = iter(records), {}

        async def write_some() -> None:
            for record in waiting:
                written[record] = await self._write(record, stems[record])

        await asyncio.gather(*(write_some() for _ in range(AT_ONCE)))
        return [written[record] for record in records]

    async def _write(self, record: _Record, stem: str) -> Written:
        from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
        from creditnotes.adapters.documents.einvoice.syntaxes import own_syntax
        from creditnotes.workers.issuing import render_documents as rendering

        services, only = self.services, self.only
        found = await rendering.load_document(
            services.pool, services.policy, record.id, of_invoice=record.is_invoice
        )
        assert found, "records are never deleted"
        written = Written(
            credit_note_id=record.id, number=found.note.number, pdf=None, ubl=None, ubl_refused=[]
        )
        if only in (None, Format.PDF):
            pdf = await rendering.render_pdf(services.settings, found, say)
            written["pdf"] = self._save(f"{stem}.pdf", pdf)
        if only != Format.PDF:
            syntax = own_syntax(found) if only in (None, Format.XML) else str(only)
            try:
                path = self._save(f"{stem}.xml", await rendering.render_xml(found, syntax))
                written |= {"cii": path} if syntax == "cii" else {"ubl": path}
            except NoEInvoice as refusal:
                written["ubl_refused"] = refusal.reasons
        return written

    def _save(self, name: str, content: bytes) -> str:
        path = self.output / name if self.names else self.output
        if path == _STANDARD_OUTPUT:
            sys.stdout.buffer.write(content)
            sys.stdout.flush()
            return str(path)
        # Whatever watches the folder must never pick up half a file.
        partial = path.with_name(f".creditnotes-{os.getpid()}.part")
        try:
            partial.write_bytes(content)
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise CannotRun(f"cannot write {path}: {error.strerror}") from None
        return str(path)


def _say_refusals(written: Sequence[Written]) -> int:
    refused = [row for row in written if row["ubl_refused"]]
    for row in refused[:_REFUSALS_SHOWN]:
        say(f"No e-invoice for {row['credit_note_id']!r}: {'; '.join(row['ubl_refused'])}.")
    if len(refused) > _REFUSALS_SHOWN:
        say(f"And none for {len(refused) - _REFUSALS_SHOWN} more; --json gives every reason.")
    return len(refused)
