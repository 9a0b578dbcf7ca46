"""SEPA files. Making one puts its transfers into it for good, and each download is recorded."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.exports.sepa import pain_001
from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.access.console_actions import PAGE, Action
from creditnotes.adapters.postgres.database import Connection, clock, snapshot
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.postgres.refunds import transfer_files
from creditnotes.adapters.postgres.refunds.transfer_files import Transfer, TransferFile
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import to_major
from creditnotes.workers.operations import sepa_files
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun

from .. import actions, verdicts
from ..action_kinds import DOWNLOAD, INLET, SEPA
from ..filters import sentence
from ..forms.entry import day_from
from ..names import render_with_names
from ..outcomes import outcome_page
from ..rendering import not_found, redirect, url
from ..sessions import form_of, services_of, user_of
from ..view_models import Context

_FILES_LISTED = 20


class _File(NamedTuple):
    file: TransferFile
    transfers: list[Transfer]
    is_complete: bool
    # Why each of the transfers that did not go into it was refused.
    left_out: list[Context]
    downloads: list[Action]
    is_from_console: bool
    # By id, why a transfer in it must no longer be paid.
    not_payable: dict[str, str]

    @property
    def seen(self) -> str:
        """What a person must have been shown before they download it."""
        return jsontext.fingerprint([len(self.downloads), sorted(self.not_payable)])

    @property
    def obstacle(self) -> str | None:
        """Why it must not go to a bank."""
        if not self.is_complete:
            return "queued"
        if not self.transfers:
            return "empty"
        # One that failed may have been paid another way since.
        return "settled" if any(x.status != "pending" for x in self.transfers) else None


async def transfers(request: Request) -> Response:
    services = services_of(request)
    if request.method == "POST":
        actions.require_writer(request)
        form = form_of(request)
        day = day_from(form.get("on"))
        data = {"entity": form.get("entity", ""), "on": day and day.isoformat()}
        return await actions.to_review(request, SEPA, data, {PAGE: url("transfers")})
    async with snapshot(services.pool) as connection:
        due, left_out = await _unfiled(services, connection, None)
        files = await transfer_files.of_interest(connection, _FILES_LISTED)
    by_entity = defaultdict(list)
    for transfer in due:
        by_entity[transfer.entity].append(transfer)
    return await render_with_names(
        request,
        "jobs/transfers",
        groups=[
            {"entity": name, "debtor": services.policy.entity(name).bank_account, **_shown(found)}
            for name, found in by_entity.items()
        ],
        left_out=left_out,
        files=[x._asdict() | {"total": to_major(x.total, "EUR")} for x in files],
    )


async def review(request: Request) -> Response:
    action = await actions.of_kind(request, request.query_params.get("id"), SEPA)
    if action.outcome and not action.outcome.startswith(verdicts.UNCHANGED):
        return redirect(url("transfers/file", id=action.outcome))
    if action.confirmed_at:
        return await outcome_page(request, action, None)
    _, shown = await _proposed(services_of(request), action)
    changed = "changed" in request.query_params
    return await render_with_names(
        request, "jobs/transfers_review", 200, action=action, changed=changed, **shown
    )


async def confirm(request: Request) -> Response:
    services, caller = services_of(request), user_of(request).caller
    action = await actions.of_kind(request, form_of(request).get("id"), SEPA)
    shown = redirect(url("transfers/review", id=action.id))
    if not actions.may_confirm(request, action) or action.confirmed_at:
        return shown
    due, proposed = await _proposed(services, action)
    if proposed["cause"] or proposed["effect"] != form_of(request).get("effect"):
        return redirect(url("transfers/review", id=action.id, changed=1))
    if await console_actions.confirm(services.pool, action.id, caller.assurance):
        sender = caller.commanding(services.settings, INLET)
        try:
            outcome = await sepa_files.make_file(services.intake, due, proposed["day"], sender)
        except CannotRun as error:
            outcome = f"{verdicts.UNCHANGED}: {error}."
        await console_actions.record_outcome(services.pool, action.id, outcome)
    return shown


async def file(request: Request) -> Response:
    found = await _file(request, request.query_params.get("id", ""))
    shown: Context = found._asdict() | _shown(found.transfers) | {"seen": found.seen}
    for transfer in shown["transfers"]:
        if cause := found.not_payable.get(transfer["id"]):
            transfer["detail"] = f"Must not be paid: {cause}."
    return await render_with_names(
        request, "jobs/transfers_file", 200, obstacle=found.obstacle, **shown
    )


async def download(request: Request) -> Response:
    """Only from a page that showed every earlier download and every warning."""
    actions.require_writer(request)
    services, caller, form = services_of(request), user_of(request).caller, form_of(request)
    found = await _file(request, form.get("id", ""))
    file_id, back = found.file.id, redirect(url("transfers/file", id=found.file.id))
    if found.obstacle or caller.needs_step_up or form.get("seen") != found.seen:
        return back
    content = pain_001(found.file, found.transfers)
    if not await console_actions.record_once(
        services.pool,
        f"{file_id}/{len(found.downloads) + 1}",
        DOWNLOAD,
        {"transfer_file": file_id},
        caller=caller.name,
        name=user_of(request).name,
        assurance=caller.assurance,
        outcome="It was downloaded.",
    ):
        return back
    disposition = {"Content-Disposition": f'attachment; filename="{file_id}.xml"'}
    return Response(content, media_type="application/xml", headers=disposition)


async def _unfiled(
    services: Services, connection: Connection, entity: str | None
) -> tuple[list[Transfer], list[Context]]:
    """Those that a file would take now, and the rest, each with why not."""
    found = await sepa_files.pending(connection, entity, has_billing=bool(services.billing))
    left_out = [_view(x) | {"detail": f"This {why}"} for x, why in found.left_out]
    causes = await sepa_files.not_payable(services.policy, connection, found.due)
    left_out += (_view(x) | {"detail": sentence(causes[x.id])} for x in found.due if x.id in causes)
    return [x for x in found.due if x.id not in causes], left_out


async def _proposed(services: Services, action: Action) -> tuple[list[Transfer], Context]:
    async with snapshot(services.pool) as connection:
        due, _ = await _unfiled(services, connection, action.data["entity"])
        now = await clock(connection)
    if not due:
        return [], {"cause": "No transfer waits for a file.", "effect": ""}
    entity = services.policy.entity(due[0].entity)
    today = now.astimezone(ZoneInfo(entity.timezone)).date()
    day = date.fromisoformat(action.data["on"]) if action.data["on"] else today
    cause = "The day to pay lies in the past." if day < today else None
    if not entity.bank_account:
        cause = "The settings give no bank account to pay from."
    effect = jsontext.fingerprint([str(day), *([x.id, x.amount, x.account] for x in due)])
    return due, {
        "cause": cause,
        "effect": effect,
        "day": day,
        "debtor": entity.bank_account,
    } | _shown(due)


async def _file(request: Request, file_id: str) -> _File:
    services = services_of(request)
    async with snapshot(services.pool) as connection:
        if not (stored := await transfer_files.find(connection, file_id)):
            raise not_found("payment file", file_id)
        results = [x for _, x in (await reports.results_at(connection, stored[1])).values()]
        content = await transfer_files.in_file(connection, file_id)
        not_payable = await sepa_files.not_payable(services.policy, connection, content)
        record = await console_actions.about_transfer_file(
            connection, file_id, stored[0].created_at
        )
    return _File(
        stored[0],
        content,
        is_complete=all(x["status"] != "waiting" for x in results),
        left_out=[dict(x) for x in results if x["status"] == "rejected"],
        downloads=[x for x in record if x.kind == DOWNLOAD],
        is_from_console=any(x.kind == SEPA for x in record),
        not_payable=not_payable,
    )


def _shown(transfers: list[Transfer]) -> Context:
    total = to_major(sum(x.amount for x in transfers), "EUR")
    return {"transfers": [*map(_view, transfers)], "total": total}


def _view(transfer: Transfer) -> Context:
    return vars(transfer) | {"amount": to_major(transfer.amount, transfer.currency)}
