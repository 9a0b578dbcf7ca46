"""PDFs and e-invoices."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Response

from creditnotes.workers.web.common.downloads import PDF, XML, download

from ..dependencies import WithServices, require_read

router = APIRouter(prefix="/v1", dependencies=[Depends(require_read)])
NoteId = Annotated[str, Path(alias="id", description="The note's id.")]
InvoiceId = Annotated[str, Path(alias="id", description="The replacement invoice's id.")]


def _answers_with(media_type: str, description: str) -> dict[str, Any]:
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {
        "tags": ["Documents"],
        "response_class": Response,
        "responses": {200: {"description": description, "content": content}},
    }


@router.get("/credit-notes/{id:segment}/pdf", **_answers_with(PDF, "PDF/A-3b."))
async def get_pdf(note_id: NoteId, services: WithServices) -> Response:
    """The note as a PDF, with its e-invoice attached if it has one. Every note has a PDF."""
    return await download(services, note_id, "pdf")


@router.get(
    "/credit-notes/{id:segment}/ubl", **_answers_with(XML, "UBL 2.1, valid under EN 16931.")
)
async def get_ubl(note_id: NoteId, services: WithServices) -> Response:
    """The note as an e-invoice. If none can be valid: 422 `no_e_invoice`, with the reasons."""
    return await download(services, note_id, "ubl")


@router.get("/credit-notes/{id:segment}/cii", **_answers_with(XML, "CII, valid under EN 16931."))
async def get_cii(note_id: NoteId, services: WithServices) -> Response:
    """The same e-invoice in the syntax of Factur-X and ZUGFeRD."""
    return await download(services, note_id, "cii")


@router.get("/invoices/{id:segment}/pdf", **_answers_with(PDF, "PDF/A-3b."))
async def get_replacement_pdf(invoice_id: InvoiceId, services: WithServices) -> Response:
    """An invoice that a rebill issued, as a PDF. Other invoices have none here."""
    return await download(services, invoice_id, "pdf", of_invoice=True)


@router.get("/invoices/{id:segment}/ubl", **_answers_with(XML, "UBL 2.1, valid under EN 16931."))
async def get_replacement_ubl(invoice_id: InvoiceId, services: WithServices) -> Response:
    """An invoice that a rebill issued, as an e-invoice."""
    return await download(services, invoice_id, "ubl", of_invoice=True)


@router.get("/invoices/{id:segment}/cii", **_answers_with(XML, "CII, valid under EN 16931."))
async def get_replacement_cii(invoice_id: InvoiceId, services: WithServices) -> Response:
    """The same e-invoice in the syntax of Factur-X and ZUGFeRD."""
    return await download(services, invoice_id, "cii", of_invoice=True)
