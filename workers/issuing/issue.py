"""Issuing the next batch: lock, load, decide, number, write, commit."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import asyncpg
import structlog

from creditnotes.adapters.postgres.books import counters, erasure, missing_e_invoices
from creditnotes.adapters.postgres.books.loading import (
    BATCH_BUDGET_BYTES,
    TooMuchToLoad,
    load_books,
)
from creditnotes.adapters.postgres.books.writing import update_invoices, write_books
from creditnotes.adapters.postgres.database import Connection, Lock, Pool, is_transient, lock
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.queue import batches, dead_letters, lanes, outbox
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.engine.decide import Decision, decide_in_order, latest
from creditnotes.domain.engine.numbering import Stamps
from creditnotes.domain.engine.read_set import ReadSet
from creditnotes.domain.engine.results_and_events import event_views, result_view
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import OtherCustomer

from ..runtime import tracing
from ..runtime.giving_way import giving_way
from ..runtime.logs import describe, log_each
from ..runtime.overruns import Stopwatch, TooSlow
from . import e_invoice_checks
from .waiting import read_waiting, waits_of

log = structlog.get_logger()
# Two lanes can race for one id, or deadlock. The loser sees the winner's row the next time.
_RACES = (asyncpg.UniqueViolationError, asyncpg.DeadlockDetectedError, counters.NumbersLost)
_RACE_RETRIES = 3


@dataclass(frozen=True)
class Issuer:
    pool: Pool
    policy: Policy
    frozen_after_seconds: float
    owed: Callable[[Sequence[Decision]], list[obligations.Owed]] = lambda _: []


@dataclass
class _Batch:
    rows: list[Any] = field(default_factory=list)
    # The rows of waiting messages that those may wake.
    waiting: list[Any] = field(default_factory=list)
    results: list[outbox.Result] = field(default_factory=list)
    refunds_due: bool = False
    # Whether it keeps other batches from numbering until it has committed.
    alone: bool = False
    # Customers whose messages were left out, since they share a charge with another customer.
    sharing: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Issued:
    """What a batch leaves to be done. Its caller must wake the actors for that."""

    was_full: bool = False
    more_messages: bool = False
    refunds_due: bool = False
    has_results: bool = False


async def issue_batch(issuer: Issuer) -> Issued:
    try:
        return await _issue_next(issuer)
    except TooSlow as error:
        # On another connection, as a sweeper has ended the batch's.
        async with issuer.pool.acquire() as connection:
            await _park(connection, error.row, error)
        return Issued(more_messages=True, has_results=True)


async def _issue_next(issuer: Issuer) -> Issued:
    started_ns = time.time_ns()
    async with issuer.pool.acquire() as connection:
        if not (batch := await _commit_next(connection, issuer)):
            return Issued()
        _report(batch, started_ns)
        refunds_due, sharing = batch.refunds_due, batch.sharing
        while sharing and (together := await _commit_next(connection, issuer, sharing)):
            _report(together, started_ns)
            refunds_due |= together.refunds_due
            sharing = together.sharing
        return Issued(
            was_full=len(batch.rows) == batches.BATCH_SIZE,
            # Whoever holds a lane looks for more work afterwards, as others were turned away.
            more_messages=await batches.any_free(connection),
            refunds_due=refunds_due,
            has_results=bool(batch.rows),
        )


def _report(batch: _Batch, started_ns: int) -> None:
    _log_results(batch.results)
    tracing.decided(batch.rows + batch.waiting, batch.results, started_ns)


async def _commit_next(
    connection: Connection, issuer: Issuer, together: frozenset[str] = frozenset()
) -> _Batch | None:
    """The next lanes' batch, or that of the customers `together`. None if no lane was locked.

    It halves a batch around a message that raises, and parks that message.
    """
    limit, races, alone = batches.BATCH_SIZE, 0, False
    while True:
        batch, stopwatch = _Batch(alone=alone), Stopwatch(issuer.frozen_after_seconds)
        try:
            async with connection.transaction():
                if together:
                    batch.rows = await batches.take_together(connection, together, limit)
                elif locked := await batches.lock_lanes(connection, limit):
                    batch.rows = await batches.take(connection, locked, limit)
                else:
                    return None
                if batch.rows:
                    await _issue(connection, issuer, batch, stopwatch, together)
            return batch
        except Exception as error:
            if isinstance(error, _RACES) and races < _RACE_RETRIES:
                # Reserved numbers may be what was lost, and that is no message's fault.
                races, alone = races + alone, True
                log.info("batch lost a race; will try again", error=type(error).__name__)
            elif is_transient(error) or not batch.rows:
                stopwatch.check(batch.rows + batch.waiting)
                raise
            elif len(batch.rows) > 1:
                limit = len(batch.rows) // (4 if isinstance(error, TooMuchToLoad) else 2) or 1
            else:
                await _park(connection, batch.rows[0], error)
                return _Batch(batch.rows)


async def _issue(
    connection: Connection,
    issuer: Issuer,
    batch: _Batch,
    stopwatch: Stopwatch,
    together: frozenset[str],
) -> None:
    policy = issuer.policy
    messages = await giving_way(map(lanes.message_of, batch.rows))
    waits = waits_of(batch.rows)
    batch.waiting, waiting = await read_waiting(connection, waits, messages)
    read_set = ReadSet()
    for message in messages + waiting:
        if message.envelope.data:
            read_set.add(message.envelope.data, message.arrival.customer_id, policy)
    books = await load_books(
        connection, read_set, BATCH_BUDGET_BYTES if len(messages) > 1 else None, abridged=True
    )
    if not books.sharing_customers <= together:
        # Only the holder of a customer's lane may change their books.
        batch.sharing = together | books.sharing_customers
        if not (messages := [x for x in messages if x.arrival.customer_id not in batch.sharing]):
            return
    invoices_before, notes_before = dict(books.invoices), dict(books.notes)

    now = batch.rows[0]["now"]
    deciding = decide_in_order(books, policy, messages, now, waits)
    decisions = latest(await giving_way(stopwatch.in_time(deciding)))
    await lanes.move_on(connection, decisions, now, policy.wait_limit)
    decisions = [d for d in decisions if not isinstance(d.verdict, OtherCustomer)]
    await update_invoices(connection, invoices_before, decisions)
    sequences = await counters.event_sequences(connection, sum(len(d.events) for d in decisions))

    numbers = await counters.reserve(connection, decisions, policy, alone=batch.alone)
    stamps = numbers.stamps
    writing = asyncio.create_task(
        write_books(connection, invoices_before, notes_before, decisions, stamps)
    )
    events: list[outbox.Event] = []
    try:
        # Rendered while the database writes the books.
        batch.results = await giving_way(_rendered(decisions, stamps, sequences, events))
    finally:
        batch.refunds_due = await writing
    told = await outbox.write_events(connection, events, stamps.at)
    answered = await outbox.write_results(connection, batch.results, stamps.at)
    marked = {row["position"] for row in batch.rows + batch.waiting if row["is_erased"]}
    await erasure.after_batch(connection, decisions, marked)
    await obligations.owe(connection, issuer.owed(decisions))
    if records := e_invoice_checks.to_check(decisions):
        checks = await e_invoice_checks.check(connection, policy, records, stamps)
        await missing_e_invoices.record(connection, checks)
    await numbers.take(connection)
    # Only now, so that notes are announced in the order of their numbers.
    await outbox.queue(connection, told, answered)


def _rendered(
    decisions: list[Decision], stamps: Stamps, sequences: list[int], events: list[outbox.Event]
) -> Iterator[outbox.Result]:
    """Each decision's result. Its events are added to `events`."""
    unused = iter(sequences)
    for decision in decisions:
        arrival, views = decision.message.arrival, []
        if decision.events:
            views = event_views(decision, stamps, list(islice(unused, len(decision.events))))
            bodies = jsontext.dumps_sharing(views, "data")
            for event, view, body in zip(decision.events, views, bodies, strict=True):
                about = event.customer_id, event.note.id if event.note else None, arrival.position
                events.append(outbox.Event(view["sequence"], event.id, event.type, *about, body))
        result = result_view(decision, stamps, views)
        yield outbox.Result(arrival.position, arrival.customer_id, result)


async def _park(connection: Connection, row: Any, error: Exception) -> None:
    async with connection.transaction():
        await lock(connection, Lock.LANE, row["lane"])
        parked = await dead_letters.park(connection, row, jsontext.storable(describe(error)))
    if parked:
        log.error(
            "message parked",
            message_id=row["message_id"],
            source=row["source"],
            position=row["position"],
            customer_id=row["customer_id"],
            exc_info=error,
        )


def _log_results(results: list[outbox.Result]) -> None:
    log_each(
        {
            "message_id": result["id"],
            "source": result["source"],
            "type": result["type"],
            "code": result["code"],
            "customer_id": customer_id or None,
            "credit_note_id": result["credit_note_id"],
            "event": f"message {result['status']}",
        }
        for _, customer_id, result in results
    )
