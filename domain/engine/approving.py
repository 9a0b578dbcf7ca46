"""Holding a command until a second person approves it, and then carrying it out as it was sent."""

from collections.abc import Callable
from contextlib import nullcontext

from .. import messages as m
from ..books.approvals import Figures, Request
from ..books.notes import PARTS, Note
from ..books.unit_of_work import UnitOfWork
from ..messages import keys
from ..messages.envelope import Envelope, read_data
from ..settlement.issue_note import save
from ..values.money import show
from ..values.records import replace
from ..values.refusals import OtherCustomer, Refused, invalid
from .effect import effect_of
from .giving import Book, given, is_counted, must_wait

Handle = Callable[[UnitOfWork, m.Data], None]
# What a note that waits shows of the one that it will be.
_SHOWN = (
    *("id", "kind", "customer_id", "entity", "currency", "invoice_id", "invoice_number", "reason"),
    *("custom_reason_code", "tax_reason_code", "memo", "comment", "details", "created_at"),
    *("position", "lines", "taxes", "subtotal", "total", "withholding", "expires_at"),
)


def carry_out(work: UnitOfWork, envelope: Envelope, handle: Handle) -> UnitOfWork:
    """Decide the message. If it must wait for approval, its changes give way to the request."""
    data, kind = envelope.data, envelope.type or ""
    assert data
    if isinstance(data, m.ApproveNote):
        # `expect` shows that the approver has seen today's figures, as a preview is about to.
        _approve(work, data, handle, has_seen_figures=bool(envelope.expect or envelope.preview))
        return work
    if isinstance(data, m.RejectNote):
        _reject(work, data)
        return work
    handle(work, data)
    if is_counted(work.policy, work.arrival, kind, data):
        gifts = given(work)
        for book, figures in gifts.items():
            if must_wait(work, book, figures):
                return _hold(work, kind, data, book, figures)
        work.requests += (_request(work, kind, *gift) for gift in gifts.items())
    if isinstance(data, m.VoidNote):
        _withdraw(work, work.known_note(data.credit_note_id))
    return work


def _request(work: UnitOfWork, kind: str, book: Book, figures: Figures) -> Request:
    return Request(
        id=work.new_id("apr"),
        type=kind,
        status="not_needed",
        entity=book[0],
        currency=book[1],
        figures=figures,
        requested_by=work.arrival.caller,
        requested_at=work.now,
        position=work.arrival.position,
        key=work.arrival.key,
        customer_id=work.customer_id,
    )


def _hold(trial: UnitOfWork, kind: str, data: m.Data, book: Book, figures: Figures) -> UnitOfWork:
    arrival = trial.arrival
    work = UnitOfWork(trial.books, trial.policy, arrival, trial.now)
    work.remarks = trial.remarks
    fields = data.model_dump(exclude_unset=True)
    note = trial.find_note(trial.note_id or "")
    if note and note.customer_id != work.customer_id:
        note = None
    elif note and (stored := work.books.notes.get(note.id)):
        note = stored if stored.is_issued else _unissued(work, note)
    elif note:
        note = save(work, _unissued(work, note))
        if len(trial.notes.keys() - work.books.notes.keys()) > 1:
            # A derived id depends on how many notes come before it, which may change.
            fields["credit_note_id"] = note.id
    # A replacement does not exist yet.
    named = (trial.invoice_id, note and note.invoice_id, fields.get("invoice_id"))
    work.invoice_id = next((x for x in named if x and x in work.books.invoices), None)
    request = replace(
        _request(work, kind, book, figures),
        status="pending",
        file_id=arrival.file_id,
        note_id=note.id if note else None,
        invoice_id=work.invoice_id,
        data=fields,
        may_operate=arrival.may_operate,
        credit_limits=None if arrival.credit_limits is None else dict(arrival.credit_limits),
        effect=effect_of(trial.notes.values()),
    )
    if note:
        work.note_id = work.put_note(note).id
    _record(work, request)
    work.events.append(("credit_note.approval_requested", work.note_id, work.invoice_id))
    work.arrived.add(keys.approval(request.id))
    return work


def _unissued(work: UnitOfWork, issued: Note) -> Note:
    """The note with its lines, but with no number and no outcome carried out."""
    used = [name for name in PARTS if getattr(issued, name)]
    saved = work.books.notes.get(issued.id)
    draft = saved.draft if saved else {"outcome": used[0] if len(used) == 1 else {}}
    return Note(**{name: getattr(issued, name) for name in _SHOWN}, draft=draft)


