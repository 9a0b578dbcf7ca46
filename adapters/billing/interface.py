"""A billing system, and what passes between it and us."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from creditnotes.domain.books.policy import DEFAULT_ENTITY

from ..providers import BadCallback, CannotLookUp
from .copies import Copy, Wanted, Write

INVOICE = "invoice"


@dataclass(frozen=True, slots=True)
class EntityScope:
    """The entity whose invoices a connector reads."""

    entity: str | None = None
    # Goes before ids that are unique only within one account of the billing system.
    prefix: str = ""

    @classmethod
    def of(cls, entity: str | None) -> "EntityScope":
        return cls(entity, "" if entity in (None, DEFAULT_ENTITY) else f"{entity}:")


class Ref(NamedTuple):
    """An object, as the billing system names it."""

    kind: str
    id: str


class Fact(NamedTuple):
    """The `type` and `data` of a message. Its id is made from them."""

    type: str
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Figures:
    """What the billing system shows for one of our records, in minor units. None is not shown."""

    kind: Literal["invoice", "credit_note", "customer"]
    id: str
    currency: str
    total: int | None = None
    amount_due: int | None = None
    # Of an invoice, what its notes credit. Of a note or a customer, the credit that is unspent.
    credit: int | None = None


@dataclass(slots=True)
class Reading:
    """One object, as messages."""

    ref: Ref
    facts: list[Fact] = field(default_factory=list)
    figures: list[Figures] = field(default_factory=list)
    # Why it, or a part of it, cannot be mapped.
    fault: str | None = None
    # The invoice that it belongs to, which is fetched if the books lack it.
    invoice: Ref | None = None
    # When each of its refunds was made, by the payment provider's id.
    refunded_at: dict[str, datetime] = field(default_factory=dict)
    # The refunds that the billing system's own notes account for.
    noted_refunds: set[str] = field(default_factory=set)

    def add(self, part: "Reading") -> None:
        self.facts += part.facts
        self.figures += part.figures
        self.refunded_at |= part.refunded_at
        self.noted_refunds |= part.noted_refunds
        if part.fault and not self.fault:
            is_own = part.ref == self.ref
            self.fault = part.fault if is_own else f"{part.ref.kind} {part.ref.id}: {part.fault}"


class Page(NamedTuple):
    readings: Sequence[Reading]
    # Passed back to get the next page, perhaps by another process. None on the last.
    cursor: str | None


class Connector(ABC):
    """One account at a billing system. It raises the errors of `adapters.providers`."""

    # Requests a second, over all workers. Await `take_turn` before each.
    rate_limit: int | None = None
    # Whether it has `copy_of` and `write`, and is to use them.
    writes_back = False

    @abstractmethod
    async def fetch(self, ref: Ref) -> Reading:
        """The object as it now stands. An invoice comes with all its notes and refunds."""

    @abstractmethod
    async def history(self, since: datetime | None, cursor: str | None) -> Page:
        """A page of everything since then. All invoices come before any note or refund."""

    def read_webhook(self, headers: Mapping[str, str], body: bytes) -> Sequence[Ref]:
        """Verify a webhook and name what has changed. Header names are in lower case."""
        raise BadCallback("the billing system takes no webhooks")

    async def changes(self, since: datetime) -> AsyncIterator[tuple[Ref, datetime]]:
        """What has changed since then, and when, in case its webhook was lost."""
        cursor = None
        while True:
            readings, cursor = await self.history(since, cursor)
            for reading in readings:
                yield reading.invoice or reading.ref, datetime.now(since.tzinfo)
            if cursor is None:
                return

    def id_there(self, our_id: str) -> str:
        """Of an invoice, a customer or an imported note. Undo here any prefix that you add."""
        return our_id

    async def copy_of(self, wanted: Wanted) -> Copy:
        """Read what is there of a note. It is asked again after each write, until there is none."""
        raise NotImplementedError

    async def write(self, write: Write, key: str) -> None:
        """Make a write that `copy_of` gave, at most once for the key. It must move no money."""
        raise NotImplementedError

    async def check_credentials(self) -> str:
        """Make a read, and say what it showed. `doctor` calls it."""
        raise CannotLookUp("its credentials, as it has no check_credentials")

    async def aclose(self) -> None:  # noqa: B027 - most have nothing to close
        pass
