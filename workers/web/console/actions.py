"""Every action is proposed, reviewed and then confirmed.

Proposing stores the action and gives it an id, which is the idempotency key of its confirmation.
The confirmation carries the digest of the preview that was shown, and the decision checks it.
"""

from dataclasses import replace
from typing import Any

import structlog
from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.access.console_actions import KEPT_FORM, PAGE, Action
from creditnotes.adapters.postgres.database import Pool, snapshot
from creditnotes.adapters.postgres.reads import stored_messages
from creditnotes.domain.engine import shapes
from creditnotes.domain.values import jsontext
from creditnotes.workers.webhooks import endpoints

from ..common.submit import submit
from . import view_models
from .action_kinds import INLET, KINDS, worded
from .forms.entry import day_from
from .names import render_with_names
from .offers import tried
from .outcomes import outcome_page
from .rendering import Trouble, not_found, redirect, url
from .sessions import form_of, services_of, user_of, whole_number

log = structlog.get_logger()
_DISMISSED_AT_ONCE = 1000


async def propose(request: Request) -> Response:
    """From a button, or with `again` from an action that was refused."""
    form = form_of(request)
    if "again" in form:
        return await _propose_again(request, await _action(request, form["again"]))
    _require_right(request, form.get("kind", ""))
    kind = KINDS.get(form.get("kind", ""))
    if not kind:
        raise not_found("action", form.get("kind", ""))
    if missing := [name for name in kind.required if name not in form]:
        raise Trouble(422, "Bad form", f"“{missing[0]}” is required.")
    data: dict[str, Any] = {x: form[x] for x in (*kind.required, *kind.optional) if x in form}
    if "position" in data:
        data["position"] = whole_number(form, "position")
    if form["kind"] == "refusal.dismiss_all":
        groups = await services_of(request).status.needs_attention(
            _DISMISSED_AT_ONCE, only=["refused_message"]
        )
        refusals = next(x["items"] for x in groups if x["kind"] == "refused_message")
        data["positions"] = [item["position"] for item in refusals]
    if "since" in data:
        data["since"] = str(day_from(data["since"]))
    if "account" in data and all(
        x.name != data["account"] for x in services_of(request).billing.values()
    ):
        raise not_found("billing account", data["account"])
    if "endpoint" in data:
        async with services_of(request).pool.acquire() as connection:
            try:
                await endpoints.known_endpoints(connection, [data["endpoint"]])
            except endpoints.UnknownEndpoint:
                raise not_found("endpoint", data["endpoint"]) from None
    # Each refund has a form of its own there, and filling it in again ends its earlier review.
    is_record = form["kind"] == "refund.record"
    kept = {PAGE: url("attention", refund=data["refund_id"])} if is_record else {}
    return await to_review(request, form["kind"], data | kind.fixed, kept)


async def _propose_again(request: Request, refused: Action) -> Response:
    """The refused action's outcome names its successor, so that Back leads to no second one."""
    pool = services_of(request).pool
    _require_right(request, refused.kind)
    if refused.kind not in KINDS or KINDS[refused.kind].run:
        raise not_found("action", refused.kind)
    successor = await console_actions.find(pool, refused.outcome or "")
    if successor and successor.confirmed_at:
        return redirect(url("action", id=successor.id))
    action_id = await propose_as_user(request, refused.kind, refused.data, refused.form)
    await console_actions.record_outcome(pool, refused.id, action_id)
    return redirect(url("action", id=action_id))


async def show(request: Request) -> Response:
    """The review of an action, and once it is confirmed, what came of it."""
    services, action = services_of(request), await _action(request, request.query_params.get("id"))
    kind, message = worded(action.kind, action.data), await _message_of(services.pool, action)
    if kind.page != "action":
        return redirect(url(kind.page, id=action.id, notice=request.query_params.get("notice")))
    is_chore = action.kind not in KINDS or KINDS[action.kind].run
    is_own = action.caller == user_of(request).caller.name
    if message or (action.confirmed_at and (is_chore or not is_own)):
        return await outcome_page(request, action, message)
    await _refuse_lost_and_replaced(services.pool, action)
    preview = None if is_chore else await _preview(request, action)
    return await render_with_names(
        request,
        "actions/review",
        action=action,
        kind=kind,
        preview=preview,
        effect=_as_shown(preview) if preview and preview["status"] == "done" else None,
        issuing=await _issuing(request, preview, action),
        form_page=action.form.get(PAGE),
        changed="changed" in request.query_params,
        # Read after the preview: had they changed since, the confirmation would be refused.
        **await view_models.subject_of(services.pool, action, preview),
    )


