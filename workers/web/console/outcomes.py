"""The pages that tell what came of confirmed actions."""

from decimal import Decimal

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.access.console_actions import Action
from creditnotes.adapters.postgres.database import Connection, snapshot
from creditnotes.adapters.postgres.operations import heartbeats
from creditnotes.adapters.postgres.reads import approval_queue, queries, stored_messages
from creditnotes.adapters.postgres.reads.stored_messages import StoredMessage
from creditnotes.adapters.postgres.webhooks import webhook_reports
from creditnotes.domain.books.notes import Note
from creditnotes.domain.values.money import DIGITS, to_major

from . import verdicts, view_models
from .action_kinds import worded
from .names import render_with_names
from .sessions import services_of
from .view_models import Context

_PER_PAGE = 50


async def outcome_page(request: Request, action: Action, message: StoredMessage | None) -> Response:
    pool = services_of(request).pool
    subject = await view_models.subject_of(pool, action, message["result"] if message else None)
    async with snapshot(pool) as connection:
        (told,) = await _told(connection, [action])
    # Back may lead here by an address whose notice says that nothing was done.
    return await render_with_names(request, "actions/outcome", 200, notice=None, **told | subject)


async def activity(request: Request) -> Response:
    pool, before = services_of(request).pool, request.query_params.get("before", "")
    found = await console_actions.confirmed(pool, before, _PER_PAGE + 1)
    async with snapshot(pool) as connection:
        rows = await _told(connection, found[:_PER_PAGE])
    return await render_with_names(
        request, "actions/activity", rows=rows, has_more=len(found) > _PER_PAGE
    )


async def _told(connection: Connection, actions: list[Action]) -> list[Context]:
    messages = await stored_messages.by_key(connection, [action.key for action in actions])
    note_ids = {x.id: _note_id(x, messages.get(x.key)) for x in actions}
    notes = {x.id: x for x in await queries.load_notes(connection, list(note_ids.values()))}
    approval_ids = {x.id: _approval_id(messages.get(x.key)) for x in actions}
    requests = await approval_queue.by_id(connection, list(approval_ids.values()))
    rows = []
    for action in actions:
        message, note = messages.get(action.key), notes.get(note_ids[action.id])
        rows.append(
            {
                "action": action,
                "kind": worded(action.kind, action.data),
                "message": message,
                "note": note and view_models.note_shown(note),
                "amount": note and _amount(action, note),
                "verdict": verdicts.of_message(message, note, requests.get(approval_ids[action.id]))
                if message
                else await _of_chore(connection, action),
            }
        )
    return rows


def _note_id(action: Action, message: StoredMessage | None) -> str:
    return (message and message["result"]["credit_note_id"]) or action.data.get(
        "credit_note_id", ""
    )


def _approval_id(message: StoredMessage | None) -> str:
    approval = message["result"].get("approval") if message else None
    return approval["id"] if approval else ""


def _amount(action: Action, note: Note) -> str:
    """What the action was about: the amount that it names, its refund, or else the whole note."""
    if "amount" in action.data:
        return f"{Decimal(action.data['amount']):.{DIGITS[note.currency]}f}"
    named = (x.amount for x in note.refunds if x.id == action.data.get("refund_id"))
    return to_major(next(named, note.total), note.currency)


async def _of_chore(connection: Connection, action: Action) -> verdicts.Verdict:
    if action.outcome and "endpoint" in action.data:
        has_worker = any("webhooks" in x["roles"] for x in await heartbeats.live(connection))
        for endpoint in await webhook_reports.endpoints(connection):
            if endpoint["name"] == action.data["endpoint"]:
                return verdicts.of_endpoint(action, endpoint, has_worker=has_worker)
    if action.outcome and action.kind == "billing.sync":
        from creditnotes.adapters.postgres.billing import syncs

        standing = await syncs.standing(connection, action.data["account"])
        return verdicts.of_sync(standing, await heartbeats.live(connection))
    if action.outcome and action.kind == "dead_letter.replay":
        letter = await stored_messages.at(connection, action.data["position"])
        note = await queries.load_note(connection, _note_id(action, letter))
        if letter and not action.outcome.startswith(verdicts.UNCHANGED):
            requests = await approval_queue.by_id(connection, [_approval_id(letter)])
            return verdicts.of_message(letter, note, requests.get(_approval_id(letter)))
    return verdicts.of_chore(action)
