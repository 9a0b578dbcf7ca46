"""The base of everything the books hold."""

from typing import Any, Self

import msgspec


class Record(msgspec.Struct, frozen=True):
    """Immutable, so a refused message leaves no trace and an event keeps what it saw.

    Field names and defaults are the stored format: add to them, never rename them.
    """

    def but(self, **changes: Any) -> Self:
        return msgspec.structs.replace(self, **changes)
