"""Sending messages from the command line, seeing them through, and gathering the report."""

import asyncio
import getpass
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import groupby
from typing import NotRequired, cast

from typing_extensions import TypedDict

from creditnotes.adapters.postgres.database import Connection, snapshot, transaction
from creditnotes.adapters.postgres.queue import lanes
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.providers import sandbox
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.csv_credits import Plan, Sheet
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.workers.bulk.csv_rows import ROWS_AT_ONCE, SentSheet, by_invoice_id, send_rows
from creditnotes.workers.bulk.dry_run import id_if_it_must_wait
from creditnotes.workers.bulk.summary import (
    BooksReport,
    BriefBooks,
    SheetReport,
    Summary,
    books_in_brief,
    results_of,
    summarize,
)
from creditnotes.workers.issuing.intake import in_chunks
from creditnotes.workers.issuing.preview import preview
from creditnotes.workers.services import Services

_DUE_WITHIN = timedelta(seconds=10)
_FIRST_POLL_SECONDS = 0.004
_LONGEST_POLL_SECONDS = 0.1
_PROGRESS_SECONDS = 0.5
_EVERY_STATUS = ("done", "waiting", "rejected")


class Results(TypedDict):
    results: list[shapes.Result]
    sheets: NotRequired[list[SheetReport]]


class RunReport(Results, BooksReport):
    events: list[shapes.Event]
    sandbox: list[sandbox.Payout]


