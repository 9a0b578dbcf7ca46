"""Sending messages from the command line, seeing them through, and gathering the report."""

import asyncio
import getpass
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from ..adapters.postgres import lanes, reports
from ..adapters.postgres.database import snapshot, transaction
from ..adapters.postgres.inbox import Checked
from ..adapters.providers import sandbox
from ..domain.admission import Sender
from ..domain.incoming import Incoming
from ..domain.views import View
from .intake import accept, in_chunks
from .preview import preview
from .publisher import publish_batch
from .services import Services

_DUE_WITHIN = timedelta(seconds=10)
_FIRST_POLL_SECONDS = 0.004
_LONGEST_POLL_SECONDS = 0.25


def command_line_sender() -> Sender:
    """Whoever runs a command holds the database's credentials, so nothing is kept from them."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return Sender("cli", user, "database", may_operate=True, speaks_for_providers=True)


@dataclass
class Run:
    """`on_progress` is told how many messages have been sent, and how many of them decided."""

    services: Services
    on_progress: Callable[[int, int], None] | None = None
    # For each message: its position in the inbox, or the result of its preview.
    sent: list[int | View] = field(default_factory=list)
    stored: int = 0
    repeats: int = 0
    # Whether workers are known to be running, so that waiting for them will end.
    can_wait: bool = True
    _first: int | None = None
    _last: int = 0

    async def send(self, messages: Iterable[Incoming], *, step: bool = False) -> None:
        sender = command_line_sender()
        checked = (Checked.of(incoming, sender) for incoming in messages)
        for chunk in in_chunks(checked, 1) if step else in_chunks(checked):
            if chunk[0].envelope.preview:
                await self.settle()
                self.sent.append(await preview(self.services, chunk[0], sender))
                continue
            stored = await accept(self.services, chunk, sender)
            self.sent += stored.positions
            self.stored += len(chunk) - stored.repeats
            self.repeats += stored.repeats
            self._first = min(self._first or stored.positions[0], *stored.positions)
            self._last = max(self._last, *stored.positions)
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
            await self.services.wake(lanes=woken)
            await self.settle()
        while await publish_batch(self.services):
            pass

    async def report(self, *, with_events: bool = True) -> dict[str, list[View]]:
        async with snapshot(self.services.pool) as connection:
            positions = [entry for entry in self.sent if isinstance(entry, int)]
            found = await reports.results_at(connection, positions)
            customers = sorted({customer for customer, _ in found.values()} - {""})
            references = await reports.sandbox_references_of(connection, customers)
            return {
                "results": [found[x][1] if isinstance(x, int) else x for x in self.sent],
                "invoices": await reports.invoices_of(connection, customers),
                "credit_notes": await reports.notes_of(connection, customers),
                "balances": await reports.balances_of(connection, customers),
                "events": await reports.events_of(connection, customers, positions)
                if with_events
                else [],
                "sandbox": await sandbox.paid(connection, references),
            }

    async def results(self) -> Sequence[View]:
        async with snapshot(self.services.pool) as connection:
            found = await reports.results_at(
                connection, [x for x in self.sent if isinstance(x, int)]
            )
        return [found[x][1] if isinstance(x, int) else x for x in self.sent]

    async def _show_progress(self) -> None:
        if self.on_progress:
            async with self.services.pool.acquire() as connection:
                queued = await reports.count_queued(connection, self._first or 0, self._last)
            self.on_progress(len(self.sent), max(0, len(self.sent) - queued))
