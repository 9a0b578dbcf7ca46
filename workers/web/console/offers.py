"""Which actions a page offers. It holds no rule: each is tried against the books, as a preview."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from starlette.requests import Request

from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.database import Connection, Pool, snapshot
from creditnotes.adapters.postgres.operations.attention_commands import ANY_ACCOUNT
from creditnotes.adapters.postgres.reads import queries, stored_messages
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.results_and_events import bare_result
from creditnotes.domain.messages.envelope import Envelope
from creditnotes.domain.values.money import to_major
from creditnotes.workers.issuing.preview import refusals

from ..common.problems import Problem
from ..common.submit import preview_as
from .sessions import services_of, user_of

Data = dict[str, Any]
# They stand in for what a form has yet to ask, and are only ever previewed.
_ANY_CORRECTION = {"customer": {"name": "Anyone else"}, "outcome": "credit_balance"}
_ANY_ADDRESS = {"to": "anyone@example.com"}
_INVOICES_SEARCHED = 200
_ACTIONS_SEARCHED = 100
_SUBJECTS = (
    *("credit_note_id", "reverses", "approval_id"),
    *("refund_id", "provider_refund_id", "payment_id"),
)


async def tried(request: Request, kind: str, data: Data) -> shapes.Result:
    """What would come of the message. One that is malformed comes back refused."""
    try:
        return await preview_as(services_of(request), user_of(request).caller, kind, data)
    except Problem as problem:
        refused = bare_result(Envelope(), None, None)
        return refused | {"status": "rejected", "detail": problem.detail}


async def on_note(request: Request, note: Note) -> Data:
    named = {"credit_note_id": note.id}
    issuing = note.status == "draft" and await tried(request, "credit_note.issue", named)
    async with snapshot(services_of(request).pool) as connection:
        invoices = await open_invoices(connection, note) if note.remaining else []
    return {
        "cannot_issue": issuing["detail"] if issuing and issuing["status"] != "done" else None,
        "apply": bool(invoices),
        "pay_out": bool(await ways_to_pay_out(request, note)),
        "undo": await _undoing(request, note) if note.is_issued else None,
        "send": bool(await _possible(request, "credit_note.send", named, {"send": _ANY_ADDRESS})),
        "settle": {
            refund.id: await ways_to_settle(request, note.id, refund.id)
            for refund in note.refunds
            if refund.owed
        },
    }


async def on_invoice(request: Request, invoice: Invoice) -> Data:
    named = {"invoice_id": invoice.id}
    overpayment = {"overpayment": {"reason": "overpayment"}}
    corrected = {"reissue": _ANY_CORRECTION}
    return {
        "overpayment": bool(await _possible(request, "refund.requested", named, overpayment)),
        "reissue": bool(await _possible(request, "invoice.correction_requested", named, corrected)),
    }


async def against_approving(
    request: Request, approvals: Iterable[Mapping[str, Any]]
) -> dict[str, Data]:
    """By id, the `detail` of why a request that waits could not be carried out now."""
    services, asked = services_of(request), list(approvals)
    messages = [(x["customer_id"], "credit_note.approve", {"approval_id": x["id"]}) for x in asked]
    async with snapshot(services.pool) as connection:
        found = await refusals(services.policy, connection, messages)
    return {x["id"]: {"detail": why.detail} for x, why in zip(asked, found, strict=True) if why}


async def open_invoices(connection: Connection, note: Note) -> list[Invoice]:
    """Of the customer's latest invoices, those that the note's credit could go to."""
    latest = await queries.newest_invoices(connection, note.customer_id, _INVOICES_SEARCHED)
    alike = (x for x in latest if (x.entity, x.currency) == (note.entity, note.currency))
    return [x for x in alike if x.status == "open" and x.due_and_not_pending]


async def ways_to_pay_out(request: Request, note: Note) -> list[str]:
    if not note.remaining:
        return []
    least = {"credit_note_id": note.id, "amount": to_major(1, note.currency)}
    ways: dict[str, Data] = {"provider": {}, "bank": ANY_ACCOUNT}
    return await _possible(request, "credit_note.pay_out", least, ways)


async def ways_to_settle(request: Request, note_id: str, refund_id: str) -> list[str]:
    """For a refund that failed."""
    ways = _actions("credit_balance", "retry", "out_of_band", "applied_to_invoice")
    ways["bank"] = {"action": "retry", **ANY_ACCOUNT}
    named = {"credit_note_id": note_id, "refund_id": refund_id}
    return await _possible(request, "refund.resolve", named, ways)


async def ways_to_account(request: Request, invoice_id: str, provider_refund_id: str) -> list[str]:
    """For a refund that was made at the provider, and is on no note."""
    ways = _actions("credit_note", "out_of_band", "owed_back", "written_off")
    named = {"invoice_id": invoice_id, "provider_refund_id": provider_refund_id}
    return await _possible(request, "unlinked_refund.resolve", named, ways)


async def under_way(pool: Pool) -> dict[str, str]:
    """The id of each confirmed action that is still queued, by the ids of what it is about."""
    actions = await console_actions.confirmed(pool, "", _ACTIONS_SEARCHED)
    async with snapshot(pool) as connection:
        queued = await stored_messages.queued_among(connection, [x.key for x in actions])
    named = ((x.data.get(name), x.id) for x in actions if x.key in queued for name in _SUBJECTS)
    return {subject: action_id for subject, action_id in named if subject}


async def _undoing(request: Request, note: Note) -> tuple[str, Data] | None:
    """The void or the debit note, whichever reverses more. A void wins a tie."""
    debit = {"reverses": note.id, "reason": "other"}
    if note.custom_reason_code:
        debit["custom_reason_code"] = note.custom_reason_code
    best, most = None, Decimal(0)
    for way in (("credit_note.void", {"credit_note_id": note.id}), ("credit_note.create", debit)):
        result = await tried(request, *way)
        for after in result.get("credit_notes", ()) if result["status"] == "done" else ():
            if after["kind"] == "debit" and Decimal(after["total"]) > most:
                best, most = way, Decimal(after["total"])
    return best


def _actions(*names: str) -> dict[str, Data]:
    return {name: {"action": name} for name in names}


async def _possible(request: Request, kind: str, data: Data, ways: dict[str, Data]) -> list[str]:
    """The ways that would not be refused."""
    if not user_of(request).may_write:
        return []
    results = {name: await tried(request, kind, data | way) for name, way in ways.items()}
    return [name for name, result in results.items() if result["status"] != "rejected"]
