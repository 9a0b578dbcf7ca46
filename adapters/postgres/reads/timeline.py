"""A note's history: who asked for what, what the provider was sent, and who was told."""

from datetime import datetime
from typing import Any, NamedTuple

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Time
from creditnotes.domain.messages.admission import INTERNAL_SOURCE, PROVIDER_INLET
from creditnotes.domain.values.money import show

from ..database import PLAN_FENCE, Connection
from ..queue import packing
from ..rows import shaped

_EVENT_TITLES = {
    "credit_note.approval_requested": "Held for approval",
    "credit_note.approved": "Approved",
    "credit_note.rejected": "Rejected",
    "credit_note.created": "Created",
    "credit_note.issued": "Issued",
    "credit_note.applied": "Applied to an invoice",
    "credit_note.voided": "Voided",
    "credit_note.refund_succeeded": "Refund succeeded",
    "credit_note.refund_failed": "Refund failed",
    "invoice.rebilled": "Invoice rebilled",
}
_ATTEMPT_TITLES = {
    "answered": "answered",
    "declined": "declined",
    "unavailable": "was unavailable",
    "unknown": "may or may not have paid",
    None: "has not answered",
}
_DELIVERY_TITLES = {
    "pending": "Queued {} for {}",
    "sent": "Sent {} to {}; no answer so far",
    "delivered": "Delivered {} to {}",
    "error": "Could not deliver {} to {}",
    "failed": "Gave up delivering {} to {}",
}
_OBLIGATION_OUTCOMES = {
    "answered": "done",
    "declined": "refused",
    "unavailable": "not possible for now",
    "unknown": "it may or may not have been done",
    None: "no answer so far",
}
_OBLIGATION_STATES = {"due": "is late", "refused": "needs a person", "dismissed": "was dismissed"}
_RESOLUTIONS = {"customer_credit": "turned into credit", "settled_elsewhere": "paid some other way"}


class Step(TypedDict):
    at: Time
    kind: str
    title: str
    detail: str | None
    by: str | None
    is_fault: bool


class _Step(NamedTuple):
    at: datetime
    kind: str
    title: str
    detail: str | None = None
    by: str | None = None
    is_fault: bool = False


async def of_note(connection: Connection, note_id: str) -> list[Step]:
    """Oldest first. Empty if there is no such note."""
    steps = [
        step
        for part in (_messages, _events, _changes, _attempts, _deliveries, _obligations)
        for step in await part(connection, note_id)
    ]
    steps.sort(key=lambda step: step.at)
    return [shaped(Step, step._asdict()) for step in steps]


async def _messages(connection: Connection, note_id: str) -> list[_Step]:
    rows = await connection.fetch(
        """
        SELECT position, received_at, type, message_id, source, origin, inlet, caller, assurance
        FROM inbox
        WHERE position = ANY(ARRAY(
            SELECT position FROM notes WHERE id = $1
            UNION SELECT position FROM notes WHERE reverses = $1 AND draft IS NULL
            UNION SELECT position FROM events WHERE note_id = $1
            UNION SELECT position FROM refunds WHERE note_id = $1
            UNION SELECT position FROM note_steps WHERE note_id = $1))
        ORDER BY position
        """,
        note_id,
    )
    return [
        _Step(
            row["received_at"],
            "message",
            f"Received {row['type']}",
            _message_detail(row),
            f"{row['caller']} ({', '.join(filter(None, (row['inlet'], row['assurance'])))})",
        )
        for row in rows
    ]


def _message_detail(row: Any) -> str:
    if row["source"] == INTERNAL_SOURCE and row["inlet"] == PROVIDER_INLET:
        # Its id is ours, and means little to a person.
        return f"position {row['position']}"
    place = f", in {row['origin']}" if row["origin"] else ""
    return f"message {row['message_id']} from {row['source']}{place}"


async def _events(connection: Connection, note_id: str) -> list[_Step]:
    rows = await connection.fetch(
        f"""
        SELECT created_at, id, type, line, CASE
            WHEN type IN ('credit_note.refund_failed', 'credit_note.applied') THEN {packing.EVENT}
        END AS stored
        FROM events WHERE note_id = $1 ORDER BY sequence
        """,
        note_id,
    )
    events = iter(packing.documents([row for row in rows if row["stored"]]))
    return [_event_step(row, next(events)["data"] if row["stored"] else {}) for row in rows]


def _event_step(row: Any, data: dict[str, Any]) -> _Step:
    title, detail = _EVENT_TITLES.get(row["type"], row["type"]), f"event {row['id']}"
    if is_fault := row["type"] == "credit_note.refund_failed":
        refunds = data["credit_note"]["refunds"]
        failed = [x for x in refunds if x["status"] == "failed" and not x["resolution"]]
        detail = (failed and failed[-1]["failure_reason"]) or detail
    elif invoice := data.get("invoice"):
        title = f"Applied to invoice {invoice['number'] or invoice['id']}"
    return _Step(row["created_at"], "event", title, detail, is_fault=is_fault)


