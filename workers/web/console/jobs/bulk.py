"""A bulk file: it is uploaded, shown as a dry run, and sent as the command line would send it."""

import asyncio
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.files import DoubtfulSheet, SheetOptions
from creditnotes.adapters.files.reader import read_content
from creditnotes.adapters.postgres.access import console_actions, console_files
from creditnotes.adapters.postgres.access.console_actions import KEPT_FORM, PAGE, Action
from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.reads import summaries
from creditnotes.domain.engine.csv_credits import Plan, Sheet
from creditnotes.domain.messages.admission import ANY_SOURCE, Sender
from creditnotes.domain.values import jsontext
from creditnotes.workers.bulk import csv_rows
from creditnotes.workers.bulk.csv_rows import SentSheet
from creditnotes.workers.bulk.dry_run import id_if_it_must_wait, rehearse_rows
from creditnotes.workers.bulk.summary import SheetReport

from .. import actions, verdicts
from ..action_kinds import BULK, INLET, JOBS
from ..filters import counted
from ..forms.entry import BadForm
from ..forms.serving import kept_form
from ..names import render_with_names
from ..rendering import Trouble, redirect, render, url
from ..sessions import Upload, form_of, services_of, upload_of, user_of, whole_number
from ..view_models import Context
from . import bulk_rows

# The dry run is repeated for each page of rows, while a person waits.
MOST_ROWS = 5000
_MARKS: dict[str, Literal[".", ","]] = {"point": ".", "comma": ","}
_NO_SHEET = (
    "This is no CSV file or workbook of credits. It needs a header with the columns “credit”,"
    " “reason”, and “invoice number”, “invoice id” or “customer id”."
)


class _DryRun(NamedTuple):
    sheet: Sheet
    report: SheetReport
    rows: list[Context]
    effects: dict[int, str]

    @property
    def effect(self) -> str:
        return jsontext.fingerprint([self.rows, sorted(self.effects.items())])

    @property
    def has_news(self) -> bool:
        return any(not x["is_repeat"] and x["state"] != "refused" for x in self.rows)


async def upload(request: Request) -> Response:
    actions.require_writer(request)
    if request.method == "GET":
        form, error = await kept_form(request, {})
        status = 422 if error else 200
        return render(request, "jobs/bulk", status, form=form, error=error, most=MOST_ROWS)
    typed = {name: text for name, value in form_of(request).items() if (text := value.strip())}
    form, file = typed | {PAGE: url("bulk")}, upload_of(request)
    try:
        if not file:
            raise BadForm("file", "Choose a file.")
        data = _options(typed) | {"file": file.name}
        await _read(file, data)
    except BadForm as fault:
        error = {"field": fault.field, "detail": fault.detail}
        kept = await actions.propose_as_user(request, KEPT_FORM, {"error": error}, form)
        return redirect(url("bulk", **{"from": kept}))
    action_id = await actions.propose_as_user(request, BULK, data, form)
    await console_files.keep(services_of(request).pool, action_id, file.content)
    return redirect(url("bulk/file", id=action_id))


async def show(request: Request) -> Response:
    action = await actions.of_kind(request, request.query_params.get("id"), BULK)
    skip = whole_number(request.query_params, "skip")
    if action.confirmed_at:
        return await _outcome(request, action, skip)
    if not (dry_run := await _dry_run(request, action)):
        raise Trouble(410, "The file is no longer kept", "Upload it again.")
    report = dry_run.report
    return await render_with_names(
        request,
        "jobs/bulk_review",
        action=action,
        totals=report["totals"],
        held=report.get("pending_approval"),
        remarks=[*map(bulk_rows.in_the_forms_words, report["remarks"])],
        effect=dry_run.effect,
        possible=dry_run.has_news,
        changed="changed" in request.query_params,
        **bulk_rows.listed(dry_run.rows, skip),
    )


async def confirm(request: Request) -> Response:
    services, caller = services_of(request), user_of(request).caller
    action = await actions.of_kind(request, form_of(request).get("id"), BULK)
    shown = redirect(url("bulk/file", id=action.id))
    if not actions.may_confirm(request, action) or action.confirmed_at:
        return shown
    dry_run = await _dry_run(request, action)
    if not (dry_run and dry_run.has_news and dry_run.effect == form_of(request).get("effect")):
        return redirect(url("bulk/file", id=action.id, changed=1))
    if await console_actions.confirm(services.pool, action.id, caller.assurance):
        # Even if the browser stops waiting, as it does on a second click.
        await asyncio.shield(_send(request, action, dry_run))
    return shown


