"""Operators' commands. Each route sends one message, and answers with the note or invoice."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel

from creditnotes.adapters.postgres.database import UNREACHABLE, Connection, snapshot
from creditnotes.adapters.postgres.reads import queries
from creditnotes.domain.engine import shapes
from creditnotes.workers.services import Services
from creditnotes.workers.web.common.callers import Caller
from creditnotes.workers.web.common.idempotency import key_of, key_parameter, require_key
from creditnotes.workers.web.common.problems import ExactJson, Problem
from creditnotes.workers.web.common.submit import preview_as, submit, url_of

from .. import request_bodies
from ..dependencies import Authenticated, Commander, WithServices
from ..request_bodies import Body, draft_data, note_data, read_body, with_path
from ..specs import takes

router = APIRouter(prefix="/v1", tags=["Commands"])
CREATE = "credit_note.create"
CORRECT = "invoice.correction_requested"
_EXAMPLE = {
    "reason": "service_outage",
    "lines": [{"description": "Outage credit", "amount": "-50.00"}],
    "outcome": "credit_balance",
}


@dataclass(frozen=True)
class Command:
    """A request from a caller who may give commands."""

    services: Services
    caller: Caller
    body: Body
    key: str | None
    traceparent: str | None

    async def carry_out(
        self,
        kind: str,
        data: Body | None = None,
        show: Callable[[Connection, str], Awaitable[object]] | None = queries.find_note,
        **from_path: str,
    ) -> Response:
        """`data` is by default the body. Without `show`, the answer is the result itself."""
        data = with_path(self.body if data is None else data, **from_path)
        expect = data.pop("expect", None)
        result = await submit(
            self.services,
            self.caller,
            kind,
            data,
            key=self.key,
            expect=expect,
            traceparent=self.traceparent,
        )
        if result["status"] == "rejected":
            raise Problem.of_result(result)
        if result["status"] == "waiting":
            return _accepted(result)
        if show is None:
            return ExactJson(result)
        is_held = "approval" in result and result["approval"]["status"] == "pending"
        if is_held and show is queries.find_invoice:
            # An invoice does not show that a request waits.
            return _accepted(result)
        note_id = data.get("credit_note_id") or result["credit_note_id"] or ""
        invoice = result["invoice"]
        shown_id = invoice["id"] if invoice and show is queries.find_invoice else note_id
        try:
            async with snapshot(self.services.pool) as connection:
                shown = await show(connection, shown_id)
        except UNREACHABLE:
            # It is done, and an error would invite the caller to do it again.
            return _accepted(result)
        if kind == CORRECT and isinstance(shown, dict):
            also = {"credit_note_ids": result["credit_note_ids"], "detail": result["detail"]}
            location = f"/v1/invoices/{quote(shown_id, safe='')}"
            return ExactJson(shown | also, 201, {"Location": location})
        if shown is None:
            return _accepted(result)
        if kind != CREATE:
            return ExactJson(shown)
        return ExactJson(shown, 201, {"Location": f"/v1/credit-notes/{quote(note_id, safe='')}"})


async def read_command(request: Request, caller: Commander, services: WithServices) -> Command:
    key, trace = key_of(request), request.headers.get("traceparent")
    return Command(services, caller, await read_body(request), key, trace)


Given = Annotated[Command, Depends(read_command)]


def described(
    body: type[BaseModel],
    status: int = 200,
    answer: type = shapes.CreditNote,
    example: Body | None = None,
    needs_key: bool = False,
) -> dict[str, Any]:
    responses = {
        status: {"model": answer, "description": "The record as it now stands."},
        202: {"model": shapes.Result, "description": "Stored. Ask `url` for the result."},
    }
    extra = takes(body, example) | key_parameter(needs_key)
    return {"status_code": status, "responses": responses, "openapi_extra": extra}


def _previewed(body: type[BaseModel]) -> dict[str, Any]:
    responses = {200: {"model": shapes.NotePreview, "description": "The note that it would make."}}
    return {"responses": responses, "openapi_extra": takes(body)}


@router.post(
    "/invoices/{id:segment}/credit-notes",
    **described(request_bodies.InvoiceNoteRequest, 201, example=_EXAMPLE, needs_key=True),
)
async def credit_invoice(id: str, command: Given) -> Response:
    """Issue a note. With neither `lines` nor `total`, it credits all that is left."""
    require_key(command.key)
    return await command.carry_out(CREATE, note_data(command.body), invoice_id=id)


@router.post(
    "/invoices/{id:segment}/credit-notes/preview", **_previewed(request_bodies.InvoiceNoteRequest)
)
async def preview_invoice_credit(
    id: str, request: Request, caller: Authenticated, services: WithServices
) -> Response:
    """The same figures as issuing would give. Nothing is stored, and read access is enough."""
    caller.previewing()
    data = with_path(note_data(await read_body(request)), invoice_id=id)
    return await _preview(services, caller, data)


@router.post(
    "/invoices/{id:segment}/corrections",
    **described(
        request_bodies.CorrectionRequest,
        201,
        shapes.Correction,
        {"customer": {"tax_id": "DE811907980"}},
        needs_key=True,
    ),
)
async def correct_invoice(id: str, command: Given) -> Response:
    """Credit the invoice in full, and issue it again with other details, taxes or usage."""
    require_key(command.key)
    return await command.carry_out(CORRECT, show=queries.find_invoice, invoice_id=id)


@router.post("/credit-notes", **described(request_bodies.DraftRequest, 201))
async def create_draft(command: Given) -> Response:
    """Save a draft, with an invoice or without. Its outcome is `hold` unless it names another."""
    data = draft_data(command.body)
    if data["draft"] is False:
        require_key(command.key)
    return await command.carry_out(CREATE, data)


@router.post("/credit-notes/preview", **_previewed(request_bodies.DraftRequest))
async def preview_draft(
    request: Request, caller: Authenticated, services: WithServices
) -> Response:
    """What `POST /v1/credit-notes` would make. With `draft: false`, the caps are checked."""
    caller.previewing()
    return await _preview(services, caller, draft_data(await read_body(request)))


@router.patch("/credit-notes/{id:segment}", **described(request_bodies.EditRequest))
async def edit_draft(id: str, command: Given) -> Response:
    """Replace the fields that the body gives."""
    return await command.carry_out("credit_note.edit", note_data(command.body), credit_note_id=id)


@router.post("/credit-notes/{id:segment}/issue", **described(request_bodies.IssueRequest))
async def issue_draft(id: str, command: Given) -> Response:
    """Check the caps, compute the tax, number the draft and carry out its outcome."""
    return await command.carry_out("credit_note.issue", credit_note_id=id)


@router.post("/credit-notes/{id:segment}/apply", **described(request_bodies.ApplyRequest))
async def apply_credit(id: str, command: Given) -> Response:
    """Spend remaining credit on an invoice: `amount`, or as much as fits."""
    return await command.carry_out("credit_note.apply", credit_note_id=id)


@router.post("/credit-notes/{id:segment}/void", **described(request_bodies.VoidRequest))
async def void_note(id: str, command: Given) -> Response:
    """Cancel a draft, or cancel what is unspent of an issued note with a debit note."""
    return await command.carry_out("credit_note.void", credit_note_id=id)


@router.post("/credit-notes/{id:segment}/send", **described(request_bodies.SendRequest))
async def send_note(id: str, command: Given) -> Response:
    """Queue the note's email again. The answer does not wait for the mail server."""
    return await command.carry_out("credit_note.send", credit_note_id=id)