def command_line_sender() -> Sender:
    """Whoever runs a command holds the database's credentials, so nothing is kept from them."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return Sender(
        "cli",
        user,
        "database",
        may_operate=True,
        speaks_for_providers=True,
        by_operator=True,
        may_approve=True,
    )


@dataclass
class Run:
    """`on_progress` is told how many messages have been sent, and how many of them decided."""

    services: Services
    on_progress: Callable[[int, int], None] | None = None
    # Told how many new messages have been stored so far.
    on_stored: Callable[[int], None] = lambda _: None
    # For each message: its position in the inbox, or the result of one that was not stored.
    sent: list[int | shapes.Result] = field(default_factory=list)
    stored: int = 0
    repeats: int = 0
    # Whether workers are known to be running, so that waiting for them will end.
    can_wait: bool = True
    batch: str = ""
    sheets: list[SentSheet] = field(default_factory=list)
    _first: int | None = None
    _last: int = 0
    _progress_due: float = 0

    async def send(self, inputs: Iterable[Incoming | Sheet], *, step: bool = False) -> None:
        for is_sheet, items in groupby(inputs, lambda item: isinstance(item, Sheet)):
            if is_sheet:
                for sheet in cast(Iterable[Sheet], items):
                    await self._send_sheet(sheet, step)
            else:
                await self._send_messages(cast(Iterable[Incoming], items), step)

    async def _send_messages(self, messages: Iterable[Incoming], step: bool) -> None:
        sender = command_line_sender()
        checked = (ValidatedMessage.of(incoming, sender) for incoming in messages)
        for chunk in in_chunks(checked, 1) if step else in_chunks(checked):
            if chunk[0].envelope.preview:
                await self.settle()
                self.sent.append(
                    await preview(self.services.pool, self.services.policy, chunk[0], sender)
                )
                continue
            stored = await self.services.intake.accept(chunk, sender)
            await self._follow(stored.positions, len(chunk) - stored.repeats, step)

    async def _send_sheet(self, sheet: Sheet, step: bool) -> None:
        # Its rows are judged by what became of earlier ones, and by their invoices' currencies.
        await self.settle()
        async with self.services.pool.acquire() as connection:
            sheet = await by_invoice_id(connection, sheet)
        sent = SentSheet(Plan(sheet, self.batch, self.services.policy), len(self.sent))
        self.sheets.append(sent)
        size = 1 if step else ROWS_AT_ONCE
        sender = command_line_sender()
        if self.services.policy.has_approvals:
            file_id = await id_if_it_must_wait(self.services, sent.plan, sender)
            sender = replace(sender, file_id=file_id)
        async for answers, new in send_rows(self.services.intake, sent, sender, size):
            await self._follow(answers, new, step)

    async def _follow(self, answers: Sequence[int | shapes.Result], new: int, step: bool) -> None:
        self.sent += answers
        if positions := [entry for entry in answers if isinstance(entry, int)]:
            self.stored += new
            self.repeats += len(positions) - new
            self._first = min(self._first or positions[0], *positions)
            self._last = max(self._last, *positions)
            self.on_stored(self.stored)
        await (self.settle() if step else self._show_progress())

    async def settle(self) -> None:
        """Wait until nothing that was sent, refunds included, is due within ten seconds."""
        pause = _FIRST_POLL_SECONDS
        while self.can_wait and self._last:
            await asyncio.sleep(pause)
            pause = min(pause * 1.3, _LONGEST_POLL_SECONDS)
            await self._show_progress()
            async with self.services.pool.acquire() as connection:
                if not await reports.anything_due(connection, self._last, _DUE_WITHIN):
                    return

    async def finish(self) -> None:
        await self.settle()
        # A wake that was missed in a race between lanes is not left to the sweeper's next look.
        async with transaction(self.services.pool) as connection:
            woken = await lanes.look_again_now(connection, self._first or 0, self._last)
        if woken:
            await self.services.waker.wake(messages=True)
            await self.settle()
        if self.can_wait and self.services.outbox.errands:
            # A pay-out may be waiting for a write.
            await self.services.outbox.settle()
            await self.settle()
        while await self.services.publisher.publish_batch():
            pass
        if self.can_wait:
            await self.services.endpoints.settle()
            await self.services.outbox.settle()

    async def report(self) -> RunReport:
        async with snapshot(self.services.pool) as connection:
            positions = [entry for entry in self.sent if isinstance(entry, int)]
            found = await reports.results_at(connection, positions)
            customers = sorted({customer for customer, _ in found.values()} - {""})
            references = await reports.sandbox_references_of(connection, customers)
            results = [found[x][1] if isinstance(x, int) else x for x in self.sent]
            return {
                **await self._with_sheets(connection, results),
                "invoices": await reports.invoices_of(connection, customers),
                "credit_notes": await reports.notes_of(connection, customers),
                "balances": await reports.balances_of(connection, customers),
                "events": await reports.events_of(connection, customers, positions),
                "sandbox": await sandbox.paid(connection, references),
            }

    async def results(self) -> Results:
        async with snapshot(self.services.pool) as connection:
            return await self._with_sheets(connection, await results_of(connection, self.sent))

    async def summary(self) -> Summary:
        """Without waiting, only refusals are news."""
        shown = _EVERY_STATUS if self.can_wait else ("rejected",)
        async with snapshot(self.services.pool) as connection:
            return await summarize(connection, self.sent, self.sheets, shown)

    async def books(self, customer_ids: Sequence[str]) -> BriefBooks:
        async with snapshot(self.services.pool) as connection:
            return await books_in_brief(connection, customer_ids)

    async def _with_sheets(self, connection: Connection, results: list[shapes.Result]) -> Results:
        if not self.sheets:
            return {"results": results}
        for sheet in self.sheets:
            for index in range(len(sheet.plan.sheet.rows)):
                place = sheet.offset + index
                results[place] = sheet.row_result(index, results[place])
        summary = await summarize(connection, self.sent, self.sheets, ())
        return {"results": results, "sheets": summary.sheets}

    async def _show_progress(self) -> None:
        # Counting a long queue is work that issuing could use.
        if self.on_progress and time.monotonic() >= self._progress_due:
            self._progress_due = time.monotonic() + _PROGRESS_SECONDS
            async with self.services.pool.acquire() as connection:
                queued = await reports.count_queued(connection, self._first or 0, self._last)
            self.on_progress(len(self.sent), max(0, len(self.sent) - queued))