def _options(typed: dict[str, str]) -> dict[str, Any]:
    options = {"batch": "", "encoding": None, "decimal_mark": _MARKS.get(typed.get("mark", ""))}
    for field, read in (("batch", csv_rows.batch_named), ("encoding", csv_rows.encoding_named)):
        try:
            options |= {field: read(typed[field])} if field in typed else {}
        except ValueError as fault:
            raise BadForm(field, f"The {field}: {fault}.") from None
    return options


async def _read(file: Upload, data: dict[str, Any]) -> Sheet:
    options = SheetOptions(data["encoding"], data["decimal_mark"])
    reading = read_content(iter([file.content]), file.name, None, options)
    try:
        sheet = await asyncio.to_thread(next, reading, None)
    except DoubtfulSheet as doubt:
        raise BadForm("file", bulk_rows.in_the_forms_words(str(doubt))) from None
    if not isinstance(sheet, Sheet):
        raise BadForm("file", _NO_SHEET)
    if not sheet.rows:
        raise BadForm("file", "The file has a header, and no rows.")
    if len(sheet.rows) > MOST_ROWS:
        detail = f"The file has {len(sheet.rows):,} rows, and the console takes {MOST_ROWS:,}."
        raise BadForm("file", f"{detail} Send it with “creditnotes publish”.")
    return sheet


def _sender(request: Request) -> Sender:
    """A row's key is the same whoever sends it, so it is not under the caller's own source."""
    return replace(user_of(request).caller.previewing(INLET), sources=frozenset({ANY_SOURCE}))


async def _dry_run(request: Request, action: Action) -> _DryRun | None:
    services, data = services_of(request), action.data
    if (content := await console_files.content(services.pool, action.id)) is None:
        return None
    sheet = await _read(Upload(data["file"], content), data)
    async with request.app.state.long_reads:
        report, rows = await rehearse_rows(services, sheet, data["batch"], _sender(request))
    # With its invoices looked up, so that a number cannot come to mean another.
    sheet = replace(sheet, rows=[x.row for x in rows], by_number=False)
    effects = {index: x.effect for index, x in enumerate(rows) if x.effect}
    return _DryRun(sheet, report, [*map(bulk_rows.foreseen, rows)], effects)


async def _send(request: Request, action: Action, dry_run: _DryRun) -> None:
    services, sender = services_of(request), _sender(request)
    plan = Plan(dry_run.sheet, action.data["batch"], services.policy)
    if services.policy.has_approvals:
        sender = replace(sender, file_id=await id_if_it_must_wait(services, plan, sender))
    sheet, rows, stored = SentSheet(plan, 0, effects=dry_run.effects), list[Context](), 0
    sending = csv_rows.send_rows(services.intake, sheet, sender, csv_rows.ROWS_AT_ONCE)
    async for answers, new in sending:
        stored += new
        for index, answer in enumerate(answers, len(rows)):
            position, detail = (answer, None) if isinstance(answer, int) else (0, answer["detail"])
            row = plan.sheet.rows[index]
            named = bulk_rows.named(row, is_repeat=sheet.is_repeat(index), detail=detail)
            rows.append(named | {"position": position})
    await console_files.record_sent(services.pool, action.id, rows)
    outcome = f"{counted(stored, 'row')} sent to the workers."
    await console_actions.record_outcome(services.pool, action.id, outcome)


async def _outcome(request: Request, action: Action, skip: int) -> Response:
    pool = services_of(request).pool
    sent = await console_files.sent(pool, action.id) or []
    async with snapshot(pool) as connection:
        shown, totals = await bulk_rows.as_they_stand(connection, sent, skip)
        unpaid = await summaries.unpaid_refunds(connection, [row["position"] for row in sent])
    return await render_with_names(
        request,
        "jobs/bulk_outcome",
        action=action,
        kind=JOBS[BULK],
        verdict=verdicts.of_rows(shown["counts"], unpaid),
        notice=None,
        totals=totals,
        **shown,
    )
