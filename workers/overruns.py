"""Telling a message that computes for too long from a worker that froze.

Either is silent until a sweeper ends its session. But that message would do the same to the next
worker, and hold its lane for ever.
"""

import time
from collections.abc import Iterable, Iterator
from typing import Any

from ..domain.deciding import Decision

# A busy or throttled machine gives the worker only a part of each second.
_LEAST_SHARE_OF_PROCESSOR = 0.25


class TooSlow(Exception):
    def __init__(self, row: Any, seconds: float) -> None:
        super().__init__(
            f"deciding it took {seconds:.0f} s, so its worker counted as frozen;"
            " raise frozen_after_seconds on every worker, then replay it"
        )
        self.row = row


class Stopwatch:
    """Times one batch's decisions."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._slowest = (0.0, 0)

    def timing(self, decisions: Iterable[Decision]) -> Iterator[Decision]:
        started, before = time.monotonic(), time.thread_time()
        for decision in decisions:
            cost = time.thread_time() - before
            self._slowest = max(self._slowest, (cost, decision.message.arrival.position))
            self._seconds = time.monotonic() - started
            yield decision
            before = time.thread_time()

    def check(self, rows: Iterable[Any], limit_seconds: float) -> None:
        """Once the batch's session is lost: raise `TooSlow` if one of its rows is to blame."""
        cost, position = self._slowest
        if self._seconds >= limit_seconds and cost >= limit_seconds * _LEAST_SHARE_OF_PROCESSOR:
            raise TooSlow(next(x for x in rows if x["position"] == position), self._seconds)
