"""Telling a message that computes for too long from a worker that froze.

Either is silent until a sweeper ends its session. But that message would do the same to the next
worker, and hold its lane for ever.
"""

import time
from collections.abc import Iterable, Iterator
from typing import Any

from creditnotes.domain.engine.decide import Decision

_BUDGET_SECONDS = 1
# Reading the processor time is a system call.
_READ_EVERY_SECONDS = 0.01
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
    """Times one batch's decisions, against the silence after which its session is ended."""

    def __init__(self, limit_seconds: float) -> None:
        self._limit = limit_seconds
        self._overrun: tuple[int, float] | None = None

    def in_time(self, decisions: Iterable[Decision]) -> Iterator[Decision]:
        """Stops early, so that many slow messages cannot add up to the limit."""
        budget = min(_BUDGET_SECONDS, self._limit / 4)
        least = self._limit * _LEAST_SHARE_OF_PROCESSOR
        started = read_at = time.monotonic()
        before = time.thread_time()
        for decision in decisions:
            seconds = time.monotonic() - started
            if seconds >= self._limit and time.thread_time() - before >= least:
                self._overrun = decision.message.arrival.position, seconds
            yield decision
            if seconds >= budget:
                return
            if (now := time.monotonic()) - read_at >= _READ_EVERY_SECONDS:
                read_at, before = now, time.thread_time()

    def check(self, rows: Iterable[Any]) -> None:
        """Once the batch's session is lost: raise `TooSlow` if one of its rows is to blame."""
        if self._overrun:
            position, seconds = self._overrun
            raise TooSlow(next(row for row in rows if row["position"] == position), seconds)
