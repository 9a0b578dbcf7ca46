"""Downloading the books as CSV, or as a DATEV batch."""

import asyncio
import shutil
import tempfile
from datetime import date
from pathlib import Path

from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import FileResponse, Response

from creditnotes.adapters.exports import EXPORTS, CannotExport, Scope, write_export
from creditnotes.adapters.exports.datev import write_datev
from creditnotes.workers.operations.export_scope import scope_of
from creditnotes.workers.settings import Settings

from ..filters import sentence
from ..forms.entry import day_from
from ..rendering import Trouble, not_found, render
from ..sessions import services_of

_DATEV = "datev"


async def exports(request: Request) -> Response:
    settings = services_of(request).settings
    has_datev = bool(settings.datev_entities)
    return render(request, "jobs/exports", entities=list(settings.entities), has_datev=has_datev)


async def download(request: Request) -> Response:
    """It is written whole before any is sent, so that a failure is never a shorter file."""
    asked, state = request.query_params, request.app.state
    settings, entity = services_of(request).settings, asked.get("entity") or None
    if (name := asked.get("name", "")) not in (*EXPORTS, _DATEV):
        raise not_found("export", name)
    first, last = (day_from(asked.get(field)) for field in ("from", "to"))
    if name == "aging":
        first = None
    if first and last and last < first:
        raise _cannot("the last day comes before the first")
    if name == _DATEV:
        entity = _datev_entity(settings, entity, first, last)
    scope, folder = scope_of(settings, first, last, entity), Path(tempfile.mkdtemp())
    span = "".join(f"_{day}" for day in (first, last) if day)
    try:
        async with state.long_reads:
            if name == _DATEV:
                path = await _write_datev(state.installation.database_url, scope, folder, span)
            else:
                path = folder / f"{name}{span}.csv"
                with path.open("w", encoding="utf-8-sig", newline="") as output:
                    await write_export(state.installation.database_url, name, scope, output)
    except BaseException as error:
        shutil.rmtree(folder)
        if isinstance(error, CannotExport):
            raise _cannot(str(error)) from None
        raise
    response = FileResponse(
        path, filename=path.name, background=BackgroundTask(shutil.rmtree, folder)
    )
    if name == _DATEV and path.suffix == ".csv":
        response.headers["Content-Type"] = "text/csv; charset=windows-1252"
    return response


def _datev_entity(
    settings: Settings, entity: str | None, first: date | None, last: date | None
) -> str:
    if not (first and last):
        raise _cannot("a DATEV batch needs its first and its last day")
    set_up = settings.datev_entities
    if not entity and len(set_up) != 1:
        raise _cannot("a DATEV batch is of one entity; choose one that is set up for DATEV")
    return entity or set_up[0]


async def _write_datev(database_url: str, scope: Scope, folder: Path, span: str) -> Path:
    """One batch, or an archive of several."""
    (batches := folder / "batches").mkdir()
    path = batches / f"EXTF_Buchungsstapel{span}.csv"
    written = await write_datev(database_url, scope, path)
    if not written.further_files:
        return path
    archive = str(folder / path.stem)
    return Path(await asyncio.to_thread(shutil.make_archive, archive, "zip", batches))


def _cannot(cause: str) -> Trouble:
    return Trouble(400, "That cannot be exported", sentence(cause))
