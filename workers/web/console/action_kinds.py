"""Every action that the console offers: how it is worded, and how it is carried out."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from creditnotes.adapters.postgres.access.console_actions import Action
from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.reads import excess
from creditnotes.domain.engine.shapes import Result
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.operations.dead_letters import release_dead_letters
from creditnotes.workers.services import Services

from ..common.callers import APPROVE, READ, Caller
from ..common.submit import submit_for_file
from .filters import counted
from .verdicts import UNCHANGED
from .view_models import subject_of

INLET = "console"
BULK, SEPA, DOWNLOAD = "bulk.send", "transfers.file", "transfers.download"


@dataclass(frozen=True)
class Kind:
    title: str
    consequence: str
    # The fields that its form gives.
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    fixed: dict[str, str] = field(default_factory=dict)
    # Says what came of it. A kind without it is sent as the message of that type.
    run: Callable[[Services, Action], Awaitable[str]] | None = None
    # Why a message that would be carried out must not be sent from here, if it must not.
    check: Callable[[Pool, Action, Result], Awaitable[str | None]] | None = None
    # It takes an approver's role, and not a writer's.
    is_ruling: bool = False
    # Where it is reviewed, if it has a page of its own.
    page: str = "action"


async def _dispute_is_open(pool: Pool, action: Action, preview: Result) -> str | None:
    """The message itself would overrule a result that the provider has sent meanwhile."""
    invoice = (await subject_of(pool, action, preview))["invoice"]
    open_ones = [(dispute["payment_id"], dispute["id"]) for dispute in invoice["open_disputes"]]
    named = (action.data["payment_id"], action.data.get("id", ""))
    return None if named in open_ones else "the dispute is not open"


async def _replay(services: Services, action: Action) -> str:
    if await release_dead_letters(services.intake, [action.data["position"]]):
        return "The message was queued again."
    return f"{UNCHANGED}: it was no longer a dead letter."


async def _discard(services: Services, action: Action) -> str:
    positions = [action.data["position"]]
    if await release_dead_letters(services.intake, positions, discarded_by=action.caller):
        return "The message was discarded."
    return f"{UNCHANGED}: it was no longer a dead letter."


async def _dismiss(services: Services, action: Action) -> str:
    if await services.status.dismiss_refusals([action.data["position"]], action.caller):
        return "The refusal was taken off the list."
    return f"{UNCHANGED}: it was not on the list."


async def _dismiss_event(services: Services, action: Action) -> str:
    given = action.data["number"]
    positions = [int(given)] if re.fullmatch("[0-9]{1,18}", given) else []
    if await services.status.dismiss_refusals(positions, action.caller):
        return "The event was taken off the list."
    return f"{UNCHANGED}: it was not on the list."


async def _dismiss_all(services: Services, action: Action) -> str:
    dismissed = await services.status.dismiss_refusals(
        action.data.get("positions", []), action.caller
    )
    return f"{counted(len(dismissed), 'refusal')} taken off the list."


async def _dismiss_excess(services: Services, action: Action) -> str:
    async with services.pool.acquire() as connection:
        if await excess.dismiss(connection, action.data["subject"], action.caller):
            return "The excess was taken off the list."
    return f"{UNCHANGED}: it was not on the list."


async def _resume(services: Services, action: Action) -> str:
    await services.endpoints.resume(action.data["endpoint"])
    return "It was resumed."


async def _resend(services: Services, action: Action) -> str:
    queued = await services.endpoints.replay([action.data["endpoint"]], failed_only=True)
    return f"{counted(sum(queued.values()), 'event')} queued again."


async def _retry_write(services: Services, action: Action) -> str:
    async with services.pool.acquire() as connection:
        if await obligations.retry(connection, action.data["errand"], [action.data["name"]]):
            return "A worker will try it again. If that fails, it needs attention again."
    return f"{UNCHANGED}: it is done or under way."


async def _dismiss_write(services: Services, action: Action) -> str:
    errand, names = action.data["errand"], [action.data["name"]]
    async with services.pool.acquire() as connection:
        if await obligations.dismiss(connection, errand, names, action.caller):
            return "It was taken off the list."
    return f"{UNCHANGED}: it was not on the list."


async def _ask_for_sync(services: Services, action: Action) -> str:
    from creditnotes.adapters.postgres.billing import syncs

    since = action.data.get("since")
    async with services.pool.acquire() as connection:
        start = datetime.fromisoformat(since).replace(tzinfo=UTC) if since else None
        await syncs.ask(connection, action.data["account"], start)
    return "It was asked for."


async def _read_again(services: Services, action: Action) -> str:
    from creditnotes.adapters.postgres.billing import objects

    async with services.pool.acquire() as connection:
        await objects.replay(connection, action.data["account"])
    return "A worker will read them again. Any that still cannot be read need attention again."


async def _dismiss_object(services: Services, action: Action) -> str:
    from creditnotes.adapters.postgres.billing import objects

    async with services.pool.acquire() as connection:
        if await objects.dismiss(connection, [action.data["object"]]):
            return "It was taken off the list."
    return f"{UNCHANGED}: it was not on the list."


async def _rule_on_file(services: Services, action: Action) -> str:
    # Confirming has checked the role and the assurance.
    caller = Caller(action.caller, frozenset({READ, APPROVE}), action.assurance or "")
    kind, data = action.kind.replace("file.", "credit_note."), action.data
    try:
        results = await submit_for_file(
            services, caller, kind, data["file_id"], inlet=INLET, expect=data["rows"]
        )
    except Refused as refusal:
        return f"{UNCHANGED}: {refusal.detail}."
    done = sum(result["status"] == "done" for result in results)
    verb = "approved" if kind == "credit_note.approve" else "rejected"
    text = f"{done:,} of {counted(len(results), 'row')} {verb}."
    if refused := [result for result in results if result["status"] == "rejected"]:
        text += f" {len(refused):,} could not be. The first says: {refused[0]['detail']}."
    if queued := len(results) - done - len(refused):
        text += f" {queued:,} had yet to be decided."
    return text


_NOTE = ("credit_note_id",)
_FILE = ("file_id", "rows")
_ISSUING = "The note takes the next number, and cannot be changed afterwards."
KINDS = {
    # Its own button is for a debit note. The forms give the rest.
    "credit_note.create": Kind(
        "Issue a credit note", _ISSUING, ("reverses", "reason"), ("custom_reason_code",)
    ),
    "credit_note.edit": Kind("Edit the draft", "It stays a draft until it is issued.", _NOTE),
    "credit_note.send": Kind("Email the note", "The customer is sent it again.", (*_NOTE, "to")),
    "invoice.correction_requested": Kind(
        "Credit and reissue the invoice",
        "The invoice is void for good, and a corrected one takes its place.",
        ("invoice_id",),
    ),
    "credit_note.issue": Kind("Issue the draft", _ISSUING, _NOTE),
    "credit_note.approve": Kind(
        "Approve the request", "It is carried out at once.", ("approval_id",), is_ruling=True
    ),
    "credit_note.reject": Kind(
        "Reject the request", "Nothing is given.", ("approval_id",), is_ruling=True
    ),
    "file.approve": Kind(
        "Approve the file", "Each row is credited.", _FILE, run=_rule_on_file, is_ruling=True
    ),
    "file.reject": Kind(
        "Reject the file", "No row is credited.", _FILE, run=_rule_on_file, is_ruling=True
    ),
    "credit_note.void": Kind(
        "Void the note",
        "A draft is cancelled outright. An issued note stays, and a debit note cancels it.",
        _NOTE,
    ),
    "credit_note.apply": Kind(
        "Apply the credit", "It lowers what is due on the invoice.", (*_NOTE, "invoice_id")
    ),
    "credit_note.pay_out": Kind(
        "Pay out the credit", "The amount leaves the note, and is refunded.", _NOTE
    ),
    "refund.requested": Kind(
        "Refund the overpayment", _ISSUING, ("invoice_id",), fixed={"reason": "overpayment"}
    ),
    "refund.resolve": Kind("Settle the failed refund", "", (*_NOTE, "action"), ("refund_id",)),
    "unlinked_refund.resolve": Kind(
        "Account for the provider's refund", "", ("invoice_id", "provider_refund_id", "action")
    ),
    "excess.dismiss": Kind(
        "Dismiss the excess",
        "It leaves the list until it grows. The books do not change.",
        ("subject",),
        ("invoice_id",),
        run=_dismiss_excess,
    ),
    "refund.record": Kind(
        "Record what became of the refund",
        "The books take your word for it. A refund wrongly recorded as failed can be paid twice.",
        ("refund_id", "status"),
        ("provider_refund_id", "paid_at", "reference", "comment"),
    ),
    "payment.disputed": Kind(
        "Record the dispute's result", "", ("payment_id", "status"), ("id",), check=_dispute_is_open
    ),
    "dead_letter.replay": Kind(
        "Replay the dead letter",
        "It is decided again, then its customer's later messages. If the cause is not mended, it"
        " becomes a dead letter again.",
        ("position",),
        run=_replay,
    ),
    "dead_letter.discard": Kind(
        "Discard the dead letter",
        "It is refused for good, and its customer's later messages go on without it.",
        ("position",),
        run=_discard,
    ),
    "refusal.dismiss": Kind(
        "Dismiss the refusal",
        "It leaves the list. The message stays refused.",
        ("position",),
        run=_dismiss,
    ),
    "refusal.dismiss_all": Kind(
        "Dismiss every refusal",
        "Those that were on the list when you asked leave it. The messages stay refused.",
        run=_dismiss_all,
    ),
    "event.dismiss": Kind(
        "Dismiss the provider's event",
        "It leaves the list for good. Confirm only if the books show any money that it moved.",
        ("number",),
        run=_dismiss_event,
    ),
    "outbox.retry": Kind(
        "Retry the write or email",
        "A worker tries it again now. Mend the cause first.",
        ("errand", "name"),
        ("credit_note_id",),
        run=_retry_write,
    ),
    "outbox.dismiss": Kind(
        "Dismiss the write or email",
        "It is not tried again. Confirm only if you have seen to it by hand.",
        ("errand", "name"),
        ("credit_note_id",),
        run=_dismiss_write,
    ),
    "endpoint.resume": Kind(
        "Resume the endpoint",
        "Any pause ends, and a worker tries its pending events again.",
        ("endpoint",),
        run=_resume,
    ),
    "endpoint.replay": Kind(
        "Resend failed events",
        "Events that were given up on are sent to the endpoint again, under the same ids.",
        ("endpoint",),
        run=_resend,
    ),
    "billing.sync": Kind(
        "Ask for a sync",
        "A worker loads what the books lack, writes back what is due, and compares the two.",
        ("account",),
        ("since",),
        run=_ask_for_sync,
    ),
    "billing.replay": Kind(
        "Read the unread objects again",
        "A worker fetches each of this account's that could not be read. Mend the cause first.",
        ("account",),
        run=_read_again,
    ),
    "billing.dismiss": Kind(
        "Dismiss the unread object",
        "It leaves the list, and the books go on lacking it until it changes there.",
        ("account", "object"),
        run=_dismiss_object,
    ),
}
# These are proposed and confirmed by the pages in `jobs`, and never by a plain button.
JOBS = {
    BULK: Kind("Send a bulk file", "", page="bulk/file"),
    SEPA: Kind("Make a payment file", "", page="transfers/review"),
    DOWNLOAD: Kind("Download a payment file", ""),
}
_SAVING_DRAFT = Kind("Save a draft", "It takes no number and moves no money until it is issued.")
_REVERSING = Kind("Undo the note with a debit note", f"The credit note stays. {_ISSUING}")
_TRANSFERRING = Kind("Refund by bank transfer", "You make the transfer, and record it afterwards.")
_LINKING = Kind("Issue the note for a provider's refund", f"No more money moves. {_ISSUING}")
_MATCHING = Kind(
    "Match the refund to what was paid another way",
    "No money moves. Confirm only if the two are the same payment.",
)
# By a resolution's `action`, or the `status` of a `payment.disputed`.
_VARIANTS = {
    "won": Kind("Record the dispute as won", "The payment stands, and can be refunded again."),
    "lost": Kind("Record the dispute as lost", "The amount is taken off what was paid."),
    "owed_back": Kind("Record the refund as owed back", "The invoice's amount due rises by it."),
    "written_off": Kind("Write the refund off", "It is booked as a loss."),
    "applied_to_invoice": Kind(
        "Set the refund against the amount due",
        "No cash is sent. The customer owes that much less.",
    ),
    "retry": Kind("Retry the refund", "The provider is asked for a new refund."),
    "credit_balance": Kind(
        "Give the refund as credit", "No cash is sent. It goes toward the customer's next invoices."
    ),
    "out_of_band": Kind(
        "Record the refund as paid another way",
        "No cash is sent. Confirm only if the customer has the money. Do not use this for a refund"
        " that you made in the provider's dashboard: that is matched by itself.",
    ),
}


def worded(kind: str, data: dict[str, Any]) -> Kind:
    """For its title and consequence, which can depend on the data."""
    if data.get("draft"):
        return _SAVING_DRAFT
    if data.get("reverses"):
        return _REVERSING
    if kind == "refund.resolve" and data.get("bank_account"):
        return _TRANSFERRING
    if isinstance(outcome := data.get("outcome"), dict) and "link_refund" in outcome:
        return _LINKING
    if (kind, data.get("action")) == ("unlinked_refund.resolve", "out_of_band"):
        return _MATCHING
    # A later release may have recorded a kind that this one lacks.
    usual = KINDS.get(kind) or JOBS.get(kind) or Kind(kind, "")
    return _VARIANTS.get(data.get("action") or data.get("status", ""), usual)
