"""A note as PDF/A-3b, with its e-invoice attached if it has one."""

import json
import re
from datetime import UTC
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import structlog

from ..content import Document
from ..names import file_stem
from . import factur_x
from .fonts import FontShelf
from .layout import in_full, lay_out
from .room import ROOM_BYTES
from .typesetter import TooLarge, TypesettingError, typeset

log = structlog.get_logger()

REPLACEMENT = "\ufffd"
MAX_LOGO_BYTES = 5 * 1024 * 1024
# What is left to the longest note, which itself takes memory while its PDF is made.
_LEAST_ROOM_BYTES = 20_000_000
# Typst parses every file that it is handed as markup, which can take a hundred times its size.
# After this unclosed fence there is nothing to parse. The template cuts these 64 bytes off again.
_UNPARSED = b"`" * 63 + b" "
_MISSING = re.compile(r'the text `"(.+?)"` could not be displayed')
_ESCAPE = re.compile(r"\\u\{([0-9a-f]+)\}")


def write_pdf(document: Document, shelf: FontShelf, e_invoice: bytes | None = None) -> bytes:
    """Gives a PDF whatever fonts and logo are at hand. For Factur-X, `e_invoice` is CII."""
    room = max(_LEAST_ROOM_BYTES, ROOM_BYTES - _held_bytes(document, e_invoice))
    while True:
        try:
            return _Job(document, shelf, e_invoice, room).run()
        except TooLarge:
            if room < _LEAST_ROOM_BYTES:
                raise
            log.warning("the PDF ran out of memory, and will show less", note_id=document.note.id)
            room //= 3


def _held_bytes(document: Document, e_invoice: bytes | None) -> int:
    """Roughly what the note and its attachment take, in this process and the typesetter's."""
    lines = document.note.lines
    texts = [line.description for line in lines if line.description]
    # Python may hold each character of such a text in four bytes.
    characters = sum(len(text) * (1 if text.isascii() else 4) for text in texts)
    taxes = sum(len(line.taxes) for line in lines)
    # The note that a debit note reverses was loaded with it.
    notes = 2 if document.reverses else 1
    return notes * (1500 * len(lines) + 500 * taxes + 4 * characters) + len(e_invoice or b"")


class _Job:
    def __init__(
        self, document: Document, shelf: FontShelf, e_invoice: bytes | None, room: int
    ) -> None:
        note = document.note
        self.note_id, self.shelf = note.id, shelf
        self.moment = (note.issued_at or note.created_at).astimezone(UTC)
        self.data: dict[str, Any] = lay_out(document, room) | {"attachment": None, "logo": None}
        self.files = {"main.typ": _template()}
        self.packages: set[str] = set()
        self.replaced: dict[int, str] = {}
        self.is_factur_x = self.data["is_factur_x"] = bool(
            e_invoice and document.profile == "factur-x"
        )
        stem = file_stem(note.number or note.id)
        if e_invoice:
            self.files["attachment"] = _UNPARSED + e_invoice
            self.data["attachment"] = factur_x.ATTACHMENT if self.is_factur_x else f"{stem}.xml"
        elif self.data["is_abridged"]:
            self.files["attachment"] = _UNPARSED + in_full(document)
            self.data["attachment"] = f"{stem}.txt"
        # Typst takes only text from memory, so it reads the logo from the logo's folder.
        self.root: str | None = None
        if document.logo and (logo := find_logo(document.logo)):
            self.root, self.data["logo"] = str(logo.parent), f"/{logo.name}"

    def run(self) -> bytes:
        while True:
            try:
                pdf = self.compile(archival=True)
                return factur_x.declare(pdf) if self.is_factur_x else pdf
            except TypesettingError as error:
                if not self.mend(error):
                    log.warning(
                        "wrote a plain PDF, not PDF/A", note_id=self.note_id, error=error.message
                    )
                    return self.compile(archival=False)

    def compile(self, *, archival: bool) -> bytes:
        fonts = self.shelf.fonts(self.packages)
        text = json.dumps(self.data | {"fonts": self.shelf.families(fonts)}, ensure_ascii=False)
        files = self.files | {"note.json": text.translate(self.replaced).encode()}
        return typeset(
            files,
            fonts,
            root=self.root,
            pdf_standards=["a-3b"] if archival else [],
            timestamp=self.moment.replace(microsecond=0),
            # Tags let a screen reader follow the page, but cost too much on a very long one.
            pdf_tags=not self.data["list"],
        )

    def mend(self, error: TypesettingError) -> bool:
        """Remove one cause of `error`. Each remedy is used up, so retrying comes to an end."""
        missing = {
            character
            for found in _MISSING.findall(error.diagnostic)
            for character in _ESCAPE.sub(lambda code: chr(int(code[1], 16)), found)
            if not character.isascii() and ord(character) not in self.replaced
        }
        if packages := self.shelf.packages_for(missing) - self.packages:
            self.packages |= packages
        elif missing:
            log.warning("no font has some characters", note_id=self.note_id, count=len(missing))
            self.replaced |= dict.fromkeys(map(ord, missing), REPLACEMENT)
        elif self.data["logo"]:
            log.warning("the logo cannot be drawn", note_id=self.note_id, error=error.message)
            self.data["logo"] = None
        else:
            return False
        return True


@cache
def _template() -> bytes:
    return (resources.files(__package__) / "note.typ").read_bytes()


def find_logo(path: str) -> Path | None:
    try:
        logo = Path(path).expanduser().resolve()
        size = logo.stat().st_size
    except (OSError, ValueError, RuntimeError) as error:
        log.warning("the logo cannot be read", path=path, error=str(error))
        return None
    if not 0 < size <= MAX_LOGO_BYTES:
        log.warning("the logo is empty or too large", path=path, limit_bytes=MAX_LOGO_BYTES)
        return None
    return logo
