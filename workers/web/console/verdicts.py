"""What came of a confirmed action, as things stand now. Only what has happened is called done."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from creditnotes.adapters.postgres.access.console_actions import Action
from creditnotes.adapters.postgres.operations.heartbeats import LiveWorker
from creditnotes.adapters.postgres.reads.stored_messages import StoredMessage
from creditnotes.adapters.postgres.webhooks.webhook_reports import EndpointReport
from creditnotes.domain.books.approvals import Request
from creditnotes.domain.books.notes import Note
from creditnotes.workers.runtime.roles import INTAKE

from .filters import counted, sentence

if TYPE_CHECKING:
    from creditnotes.adapters.postgres.billing.syncs import Standing

UNCHANGED = "Nothing was changed"


class Verdict(NamedTuple):
    tone: str
    title: str
    text: str = ""
    # It is likely to read otherwise in a moment.
    is_provisional: bool = False


def of_message(message: StoredMessage, note: Note | None, request: Request | None) -> Verdict:
    """`request` is the one for approval that the message made or decided, as it stands now."""
    result = message["result"]
    if message["state"] == "parked":
        return Verdict("bad", "It is a dead letter", "Do not enter it again.")
    if result["status"] == "rejected":
        return Verdict("bad", "Refused, and nothing was changed")
    if result["status"] != "done":
        title = "Accepted, and not carried out yet"
        return Verdict("warn", title, "Do not enter it again.", message["state"] == "queued")
    if request and request.status == "pending":
        text = "Nothing is given until another person approves it. Do not enter it again."
        return Verdict("warn", "Sent for approval", text)
    # What is approved is carried out under the position of the message that asked for it.
    position = request.position if request else message["position"]
    if request and request.status in ("rejected", "withdrawn") and position == message["position"]:
        return Verdict("bad", f"The request was {request.status}", "Nothing was given.")
    refunds = [x for x in (note.refunds if note else ()) if x.position == position]
    if failed := [x for x in refunds if x.status == "failed"]:
        text = sentence(failed[0].failure_reason or "the provider gave no reason")
        owed = " The customer is still owed the money." * any(x.owed for x in failed)
        return Verdict("bad", "The refund failed", text + owed)
    if pending := [x for x in refunds if x.status == "pending"]:
        if pending[0].origin == "bank":
            text = "Make it at your bank, then record it under Needs attention."
            return Verdict("warn", "The transfer is still to be made", text)
        text = "It is booked, and the provider has not paid it yet."
        return Verdict("warn", "The refund is under way", text, is_provisional=True)
    if message["type"] == "credit_note.send":
        return Verdict("plain", "The email was queued", "The note's timeline shows if it was sent.")
    return Verdict("good", "Done")


def of_chore(action: Action) -> Verdict:
    """For an action that sends no message."""
    if not action.outcome:
        text = "Load this page again, then see whether the item still needs attention."
        return Verdict("warn", "No outcome is recorded yet", text)
    if action.outcome.startswith(UNCHANGED):
        return Verdict("warn", "Not done", action.outcome)
    if action.kind in ("bulk.send", "transfers.file"):
        # Its own page says how each row or transfer stands.
        return Verdict("plain", "Sent to the workers")
    if action.kind in ("outbox.retry", "billing.replay"):
        return Verdict("plain", "Queued again", action.outcome)
    if " could not be." in action.outcome or " yet to be decided" in action.outcome:
        return Verdict("warn", "Not all was done", action.outcome)
    return Verdict("good", "Done", action.outcome)


def of_rows(counts: Counter[str], unpaid: Counter[str]) -> Verdict:
    """For a bulk file, by how many of its rows, and of their unpaid refunds, are in each state."""
    if not counts:
        text = "If this stays, upload the file again. No row is credited twice."
        return Verdict("warn", "Not every row is sent yet", text, is_provisional=True)
    if counts["queued"]:
        text = f"{counted(counts['queued'], 'row')} still queued for the workers."
        return Verdict("warn", "Accepted, and not carried out yet", text, is_provisional=True)
    if counts["held"]:
        return Verdict("warn", "Sent for approval", "Another person must approve the file.")
    text = f"{counts['credited']:,} of {counted(counts.total(), 'row')} credited."
    if counts["waiting"]:
        text += " Those that wait are decided by themselves later. Do not enter them again."
    if unpaid["failed"]:
        title = f"{counted(unpaid['failed'], 'refund')} failed"
        return Verdict("bad", title, f"{text} What is still owed is under Needs attention.")
    if counts["refused"] or counts["waiting"]:
        return Verdict("warn" if counts["credited"] else "bad", "Not all was credited", text)
    if unpaid["pending"]:
        text += f" {counted(unpaid['pending'], 'refund')} still to be paid."
        return Verdict("warn", "Not all is refunded yet", text, is_provisional=True)
    return Verdict("good", "The notes are issued", text)


def of_sync(standing: "Standing", workers: Iterable[LiveWorker]) -> Verdict:
    if standing.is_running:
        return Verdict("warn", "A sync is running", is_provisional=True)
    if standing.asked_at:
        if not any(INTAKE in worker["roles"] for worker in workers):
            text = "No worker is running that could carry it out."
            return Verdict("warn", "Asked for, and not started", text)
        return Verdict("warn", "Asked for, and not started", is_provisional=True)
    if not standing.started_at:
        return Verdict("plain", "No sync is recorded")
    if standing.error or not (standing.ended_at and standing.report):
        cause = sentence(standing.error or "it was cut short")
        return Verdict(
            "bad", "The last sync did not finish", f"{cause} The next goes on from there."
        )
    faults = [
        f"{counted(count, noun)} {fault}."
        for name, noun, fault in (
            ("difference_count", "figure", "differed"),
            ("unread_count", "object", "could not be read"),
            ("unwritten_count", "note", "could not be written back"),
        )
        if (count := standing.report[name])
    ]
    if faults:
        return Verdict("warn", "The last sync left things to settle", " ".join(faults))
    return Verdict("good", "The last sync found no difference")


def of_endpoint(action: Action, endpoint: EndpointReport, *, has_worker: bool) -> Verdict:
    waiting = f"{counted(endpoint['pending'], 'event')} still to send."
    if endpoint["state"] == "paused":
        cause = sentence(endpoint["pause_reason"] or "no reason was given")
        return Verdict("bad", "The endpoint is paused", f"{action.outcome} {cause} {waiting}")
    if not endpoint["pending"]:
        if endpoint["failed"]:
            given_up = counted(endpoint["failed"], "event")
            return Verdict("warn", "Not all was delivered", f"{given_up} given up.")
        return Verdict("good", "Done", f"{action.outcome} Nothing is left to send.")
    if not has_worker or endpoint["state"] == "unserved":
        return Verdict("warn", "No worker is sending", f"{action.outcome} {waiting}")
    return Verdict("warn", "Not delivered yet", f"{action.outcome} {waiting}", is_provisional=True)
