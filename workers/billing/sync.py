"""Loading a billing system's history, and comparing it with the books."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

from tenacity import RetryCallState
from typing_extensions import TypedDict

from creditnotes.adapters.billing import Page, Reading, Ref
from creditnotes.adapters.postgres.billing import copies, figures, objects, progress
from creditnotes.adapters.postgres.billing.figures import Shown
from creditnotes.adapters.postgres.database import Connection, clock, transaction
from creditnotes.adapters.postgres.queue.routing import owners
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.providers import Declined
from creditnotes.domain.messages import keys

from ..issuing.intake import Intake
from ..outbox.sender import Outbox
from ..refunds.provider_calls import error_text
from .accounts import BillingAccount
from .comparing import Difference, differences, shown_in
from .fetching import Fetcher
from .storing import as_messages, payment_key, store
from .write_back import early_notes, hand_over, outbox_account, owe_unwritten

T = TypeVar("T")
_TRIES = 8
_COMPARED_AT_ONCE = 500
_MOST_NAMED = 100
_POLL_SECONDS = 0.1


class UnreadObject(TypedDict):
    kind: str
    id: str
    cause: str


class UnwrittenNote(TypedDict):
    number: str
    cause: str


class SyncReport(TypedDict):
    account: str
    resumed: bool
    # By kind of object.
    read: dict[str, int]
    new_messages: int
    # Only in a dry run: the invoices and notes that the books lack.
    not_loaded: int
    difference_count: int
    differences: list[Difference]
    unread_count: int
    unread: list[UnreadObject]
    unwritten_count: int
    unwritten: list[UnwrittenNote]
    # Notes from before go-live whose credit has not been handed over.
    early_credit_count: int


class Sync:
    def __init__(
        self,
        intake: Intake,
        account: BillingAccount,
        on_progress: Callable[[str], None],
        on_stored: Callable[[int], None] = lambda _: None,
        outbox: Outbox | None = None,
        *,
        hands_over: bool = False,
    ) -> None:
        """`hands_over` also gives the billing system the credit from before go-live."""
        self._outbox, self._hands_over = outbox, hands_over
        self._intake, self._pool, self._account = intake, intake.pool, account
        self._on_progress, self._on_stored = on_progress, on_stored
        self._fetcher = Fetcher(intake, account)
        self._read = Counter[str]()
        self.report = SyncReport(
            account=account.name,
            resumed=False,
            read=self._read,
            new_messages=0,
            not_loaded=0,
            difference_count=0,
            differences=[],
            unread_count=0,
            unread=[],
            unwritten_count=0,
            unwritten=[],
            early_credit_count=0,
        )

    async def run(self, since: datetime | None) -> None:
        await self.load(since)
        await self.replay()
        if self._hands_over:
            await hand_over(self._pool, self._account)
        await self.send()
        await self.compare()

    async def load(self, since: datetime | None) -> None:
        """Each page is stored in one transaction with its place in the history."""
        name = self._account.name
        await self._account.go_live()
        async with self._pool.acquire() as connection:
            cursor = await progress.history_cursor(connection, name, since)
        if cursor is not None:
            try:
                await self._patiently(partial(self._account.connector.history, since, cursor))
            except Declined:
                # Such as a draft that has been deleted since. Starting again repeats nothing.
                cursor = None
        self.report["resumed"] = cursor is not None
        async with aclosing(self._pages(since, cursor)) as pages:
            async for readings, cursor in pages:
                keep = partial(
                    progress.keep_history_cursor, account=name, since=since, cursor=cursor
                )
                await self._store(await self._with_their_invoices(readings), also=keep)

    async def replay(self) -> None:
        """Read what is listed as unread, and whatever else is due."""
        await self._account.go_live()
        await self._settle()
        async with self._pool.acquire() as connection:
            await objects.replay(connection, self._account.name)
        await self._fetcher.queue_held_refunds()
        while await self._fetcher.fetch_due():
            self._on_progress("Fetching what is due")
        await self._settle()
        async with self._pool.acquire() as connection:
            unread = await objects.unread(connection, even_briefly=True)
        for listed in (x for x in unread if x.account == self._account.name):
            self._note_unread(Ref(listed.kind, listed.id), listed.error)

    async def send(self) -> None:
        """Write what is due, with the notes that were issued while nothing was written."""
        account, name = self._account, outbox_account(self._account)
        if not (self._outbox and account.connector.writes_back):
            return
        self._on_progress("Writing notes back")
        await owe_unwritten(self._pool, account)
        # A pay-out waits for a write, and a write for a refund.
        for _ in range(2):
            await self._outbox.settle([name])
            await self._settle()
        early = await early_notes(account)
        async with self._pool.acquire() as connection:
            left = await copies.unwritten(connection, name)
            self.report["early_credit_count"] = await copies.with_early_credit(connection, early)
        self.report["unwritten_count"] = len(left)
        self.report["unwritten"] = [{"number": x, "cause": y} for x, y in left[:_MOST_NAMED]]

    async def compare(self) -> None:
        """What differs is read and decided once more, as either side may have moved meanwhile."""
        async with self._pool.acquire() as connection:
            salt = (await clock(connection)).isoformat()
        async for differing in self._differing():
            for ref in dict.fromkeys(Ref(x.object_kind, x.object_id) for x in differing):
                await self._store([await self._fetch(ref)], salt)
        await self._settle()
        async for differing in self._differing():
            self._note_differences([x for found in differing.values() for x in found])
            async with self._pool.acquire() as connection:
                await figures.forget(connection, self._account.name, list(differing))

    async def rehearse(self, since: datetime | None) -> None:
        """Read and compare, and store nothing."""
        async with aclosing(self._pages(since, None)) as pages:
            async for readings, _ in pages:
                for reading in readings:
                    if reading.fault:
                        self._note_unread(reading.ref, reading.fault)
                async with self._pool.acquire() as connection:
                    differing = await differences(connection, self._account, shown_in(readings))
                found = [x for each in differing.values() for x in each]
                self.report["not_loaded"] += sum(x["ours"] is None for x in found)
                self._note_differences([x for x in found if x["ours"] is not None])

    async def _pages(
        self, since: datetime | None, cursor: str | None
    ) -> AsyncGenerator[Page, None]:
        """The next is asked for while this one is being stored."""

        def ask(cursor: str | None) -> asyncio.Task[Page]:
            history = partial(self._account.connector.history, since, cursor)
            return asyncio.create_task(self._patiently(history))

        coming = ask(cursor)
        try:
            while True:
                page = await coming
                if page.cursor:
                    coming = ask(page.cursor)
                self._read.update(reading.ref.kind for reading in page.readings)
                self._on_progress(f"Read {in_words(self._read)}")
                yield page
                if not page.cursor:
                    return
        finally:
            coming.cancel()

    async def _with_their_invoices(self, readings: Sequence[Reading]) -> list[Reading]:
        """A note brings an invoice that the books lack. Other payments' refunds are left out."""

        def needs(reading: Reading) -> list[str]:
            if not reading.invoice:
                return [key for fact in reading.facts if (key := payment_key(fact))]
            names = (fact.data.get("invoice_id") for fact in reading.facts)
            return [keys.invoice(name) for name in names if name]

        async with self._pool.acquire() as connection:
            known = await owners(connection, {key for x in readings for key in needs(x)})
        kept = [x for x in readings if all(key in known for key in needs(x))]
        lacking = (x.invoice for x in readings if not all(key in known for key in needs(x)))
        return kept + [await self._fetch(ref) for ref in dict.fromkeys(lacking) if ref]

    async def _fetch(self, ref: Ref) -> Reading:
        try:
            return await self._patiently(partial(self._account.connector.fetch, ref))
        except Declined as error:
            return Reading(ref, fault=error_text(error))

    async def _store(
        self,
        readings: Sequence[Reading],
        salt: str | None = None,
        also: Callable[[Connection], Awaitable[None]] | None = None,
    ) -> None:
        name = self._account.name
        messages = as_messages(self._account, (x for r in readings for x in r.facts), salt)
        async with transaction(self._pool) as connection:
            await figures.keep(connection, name, shown_in(readings))
            if faults := {(x.invoice or x.ref)[:2]: x.fault for x in readings if x.fault}:
                await objects.list_faults(connection, name, faults)
            if also:
                await also(connection)
            # Last, as it takes the inbox's lock.
            new = await store(self._intake, connection, messages)
        self.report["new_messages"] += new
        self._on_stored(self.report["new_messages"])
        await self._intake.waker.wake(messages=bool(new), events=bool(messages))

    async def _differing(self) -> AsyncIterator[dict[Shown, list[Difference]]]:
        """Figures that agree are done with."""
        name, after = self._account.name, None
        while True:
            self._on_progress("Comparing")
            async with self._pool.acquire() as connection:
                if not (shown := await figures.page(connection, name, after, _COMPARED_AT_ONCE)):
                    return
                differing = await differences(connection, self._account, shown)
                await figures.forget(connection, name, [x for x in shown if x not in differing])
            yield differing
            after = shown[-1]

    async def _settle(self) -> None:
        """Wait for all that is in the inbox, as an earlier run may have left some of it."""
        async with self._pool.acquire() as connection:
            last = await reports.last_position(connection)
        while True:
            async with self._pool.acquire() as connection:
                if not await reports.anything_due(connection, last, timedelta(0)):
                    return
            self._on_progress("Waiting for the messages to be decided")
            await asyncio.sleep(_POLL_SECONDS)

    async def _patiently(self, call: Callable[[], Awaitable[T]]) -> T:
        return await self._account.call_patiently(call, _TRIES, _pause)

    def _note_differences(self, found: list[Difference]) -> None:
        self.report["difference_count"] += len(found)
        self.report["differences"] += found[: _MOST_NAMED - len(self.report["differences"])]

    def _note_unread(self, ref: Ref, cause: str) -> None:
        self.report["unread_count"] += 1
        if len(self.report["unread"]) < _MOST_NAMED:
            self.report["unread"].append(UnreadObject(kind=ref.kind, id=ref.id, cause=cause))


def in_words(read: dict[str, int]) -> str:
    counts = (f"{count:,} {kind.replace('_', ' ')}(s)" for kind, count in read.items())
    return ", ".join(counts) or "nothing"


def _pause(state: RetryCallState) -> float:
    asked = getattr(state.outcome and state.outcome.exception(), "retry_after", None)
    return float(asked or min(30, 2**state.attempt_number / 4))
