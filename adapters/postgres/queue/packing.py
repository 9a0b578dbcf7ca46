"""Results and events as they are stored: compressed against the words that all of them share.

PostgreSQL's own compression sees one value at a time, and leaves a short one as it is.
"""

import threading
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import zstandard

from creditnotes.domain.values import jsontext

# What is stored can be read only with these exact bytes, so neither part may ever change.
WORDS = (files(__package__) / "packing_dictionary.txt").read_bytes()
# Entropy tables, which each pack would otherwise carry: `ZDICT_finalizeDictionary` made them from
# the worked cases' results and events. A pack made with the words alone opens with them too.
_TABLES = bytes.fromhex(
    "37a430ec010000002d10c892a40dffffffffffff9770fd869ab5cd7c421ab77e56764f3f8cf59a42bbec95bdb965"
    "4ad79a2a925bb69f6300000012261a0d8a287b13000460c342864a92ccc847e4e0a03c169206e110060320040010"
    "1ac0108842189293ca99738301007436a59916e410410000e0800200000900000000010000000400000008000000"
)
DICTIONARY = _TABLES + WORDS
_LEVEL = 3

# An event's JSON is one line of a pack, which is in its own row or in that of an earlier event.
# Where it was written by an earlier release or by an erasure, it is plain text.
EVENT = """coalesce(events.packed, convert_to(events.plain, 'UTF8'),
    (SELECT packed FROM single_events AS first WHERE first.sequence = events.packed_with))"""
RESULT = "coalesce(results.packed, convert_to(results.body::text, 'UTF8'))"


class _Codecs(threading.local):
    def __init__(self) -> None:
        words = zstandard.ZstdCompressionDict(DICTIONARY, zstandard.DICT_TYPE_FULLDICT)
        self.compressor = zstandard.ZstdCompressor(_LEVEL, words)
        self.decompressor = zstandard.ZstdDecompressor(words)


_codecs = _Codecs()


def pack_all(texts: list[bytes]) -> list[bytes]:
    """In one call, since each lets go of the interpreter and may wait long to have it back."""
    # A build against the system's Zstandard, such as conda-forge's, lacks the calls for many.
    if not texts or "multi_compress_to_buffer" not in zstandard.backend_features:
        return list(map(_codecs.compressor.compress, texts))
    frames: Any = _codecs.compressor.multi_compress_to_buffer([*texts])
    return [frames[index].tobytes() for index in range(len(texts))]


def _open_all(packs: list[bytes]) -> list[bytes]:
    if not packs or "multi_decompress_to_buffer" not in zstandard.backend_features:
        return list(map(_codecs.decompressor.decompress, packs))
    texts: Any = _codecs.decompressor.multi_decompress_to_buffer([*packs])
    return [texts[index].tobytes() for index in range(len(packs))]


def is_packed(stored: bytes) -> bool:
    return stored.startswith(zstandard.FRAME_HEADER)


def unpack_all(stored: Sequence[bytes], lines: Sequence[int] | None = None) -> list[bytes]:
    """The JSON in values of `EVENT`, with their `line`, or in those of `RESULT`."""
    packs = [value for value in dict.fromkeys(stored) if is_packed(value)]
    found = {pack: text.split(b"\n") for pack, text in zip(packs, _open_all(packs), strict=True)}
    return [
        found[value][line] if value in found else value
        for value, line in zip(stored, lines or [0] * len(stored), strict=True)
    ]


def documents(rows: Sequence[Any]) -> list[Any]:
    """The events or results in rows that have `stored` and, if they are of events, `line`."""
    texts = unpack_all([row["stored"] for row in rows], [row.get("line", 0) for row in rows])
    return [jsontext.loads(text) for text in texts]
