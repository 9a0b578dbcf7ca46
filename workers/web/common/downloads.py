"""A note's documents as responses. The renderers are slow to load, so the first request does it."""

from typing import TYPE_CHECKING

from starlette.responses import Response

from creditnotes.adapters.documents.names import file_stem
from creditnotes.workers.services import Services

from .problems import Problem

if TYPE_CHECKING:
    from creditnotes.adapters.documents.content import Document

PDF, XML = "application/pdf", "application/xml"


async def pdf_response(services: Services, record_id: str, *, of_invoice: bool = False) -> Response:
    from creditnotes.workers.issuing.render_documents import render_pdf, turn

    async with turn():
        document = await _document(services, record_id, of_invoice)
        return _file(await render_pdf(services.settings, document), PDF, "inline", document, "pdf")


async def ubl_response(services: Services, record_id: str, *, of_invoice: bool = False) -> Response:
    return await xml_response(services, record_id, "ubl", of_invoice=of_invoice)


async def xml_response(
    services: Services, record_id: str, syntax: str, *, of_invoice: bool = False
) -> Response:
    from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
    from creditnotes.workers.issuing.render_documents import render_xml, turn

    try:
        async with turn():
            document = await _document(services, record_id, of_invoice)
            return _file(await render_xml(document, syntax), XML, "attachment", document, "xml")
    except NoEInvoice as refusal:
        detail = f"this {'invoice' if of_invoice else 'note'} has a PDF but no e-invoice: {refusal}"
        raise Problem(422, "no_e_invoice", detail) from None


async def _document(services: Services, record_id: str, of_invoice: bool) -> "Document":
    from creditnotes.workers.issuing.render_documents import load_document

    document = await load_document(services.pool, services.policy, record_id, of_invoice=of_invoice)
    if document is None:
        raise Problem.not_found("replacement invoice" if of_invoice else "credit note", record_id)
    return document


def _file(content: bytes, media_type: str, how: str, document: "Document", suffix: str) -> Response:
    name = file_stem(document.note.number or document.note.id)
    headers = {
        "Content-Disposition": f'{how}; filename="{name}.{suffix}"',
        "Cache-Control": "private, no-store",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(content, media_type=media_type, headers=headers)
