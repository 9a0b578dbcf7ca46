"""Making a note's documents on request, away from the event loop and the issuing path."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import structlog

from creditnotes.adapters.documents.content import Document, describe
from creditnotes.adapters.documents.einvoice.elements import TooLong
from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.documents.einvoice.syntaxes import WRITERS, own_syntax
from creditnotes.adapters.documents.pdf.fonts import FontShelf
from creditnotes.adapters.documents.pdf.note import write_pdf
from creditnotes.adapters.documents.replacement import describe_replacement
from creditnotes.adapters.postgres.database import Pool, snapshot
from creditnotes.adapters.postgres.reads.document_sources import (
    Rebill,
    Source,
    rebill_of,
    source_of,
)
from creditnotes.domain.books.policy import Policy

from ..settings import Settings

log = structlog.get_logger()
AT_ONCE = 2
MAX_ATTACHED_XML_BYTES = 16 * 1024 * 1024
# Threads of their own: a burst of downloads must not fill those that wake the actors.
_threads = ThreadPoolExecutor(AT_ONCE, thread_name_prefix="documents")
_turns: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Semaphore] = WeakKeyDictionary()


def turn() -> asyncio.Semaphore:
    """Held from loading a note until it is rendered, so that requests that wait hold no notes."""
    return _turns.setdefault(asyncio.get_running_loop(), asyncio.Semaphore(AT_ONCE))


class Rendered(NamedTuple):
    pdf: bytes
    # CII instead, under the profile `factur-x`.
    ubl: bytes | NoEInvoice


async def load_document(
    pool: Pool, policy: Policy, record_id: str, *, of_invoice: bool = False
) -> Document | None:
    """Of a note, or of a replacement invoice. Other invoices are the billing system's."""
    if not _can_be_stored(record_id):
        return None
    async with snapshot(pool) as connection:
        source = await (rebill_of if of_invoice else source_of)(connection, record_id)
    return document_from(source, policy) if source else None


def document_from(source: Source | Rebill, policy: Policy) -> Document:
    # Only for one issued before its entity had a seller, which could else never be sent.
    todays = {"seller": policy.seller(source[0].entity)}
    if isinstance(source, Rebill):
        return describe_replacement(*source, todays)
    return describe(source.note, source.reversed_note, todays | source.parties)


async def render_xml(document: Document, syntax: str | None = None) -> bytes:
    """In `ubl`, in `cii`, or else in the profile's own syntax. Raises `NoEInvoice`."""
    write = WRITERS[syntax or own_syntax(document)]
    return await asyncio.get_running_loop().run_in_executor(_threads, write, document)


async def render_pdf(
    settings: Settings, document: Document, notify: Callable[[str], None] = log.info
) -> bytes:
    pdf, _ = await _render_pdf(settings, document, notify)
    return pdf


async def _render_pdf(
    settings: Settings, document: Document, notify: Callable[[str], None]
) -> tuple[bytes, bytes | None]:
    """With the e-invoice that is attached to it."""

    def write() -> tuple[bytes, bytes | None]:
        attached = None
        with suppress(NoEInvoice, TooLong):
            attached = WRITERS[own_syntax(document)](document, MAX_ATTACHED_XML_BYTES)
        return write_pdf(document, font_shelf(settings, notify), attached), attached

    return await asyncio.get_running_loop().run_in_executor(_threads, write)


async def render(
    settings: Settings, document: Document, notify: Callable[[str], None] = log.info
) -> Rendered:
    # One after the other, so that a long e-invoice is not held while the PDF is typeset.
    pdf, attached = await _render_pdf(settings, document, notify)
    try:
        return Rendered(pdf, attached or await render_xml(document))
    except NoEInvoice as refusal:
        return Rendered(pdf, refusal)


def font_shelf(settings: Settings, notify: Callable[[str], None]) -> FontShelf:
    installs = not settings.production if settings.install_fonts is None else settings.install_fonts
    return _shelf(settings.font_dir, installs, notify)


@cache
def _shelf(folder: Path | None, may_install: bool, notify: Callable[[str], None]) -> FontShelf:
    return FontShelf([folder] if folder else [], may_install=may_install, notify=notify)


def _can_be_stored(text: str) -> bool:
    return not any(x == "\0" or "\ud800" <= x <= "\udfff" for x in text)