def _approve(
    work: UnitOfWork, data: m.ApproveNote, handle: Handle, *, has_seen_figures: bool
) -> None:
    request = _waiting(work, data)
    if request.file_id != data.file_id and request.file_id:
        detail = f"this is a row of a file, which is approved as a whole: approve {request.file_id}"
        raise Refused("invalid_transition", detail)
    if request.file_id != data.file_id:
        raise invalid("file_id", "the request is no row of that file")
    waiting = work.books.notes.get(request.note_id or "")
    _replay(work, request, waiting, handle)
    figures = given(work).get((request.entity, request.currency), Figures(amount=0))
    if request.file_id:
        # Rows on one invoice were each worked out without the others, so only totals are kept to.
        is_changed = figures.amount > request.figures.amount
    else:
        is_changed = (figures, effect_of(work.notes.values())) != (request.figures, request.effect)
    work.events.insert(0, ("credit_note.approved", request.note_id, request.invoice_id))
    if waiting and not waiting.is_issued and waiting.id not in work.notes:
        # The command no longer needs a note.
        work.emit("credit_note.voided", work.put_note(replace(waiting, voided=True)))
    approved = replace(request, status="approved", figures=figures, figures_changed=is_changed)
    _close(work, approved, data.comment)
    if is_changed and not has_seen_figures:
        effect = effect_of(work.notes.values(), work.requests)
        raise Refused(
            "preview_outdated",
            f"the books have changed since this was asked for. It was {_described(request)}, and"
            f" would now be {_described(approved)}. To approve that, give `expect`: {effect}",
        )


def _replay(work: UnitOfWork, request: Request, waiting: Note | None, handle: Handle) -> None:
    """As the request's own message, so that ids and provider keys derive from that."""
    approval = work.arrival
    work.arrival = replace(
        approval,
        position=request.position,
        approved_in=approval.position,
        key=request.key,
        caller=request.requested_by,
        may_operate=request.may_operate,
        credit_limits=request.credit_limits,
    )
    is_new = waiting and not waiting.is_issued
    was_draft = request.type == "credit_note.issue"
    before = replace(waiting, approvals=()) if waiting and was_draft else None
    try:
        with work.books.instead_of(waiting, before) if waiting and is_new else nullcontext():
            handle(work, read_data(request.type, request.data))
    finally:
        work.arrival = approval
    if waiting and is_new and (note := work.notes.get(waiting.id)):
        work.put_note(replace(note, created_at=waiting.created_at))
        work.events = [x for x in work.events if x[:2] != ("credit_note.created", note.id)]


def _reject(work: UnitOfWork, data: m.RejectNote) -> None:
    request = _waiting(work, data)
    _close(work, replace(request, status="rejected"), data.comment)
    work.events.append(("credit_note.rejected", request.note_id, request.invoice_id))
    if (note := work.find_note(request.note_id or "")) and not note.is_issued:
        work.emit("credit_note.voided", work.put_note(replace(note, voided=True)))


def _withdraw(work: UnitOfWork, voided: Note) -> None:
    for approval in voided.waiting_approvals:
        _close(work, replace(work.books.requests.by_id[approval.id], status="withdrawn"), None)


def _waiting(work: UnitOfWork, data: m.Ruling) -> Request:
    """The request that `data` names, if its sender may decide it."""
    approval_id = data.approval_id or _only_request_of(work.note(data.credit_note_id or ""))
    if not (request := work.books.requests.by_id.get(approval_id)):
        raise keys.wait_for(keys.approval(approval_id))
    if request.customer_id != work.customer_id:
        raise OtherCustomer(request.customer_id)
    if data.credit_note_id not in (None, request.note_id):
        raise invalid("approval_id", f"it is not a request about {data.credit_note_id!r}")
    work.note_id, work.invoice_id = request.note_id, request.invoice_id
    if request.status != "pending":
        state = f"{request.status} by {request.decided_by}" if request.decided_by else "carried out"
        raise Refused("invalid_transition", f"the request was already {state}")
    if request.requested_by == work.arrival.caller:
        detail = f"{request.requested_by} asked for this, so another person must decide it"
        raise Refused("own_request", detail)
    return request


def _only_request_of(note: Note) -> str:
    ids = [approval.id for approval in note.waiting_approvals]
    if len(ids) > 1:
        raise invalid("approval_id", f"is required, as several requests wait: {', '.join(ids)}")
    if not ids:
        detail = f"{note.id!r} is {note.status}, and nothing on it waits for approval"
        raise Refused("invalid_transition", detail)
    return ids[0]


def _close(work: UnitOfWork, request: Request, comment: str | None) -> None:
    decided = replace(
        request,
        decided_by=work.arrival.caller,
        decided_at=work.now,
        decided_position=work.arrival.position,
        comment=comment,
        data=None,
    )
    _record(work, decided)


def _record(work: UnitOfWork, request: Request) -> None:
    work.requests.append(request)
    if note := work.find_note(request.note_id or ""):
        approvals = {x.id: x for x in (*note.approvals, request.for_note())}
        work.put_note(replace(note, approvals=tuple(approvals.values())))


def _described(request: Request) -> str:
    figures = request.figures
    parts = {
        "refunded": figures.refund,
        "as credit": figures.credit,
        "off the amount due": figures.applied_to_invoice,
        "settled elsewhere": figures.out_of_band,
    }
    named = ", ".join(f"{show(x, request.currency)} {how}" for how, x in parts.items() if x)
    return show(figures.amount, request.currency) + (f" ({named})" if named else "")