async def _changes(connection: Connection, note_id: str) -> list[_Step]:
    """What changes a note without an event of its own."""
    rows = await connection.fetch(
        """
        SELECT created_at AS at, 'import' AS kind, number AS name, total AS amount, currency
        FROM notes WHERE id = $1 AND imported
        UNION ALL
        SELECT issued_at, 'reversal', number, total, currency
        FROM notes WHERE reverses = $1 AND draft IS NULL
        UNION ALL
        SELECT booked_at, kind, accounts[2], amounts[1], currency
        FROM journal WHERE note_id = $1 AND kind IN ('pay_out', 'resolution')
        """,
        note_id,
    )
    return [_Step(row["at"], "change", _change_title(row)) for row in rows]


def _change_title(row: Any) -> str:
    amount, name = show(abs(row["amount"]), row["currency"]), row["name"]
    return {
        "import": f"Imported as {name}",
        "reversal": f"{amount} reversed by {name}",
        "pay_out": f"{amount} of credit set aside to be paid out",
        "resolution": f"Failed refund of {amount} {_RESOLUTIONS.get(name, 'settled')}"
        if row["amount"] > 0
        else f"{amount} settled elsewhere was matched to a refund at the provider",
    }[row["kind"]]


async def _attempts(connection: Connection, note_id: str) -> list[_Step]:
    rows = await connection.fetch(
        """
        SELECT started_at, outcome, detail, refund_id, provider, amount, currency
        FROM refunds JOIN refund_attempts AS attempt ON refund_id = refunds.id
        WHERE note_id = $1 ORDER BY attempt.id
        """,
        note_id,
    )
    return [
        _Step(
            row["started_at"],
            "attempt",
            f"Asked {row['provider']} to refund {show(row['amount'], row['currency'])};"
            f" it {_ATTEMPT_TITLES.get(row['outcome'], row['outcome'])}",
            ": ".join(filter(None, (row["refund_id"], row["detail"]))),
            is_fault=row["outcome"] != "answered",
        )
        for row in rows
    ]


async def _deliveries(connection: Connection, note_id: str) -> list[_Step]:
    """Each attempt, and how a delivery stands where its attempts do not say."""
    rows = await connection.fetch(
        f"""
        SELECT type, endpoint, step.*
        FROM events, LATERAL (
            SELECT * FROM webhook_deliveries WHERE sequence = events.sequence {PLAN_FENCE}
        ) AS delivery, LATERAL (
            SELECT started_at AS at, concat_ws(': ', 'attempt ' || number,
                    coalesce(error, 'HTTP ' || status_code)) AS detail,
                CASE WHEN duration_ms IS NULL THEN 'sent' WHEN error IS NULL THEN 'delivered'
                    ELSE 'error' END AS state
            FROM webhook_attempts AS attempt
            WHERE (attempt.sequence, attempt.endpoint) = (delivery.sequence, delivery.endpoint)
            UNION ALL
            SELECT coalesce(ended_at, queued_at), last_error, state
            WHERE state = 'failed' OR attempts = 0
        ) AS step
        WHERE note_id = $1 ORDER BY events.sequence, endpoint
        """,
        note_id,
    )
    return [
        _Step(
            row["at"],
            "delivery",
            _DELIVERY_TITLES[row["state"]].format(row["type"], row["endpoint"]),
            row["detail"],
            is_fault=row["state"] in ("error", "failed"),
        )
        for row in rows
    ]


async def _obligations(connection: Connection, note_id: str) -> list[_Step]:
    """Each attempt at a write to a billing system or an email, and what holds the rest up."""
    attempts = await connection.fetch(
        """
        SELECT started_at, kind, title, outcome, detail FROM obligation_attempts
        WHERE note_id = $1 ORDER BY id
        """,
        note_id,
    )
    held_up = await connection.fetch(
        """
        SELECT coalesce(ended_at, now()) AS at, kind, state, dismissed_by,
            coalesce(last_error, pause.detail) AS detail
        FROM obligations LEFT JOIN provider_pauses AS pause USING (account)
        WHERE note_id = $1 AND state <> 'done' AND coalesce(last_error, pause.detail) IS NOT NULL
        """,
        note_id,
    )
    steps = [
        _Step(at, kind, f"{title}: {_OBLIGATION_OUTCOMES[end]}", detail, None, end != "answered")
        for at, kind, title, end, detail in attempts
    ]
    return steps + [
        _Step(at, kind, f"The {kind} {_OBLIGATION_STATES[state]}", detail, by, by is None)
        for at, kind, state, by, detail in held_up
    ]
