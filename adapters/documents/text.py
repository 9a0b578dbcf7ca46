"""Users' text, made fit for a document."""

import re

# Controls, non-characters, and the overrides that would make text read as something else.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufdd0-\ufdef\ufeff"
    "\ufffe\uffff]"
)


def paragraph(text: str | None) -> str:
    """The text with its line breaks, and without what neither XML nor a page can hold."""
    lines = (" ".join(_UNPRINTABLE.sub("", line).split()) for line in (text or "").splitlines())
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines).strip())


def one_line(text: str | None) -> str:
    return " ".join(paragraph(text).split())
