"""The inbox's order of play without a database, for dry runs and tests."""

import heapq
from collections import defaultdict

from ..books.unit_of_work import Books
from ..values.records import replace
from ..values.refusals import MustWait, OtherCustomer
from .decide import Decision, Message, carry_forward


class MemoryQueue:
    """Decide what `pop` gives, and hand each decision to `move_on`."""

    def __init__(self) -> None:
        self._ready: list[tuple[int, Message]] = []
        self._waiting: dict[str, list[tuple[Message, MustWait]]] = defaultdict(list)

    def put(self, message: Message) -> None:
        heapq.heappush(self._ready, (message.arrival.position, message))

    def pop(self) -> Message | None:
        """The earliest to arrive, so that a message that waited goes before later ones."""
        return heapq.heappop(self._ready)[1] if self._ready else None

    def move_on(self, books: Books, decision: Decision) -> bool:
        """False if the message belongs to another customer, and so is queued again."""
        message, verdict = decision.message, decision.verdict
        if isinstance(verdict, OtherCustomer):
            arrival = replace(message.arrival, customer_id=verdict.customer_id)
            self.put(replace(message, arrival=arrival))
            return False
        if message.envelope.preview:
            return True
        carry_forward(books, decision)
        if isinstance(verdict, MustWait):
            self._waiting[verdict.key].append((message, verdict))
        for key in decision.arrived:
            self._wake(books, self._waiting.pop(key, []))
        return True

    def expire(self, books: Books) -> None:
        """Queue the messages whose wait has an end, to see whether it has come."""
        for key, waiters in self._waiting.items():
            self._wake(books, [x for x in waiters if x[1].expires])
            self._waiting[key] = [x for x in waiters if not x[1].expires]

    def _wake(self, books: Books, waiters: list[tuple[Message, MustWait]]) -> None:
        for message, wait in waiters:
            self.put(message)
            for key in wait.holds:
                books.holds[key].pop(message.arrival.position, None)
