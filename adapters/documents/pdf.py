"""A note as PDF/A-3b, with its e-invoice attached if it has one."""

import json
import re
from datetime import UTC
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import structlog
import typst

from .content import Document
from .fonts import FontShelf
from .layout import lay_out
from .names import file_stem

log = structlog.get_logger()

REPLACEMENT = "\ufffd"
MAX_LOGO_BYTES = 5 * 1024 * 1024
_MISSING = re.compile(r'the text `"(.+?)"` could not be displayed')
_ESCAPE = re.compile(r"\\u\{([0-9a-f]+)\}")


def write_pdf(document: Document, shelf: FontShelf, e_invoice: bytes | None = None) -> bytes:
    """Gives a PDF whatever fonts and logo are at hand."""
    job = _Job(document, shelf, e_invoice)
    while True:
        try:
            return job.compile(archival=True)
        except typst.TypstError as error:
            if not job.mend(error):
                log.warning(
                    "wrote a plain PDF, not PDF/A", note_id=job.note_id, error=error.message
                )
                return job.compile(archival=False)


class _Job:
    def __init__(self, document: Document, shelf: FontShelf, e_invoice: bytes | None) -> None:
        note = document.note
        self.note_id, self.shelf = note.id, shelf
        self.moment = (note.issued_at or note.created_at).astimezone(UTC)
        self.data: dict[str, Any] = lay_out(document) | {"attachment": None, "logo": None}
        self.files = {"main.typ": _template()}
        self.packages: set[str] = set()
        self.replaced: dict[int, str] = {}
        if e_invoice:
            self.files["e-invoice.xml"] = e_invoice
            self.data["attachment"] = f"{file_stem(note.number or note.id)}.xml"
        # Typst takes only text from memory, so it reads the logo from the logo's folder.
        self.root: str | None = None
        if document.logo and (logo := _find_logo(document.logo)):
            self.root, self.data["logo"] = str(logo.parent), f"/{logo.name}"

    def compile(self, *, archival: bool) -> bytes:
        fonts = self.shelf.fonts(self.packages)
        text = json.dumps(self.data | {"fonts": self.shelf.families(fonts)}, ensure_ascii=False)
        files: Any = self.files | {"note.json": text.translate(self.replaced).encode()}
        pdf: bytes = typst.compile(
            files,
            root=self.root,
            font_paths=fonts,
            pdf_standards=["a-3b"] if archival else [],
            timestamp=self.moment.replace(microsecond=0),
            # Tags let a screen reader follow the page, but cost too much on a very long one.
            pdf_tags=not self.data["list"],
        )
        return pdf

    def mend(self, error: typst.TypstError) -> bool:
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


def _find_logo(path: str) -> Path | None:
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
