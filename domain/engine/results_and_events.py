"""Results and events, as senders and receivers see them."""

from collections.abc import Sequence
from typing import get_args

from ..messages.envelope import Envelope
from ..values.codes import EventType, ResultStatus
from ..values.notation import time_view
from ..values.records import replace
from ..values.refusals import MustWait, Refused
from . import shapes
from .decide import Decision, Event
from .numbering import Stamps
from .views import approval_view, full_invoice_view, invoice_view, note_view, note_without_comment

EVENT_SOURCE = "creditnotes"
EVENT_TYPES: tuple[EventType, ...] = get_args(EventType)
# Each applied note has an event, so listing them all in each would grow as their square.
_MOST_CREDITS_LISTED = 100
_MOST_REMARKS = 10


def bare_result(
    envelope: Envelope, origin: str | None, verdict: Refused | MustWait | None
) -> shapes.Result:
    status: ResultStatus = "done"
    detail = None
    if verdict:
        status, detail = "rejected" if isinstance(verdict, Refused) else "waiting", verdict.detail
        if origin and verdict.code == "invalid_message":
            detail = f"{origin}: {detail}"
    result: shapes.Result = {
        "id": envelope.id,
        "source": envelope.source,
        "type": envelope.type,
        "status": status,
        "code": verdict.code if verdict else None,
        "detail": detail,
        "credit_note_id": None,
        "credit_note_ids": [],
        "invoice": None,
        "origin": origin,
        "fingerprint": envelope.fingerprint,
    }
    if envelope.data and envelope.data.metadata is not None:
        return result | {"metadata": envelope.data.metadata}
    return result


def result_view(
    decision: Decision, stamps: Stamps, events: Sequence[shapes.Event] = ()
) -> shapes.Result:
    """`events` are the decision's, if they are at hand. One may show the invoice already."""
    message, verdict = decision.message, decision.verdict
    assert verdict is None or isinstance(verdict, Refused | MustWait)
    result = bare_result(message.envelope, message.origin, verdict)
    if decision.remarks:
        result["detail"] = "; ".join(list(dict.fromkeys(decision.remarks))[:_MOST_REMARKS])
    if decision.approval:
        result["approval"] = approval_view(decision.approval)
    result["credit_note_id"] = decision.note.id if decision.note else None
    result["credit_note_ids"] = decision.made
    if invoice := decision.invoice:
        if events and _with_fewer_credits(decision.events[0]).invoice is invoice:
            result["invoice"] = events[0]["data"]["invoice"]
        else:
            result["invoice"] = invoice_view(stamps.invoice(invoice))
    return result


def preview_view(decision: Decision, stamps: Stamps) -> shapes.Result:
    """The result that the message would have, with the notes that it would make or change."""
    notes = [note_view(stamps.note(note)) for note in decision.notes]
    return result_view(decision, stamps) | {"preview": True, "credit_notes": notes}


def event_views(decision: Decision, stamps: Stamps, sequences: list[int]) -> list[shapes.Event]:
    message = decision.message
    cause: shapes.Cause = {
        "id": message.envelope.id,
        "source": message.envelope.source,
        "type": message.envelope.type,
    }
    contents: dict[tuple[int, int], shapes.EventData] = {}
    views: list[shapes.Event] = []
    events = list(map(_with_fewer_credits, decision.events))
    approval, time = decision.approval, time_view(stamps.at)
    for event, sequence in zip(events, sequences, strict=True):
        # `created` and `issued` show the same note, so it is rendered once.
        shown = (id(event.note), id(event.invoice))
        if shown not in contents:
            contents[shown] = _content(event, stamps, cause)
        data = contents[shown]
        if approval:
            data = data | {"approval": approval_view(approval)}
        if event.replacement:
            data = data | {"replacement": full_invoice_view(stamps.invoice(event.replacement))}
        if isinstance(decision.verdict, Refused):
            data = data | {"result": result_view(decision, stamps)}
        context: shapes.EventContext = {}
        if event.customer_id:
            context["subject"] = event.customer_id
        if message.envelope.traceparent:
            context["traceparent"] = message.envelope.traceparent
        views.append(
            {
                "specversion": "1.0",
                "id": event.id,
                "source": EVENT_SOURCE,
                "type": event.type,
                "time": time,
                "datacontenttype": "application/json",
                "sequence": sequence,
                **context,
                "data": data,
            }
        )
    return views


def _with_fewer_credits(event: Event) -> Event:
    note, invoice = event.note, event.invoice
    if event.type != "credit_note.applied" or not (note and invoice):
        return event
    if len(invoice.credits) <= _MOST_CREDITS_LISTED:
        return event
    own = tuple(x for x in note.applications if x.invoice_id == invoice.id)
    return replace(event, invoice=replace(invoice, credits=own))


def _content(event: Event, stamps: Stamps, cause: shapes.Cause) -> shapes.EventData:
    return {
        "credit_note": note_without_comment(stamps.note(event.note)) if event.note else None,
        "invoice": invoice_view(stamps.invoice(event.invoice)) if event.invoice else None,
        "message": cause,
    }
