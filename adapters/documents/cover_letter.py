"""The subject and text of the emails about a note, in its customer's language."""

from typing import NamedTuple

from creditnotes.domain.books.notes import Refund

from .content import Document
from .text import one_line
from .wording import Wording


class CoverLetter(NamedTuple):
    subject: str
    text: str
    language: str


def about_note(document: Document) -> CoverLetter:
    wording, note = Wording(document), document.note
    labels = wording.labels
    facts = [
        (labels["invoice"], document.invoice.number if document.invoice else ""),
        (labels["reason"], wording.reason()),
        (labels[f"total_{note.kind}"], wording.money(note.total)),
        *wording.withholding(),
        *wording.settlement(),
    ]
    listed = "\n".join(f"{label}: {value}" for label, value in facts if value)
    subject = f"{wording.title()} {one_line(note.number)}"
    return _letter(
        wording, subject, labels["email"]["attached"], f"{subject}\n{listed}", document.memo
    )


def about_refund(document: Document, refund: Refund) -> CoverLetter:
    wording = Wording(document)
    facts = {"amount": wording.money(refund.amount), "number": one_line(document.note.number)}
    labels = wording.labels["email"]
    return _letter(
        wording, labels["refund_subject"].format(**facts), labels["refund_paid"].format(**facts)
    )


def _letter(wording: Wording, subject: str, *paragraphs: str) -> CoverLetter:
    document = wording.document
    seller = document.seller.trading_name or document.seller.name or ""
    parts = (wording.labels["email"]["greeting"], *paragraphs, seller, document.footer)
    subject = f"{subject} - {seller}" if seller else subject
    return CoverLetter(subject, "\n\n".join(filter(None, parts)), wording.language)
