"""The waiting messages of a batch's customers, and which of them the batch can decide itself."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .. import messages as m
from ..books.unit_of_work import Books
from ..messages import keys

if TYPE_CHECKING:
    from .decide import Message

# A customer, and a key that a message of theirs waits for.
Wait = tuple[str, str]


class Waits:
    def __init__(self) -> None:
        # Those with a message that the batch has not read.
        self.unread: set[Wait] = set()
        self._read: dict[Wait, list[Message]] = defaultdict(list)
        self._holds: dict[int, tuple[str, Iterable[str]]] = {}

    def __bool__(self) -> bool:
        return bool(self.unread or self._read)

    def add_unread(self, wait: Wait, position: int | None, holds: Iterable[str] | None) -> None:
        self.unread.add(wait)
        if position is not None and holds:
            self._holds[position] = wait[1], holds

    def add(self, message: "Message", key: str, holds: Iterable[str] = ()) -> None:
        self._read[message.arrival.customer_id, key].append(message)
        if holds:
            self._holds[message.arrival.position] = key, holds

    def put_holds(self, books: Books) -> None:
        for position, (awaited, held) in sorted(self._holds.items()):
            for key in held:
                books.holds[key][position] = awaited

    def ended_by(self, messages: Iterable["Message"]) -> list[Wait]:
        """The unread waits that these messages are likely to end, in their order."""
        if not self.unread:
            return []
        made = ((x.arrival.customer_id, key) for x in messages for key in _brings_about(x))
        return [wait for wait in dict.fromkeys(made) if wait in self.unread]

    def wake(
        self, books: Books, customer_id: str, arrived: Iterable[str], reached: int
    ) -> "list[Message] | None":
        """The messages that waited for the keys, or None if they must be left to the next batch.

        The batch is sure to hold the customer's queued messages only up to the position `reached`.
        """
        ended = [(customer_id, key) for key in arrived]
        woken = [message for wait in ended for message in self._read.pop(wait, ())]
        if not self.unread.isdisjoint(ended) or any(x.arrival.position > reached for x in woken):
            return None
        if any(isinstance(x.envelope.data, m.InvoiceFinalized | m.Rebill) for x in woken):
            # The batch knows who waits for an invoice only if a queued message of it makes that.
            return None
        if woken and customer_id in books.customers_with_waits:
            # An erasure in this batch would still take them for waiting.
            return None
        for position in (message.arrival.position for message in woken):
            for key in self._holds.pop(position, ("", ()))[1]:
                books.holds[key].pop(position, None)
        return woken


def _brings_about(message: "Message") -> list[str]:
    if (data := message.envelope.data) is None:
        return []
    outcome = [keys.payment_outcome(data.invoice_id)] if isinstance(data, m.PaymentUpdated) else []
    return [*sorted(keys.claims(data)), *outcome]
