"""What a sender can say about a file, and what is raised where the file leaves a doubt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from creditnotes.domain.values.jsontext import storable

_DOUBTS_SHOWN = 20


@dataclass(frozen=True)
class SheetOptions:
    encoding: str | None = None
    decimal_mark: Literal[".", ","] | None = None


class Ambiguous(Exception):
    """A cell that could mean two things. One is enough to stop its whole file."""


class DoubtfulSheet(Exception):
    """No row of the file may be sent."""

    def __init__(self, name: str, doubts: Sequence[str]) -> None:
        lines = [f"no one in {name} was credited, as it cannot be read with certainty:"]
        lines += doubts[:_DOUBTS_SHOWN]
        if len(doubts) > _DOUBTS_SHOWN:
            lines.append(f"and {len(doubts) - _DOUBTS_SHOWN:,} more")
        super().__init__(storable("\n  ".join(lines)))


def quoted(cell: str) -> str:
    return repr(cell[:60])
