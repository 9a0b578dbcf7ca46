"""How much of a note can be typeset. Sizes are the bytes of memory that typst was seen to need."""

import re
from collections.abc import Collection, Iterable
from typing import TypeVar

ROOM_BYTES = 320_000_000
TABLE_ROW_BYTES = 110_000
LIST_ROW_BYTES = 4_000
_CHARACTER_BYTES = 350
# Each line break, and each change of script or direction, starts a new piece of text.
_PIECE_BYTES = 4_000
_PIECE = re.compile("\n|[^\x00-\u052f\u2000-\u20cf]+")
# The template cuts a long run into pieces, which doubles what it needs.
_LONG_RUN = re.compile(r"\S{24,}")

Row = TypeVar("Row", bound=Collection[str])


class Room:
    def __init__(self, size: int) -> None:
        self.left = size

    def take(self, rows: Iterable[Row], row_bytes: int, *, at_most: int | None = None) -> list[Row]:
        """The first rows, as many as fit."""
        taken, floor = [], 0 if at_most is None else max(0, self.left - at_most)
        for row in rows:
            size = row_bytes + sum(map(_size, row))
            if self.left - size < floor:
                break
            self.left -= size
            taken.append(row)
        return taken


def _size(text: str) -> int:
    characters = len(text) + sum(map(len, _LONG_RUN.findall(text)))
    return characters * _CHARACTER_BYTES + len(_PIECE.findall(text)) * _PIECE_BYTES
