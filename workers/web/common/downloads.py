"""A note's documents as responses. The renderers are slow to load, so the first request does it."""

from starlette.responses import Response

from creditnotes.adapters.documents.names import file_stem
from creditnotes.workers.services import Services

from .problems import Problem

PDF, XML = "application/pdf", "application/xml"


async def download(
    services: Services, record_id: str, kind: str, *, of_invoice: bool = False
) -> Response:
    """`kind` is "pdf", or the syntax of an e-invoice."""
    from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
    from creditnotes.workers.issuing import render_documents as rendering

    pool, policy = services.pool, services.policy
    async with rendering.turn():
        document = await rendering.load_document(pool, policy, record_id, of_invoice=of_invoice)
        if document is None:
            what = "replacement invoice" if of_invoice else "credit note"
            raise Problem.not_found(what, record_id)
        name = file_stem(document.note.number or document.note.id)
        if kind == "pdf":
            pdf = await rendering.render_pdf(services.settings, document)
            return _file(pdf, PDF, f'inline; filename="{name}.pdf"')
        try:
            xml = await rendering.render_xml(document, kind)
        except NoEInvoice as refusal:
            what = "invoice" if of_invoice else "note"
            detail = f"this {what} has a PDF but no e-invoice: {refusal}"
            raise Problem(422, "no_e_invoice", detail) from None
        return _file(xml, XML, f'attachment; filename="{name}.xml"')


def _file(content: bytes, media_type: str, disposition: str) -> Response:
    headers = {
        "Content-Disposition": disposition,
        "Cache-Control": "private, no-store",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(content, media_type=media_type, headers=headers)