async def confirm(request: Request) -> Response:
    if not user_of(request).may_approve:
        require_writer(request)
    services, caller, form = services_of(request), user_of(request).caller, form_of(request)
    action = await _action(request, form.get("id"))
    shown = redirect(url("action", id=action.id))
    if not may_confirm(request, action) or action.kind not in KINDS:
        return shown
    if run := KINDS[action.kind].run:
        if await console_actions.confirm(services.pool, action.id, caller.assurance):
            log.info("console action", kind=action.kind, caller=caller.name, **action.data)
            outcome = await run(services, replace(action, assurance=caller.assurance))
            await console_actions.record_outcome(services.pool, action.id, outcome)
    elif not await _message_of(services.pool, action):
        await _refuse_lost_and_replaced(services.pool, action)
        # The decision checks this too. Here a stale page costs no refusal and no key.
        preview = await _preview(request, action)
        if preview["status"] != "done" or _as_shown(preview) != form.get("effect"):
            return redirect(url("action", id=action.id, changed=1))
        if not await console_actions.confirm(services.pool, action.id, caller.assurance):
            # It was confirmed before, or else this finds that it has just been replaced.
            await _action(request, action.id)
        await submit(
            services,
            caller,
            action.kind,
            action.data,
            key=action.id,
            inlet=INLET,
            expect=preview["effect"],
        )
    return shown


def may_confirm(request: Request, action: Action) -> bool:
    """False if the user must step up first. Raises if that would not help."""
    caller = user_of(request).caller
    _require_right(request, action.kind)
    if action.caller != caller.name:
        raise Trouble(403, "Not yours to confirm", "Someone else began this action.")
    if caller.needs_step_up:
        return False
    check = caller.approving if worded(action.kind, {}).is_ruling else caller.commanding
    check(services_of(request).settings, INLET)
    return True


async def of_kind(request: Request, action_id: str | None, kind: str) -> Action:
    if (action := await _action(request, action_id)).kind != kind:
        raise not_found("action", action.id)
    return action


def _require_right(request: Request, kind: str) -> None:
    if not (kind in KINDS and KINDS[kind].is_ruling):
        require_writer(request)
    elif not user_of(request).may_approve:
        raise Trouble(403, "Not an approver", "Your account may not approve or reject requests.")


def require_writer(request: Request) -> None:
    if not user_of(request).may_write:
        raise Trouble(403, "Read only", "Your account may look, but not change anything.")


async def to_review(
    request: Request, kind: str, data: dict[str, Any], form: dict[str, str]
) -> Response:
    action_id = await propose_as_user(request, kind, data, form)
    return redirect(url(worded(kind, {}).page, id=action_id))


async def propose_as_user(
    request: Request, kind: str, data: dict[str, Any], form: dict[str, str]
) -> str:
    user = user_of(request)
    return await console_actions.propose(
        services_of(request).pool,
        kind,
        data,
        form,
        source=user.caller.own_source,
        caller=user.caller.name,
        name=user.name,
    )


async def _action(request: Request, action_id: str | None) -> Action:
    """Until it is confirmed, an action is its proposer's alone."""
    action = await console_actions.find(services_of(request).pool, action_id or "")
    if action and action.kind == KEPT_FORM:
        detail = "You filled in its form again, so it cannot be confirmed. Nothing of it was done."
        raise Trouble(410, "This review was replaced", detail)
    if action and (action.confirmed_at or action.caller == user_of(request).caller.name):
        return action
    detail = "An action is kept for a day unless it is confirmed, and for whoever began it alone."
    raise Trouble(404, "No such action", detail)


async def _refuse_lost_and_replaced(pool: Pool, action: Action) -> None:
    """For one with no message. A database failure can leave it confirmed, and so not replaced."""
    if action.confirmed_at and await console_actions.has_successor(pool, action):
        detail = "Its confirmation was not stored, and you have filled in its form again since."
        raise Trouble(410, "This review was replaced", detail)


async def _preview(request: Request, action: Action) -> shapes.Result:
    services, result = services_of(request), await tried(request, action.kind, action.data)
    check = KINDS[action.kind].check if result["status"] == "done" else None
    if check and (fault := await check(services.pool, action, result)):
        return result | {"status": "rejected", "detail": fault}
    return result


def _as_shown(preview: shapes.Result) -> str:
    """Its effect, and what else the invoice has been credited: two people may answer one ticket."""
    invoice = preview["invoice"]
    return jsontext.fingerprint([preview["effect"], invoice and invoice["amount_credited"]])


async def _issuing(
    request: Request, preview: shapes.Result | None, action: Action
) -> shapes.Result | None:
    """What would come of issuing the draft that the action saves, which may break the limits."""
    if not (preview and preview["status"] == "done"):
        return None
    data = action.data
    if action.kind == "credit_note.edit":
        async with snapshot(services_of(request).pool) as connection:
            data = ((await view_models.note(connection, data["credit_note_id"])).draft or {}) | data
    if not data.get("draft"):
        return None
    asked = {name: x for name, x in data.items() if name not in ("draft", "credit_note_id")}
    return await tried(request, "credit_note.create", asked)


async def _message_of(pool: Pool, action: Action) -> stored_messages.StoredMessage | None:
    async with snapshot(pool) as connection:
        return (await stored_messages.by_key(connection, [action.key])).get(action.key)