@router.post("/credit-notes/{id:segment}/supplement", **described(request_bodies.SupplementRequest))
async def supplement_note(id: str, command: Given) -> Response:
    """Add the routing data that an issued note's e-invoice lacks. No amount changes."""
    return await command.carry_out("credit_note.supplement", credit_note_id=id)


@router.post("/credit-notes/{id:segment}/pay-out", **described(request_bodies.PayOutRequest))
async def pay_out_credit(id: str, command: Given) -> Response:
    """Refund remaining credit to the payments of the note's invoice, or to `bank_account`."""
    return await command.carry_out("credit_note.pay_out", credit_note_id=id)


@router.post(
    "/credit-notes/{id:segment}/resolve-refund", **described(request_bodies.ResolveRequest)
)
async def resolve_refund(id: str, command: Given) -> Response:
    """Settle the note's failed refunds."""
    return await command.carry_out("refund.resolve", credit_note_id=id)


@router.post(
    "/invoices/{id:segment}/supplement",
    **described(request_bodies.InvoiceSupplementRequest, answer=shapes.Invoice),
)
async def supplement_invoice(id: str, command: Given) -> Response:
    """Add routing data for the invoice's later notes, or for a replacement's own e-invoice."""
    return await command.carry_out("invoice.supplement", show=queries.find_invoice, invoice_id=id)


@router.post("/refunds/{id:segment}/record", **described(request_bodies.RecordRequest))
async def record_refund(id: str, command: Given) -> Response:
    """Record what became of a bank transfer, or of a refund whose outcome is unknown."""
    return await command.carry_out("refund.record", refund_id=id)


@router.post(
    "/invoices/{id:segment}/unlinked-refunds/{provider_refund_id:segment}/resolve",
    **described(request_bodies.UnlinkedRefundRequest, answer=shapes.Invoice),
)
async def resolve_unlinked_refund(id: str, provider_refund_id: str, command: Given) -> Response:
    """Account for a refund that was made at the provider and is on no note."""
    data = with_path(command.body, invoice_id=id, provider_refund_id=provider_refund_id)
    return await command.carry_out("unlinked_refund.resolve", data, queries.find_invoice)


async def _preview(services: Services, caller: Caller, data: Body) -> Response:
    data = {name: value for name, value in data.items() if name != "expect"}
    result = await preview_as(services, caller, CREATE, data)
    if result["status"] == "waiting":
        raise Problem(409, str(result["code"]), str(result["detail"]))
    if result["status"] == "rejected":
        raise Problem.of_result(result)
    note = next(x for x in result["credit_notes"] if x["id"] == result["credit_note_id"])
    effect, invoice = result["effect"], result["invoice"]
    checked: shapes.WithEInvoiceCheck = {}
    if check := next((x for x in result.get("e_invoices", ()) if x["id"] == note["id"]), None):
        checked["e_invoice"] = check
    return ExactJson(
        shapes.NotePreview(**note, **checked, preview=True, effect=effect, invoice=invoice)
    )


def _accepted(result: shapes.Result) -> Response:
    url = url_of(result)
    return ExactJson(result | {"url": url}, 202, {"Location": url, "Retry-After": "1"})
