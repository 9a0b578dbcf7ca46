"""Bytes to text. What cannot be decoded is marked, so that it costs only its own message."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator

BYTE_ORDER_MARK = "\ufeff"
# No valid input decodes to a lone surrogate, so these can stand for the bytes that did not.
UNDECODED = re.compile("[\udc80-\udcff]")

_MARK_UNDECODED = "creditnotes.mark_undecoded"
# A byte-order mark, or else the zero bytes of the ASCII that JSON and XML begin with.
_WIDE_ENCODINGS = {
    "utf-32-le": re.compile(rb"\xff\xfe\0\0|[^\0]\0\0\0[^\0]\0\0\0"),
    "utf-32-be": re.compile(rb"\0\0\xfe\xff|\0\0\0[^\0]\0\0\0[^\0]"),
    "utf-16-le": re.compile(rb"\xff\xfe(?:.\0|\Z)|[^\0]\0(?:[^\0]\0|\Z)", re.DOTALL),
    "utf-16-be": re.compile(rb"\xfe\xff(?:\0|\Z)|\0[^\0](?:\0[^\0]|\Z)"),
}


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "\udcff", error.end


# surrogateescape gives up on bytes below 128, which broken UTF-16 is full of.
codecs.register_error(_MARK_UNDECODED, _mark_undecoded)


def detect_encoding(head: bytes) -> str:
    return next((name for name, start in _WIDE_ENCODINGS.items() if start.match(head)), "utf-8")


def decode_chunks(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    """The text, with CRLF and CR turned into LF."""
    errors = "surrogateescape" if encoding == "utf-8" else _MARK_UNDECODED
    characters = codecs.getincrementaldecoder(encoding)(errors)
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    for chunk in chunks:
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)
