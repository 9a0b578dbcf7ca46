"""`--dry-run`: deciding messages in order, each after the last, against one snapshot."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Literal, NamedTuple

import structlog
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.books.loading import load_books
from creditnotes.adapters.postgres.database import Connection, clock, own_connection
from creditnotes.adapters.postgres.queue import sent_rows
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.queue.routing import UNKNOWN_CUSTOMER
from creditnotes.adapters.postgres.reads import approval_queue, reports, summaries
from creditnotes.domain.books.approvals import Request
from creditnotes.domain.books.notes import Note
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.books.unit_of_work import Arrival, Books
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.csv_credits import Attempt, CreditRow, Numbered, Plan, Sheet
from creditnotes.domain.engine.decide import Decision, Message, decide
from creditnotes.domain.engine.effect import effect_of
from creditnotes.domain.engine.giving import file_must_wait
from creditnotes.domain.engine.memory_queue import MemoryQueue
from creditnotes.domain.engine.numbering import Stamps
from creditnotes.domain.engine.read_set import ReadSet
from creditnotes.domain.engine.results_and_events import bare_result, result_view
from creditnotes.domain.messages import CreateNote, keys
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.envelope import Envelope
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values.refusals import OtherCustomer, Refused, internal_error
from creditnotes.workers.issuing.e_invoice_checks import Forecast
from creditnotes.workers.services import Services

from .csv_rows import (
    ROWS_AT_ONCE,
    SentSheet,
    answer_of,
    by_invoice_id,
    invoices_with_signs,
    row_messages,
    slices,
    survey,
)
from .summary import SheetReport, Total, Totals, sheet_report

log = structlog.get_logger()
# Past any real position, so that what is rehearsed comes after all that is stored.
_FIRST_POSITION = 2**62
_DONE = bare_result(Envelope(), None, None)
_NO_EFFECT = effect_of(())


class MissingEInvoice(shapes.EInvoiceCheck):
    origin: str | None


class DryRunReport(TypedDict):
    dry_run: Literal[True]
    results: list[shapes.Result]
    totals: list[Total]
    sheets: list[SheetReport]
    missing_e_invoices: list[MissingEInvoice]


class RehearsedRow(NamedTuple):
    # With the id of its invoice, if it gave the number.
    row: CreditRow
    result: shapes.Result
    is_repeat: bool
    # Set if it waits for approval, would wait, or was turned down.
    request: Request | None
    notes: list[summaries.NoteAmounts]
    # What to send as its `expect`, for it to do this or nothing. None if it is decided later.
    effect: str | None


async def rehearse(
    services: Services,
    inputs: Iterable[Incoming | Sheet],
    batch: str,
    sender: Sender,
    *,
    brief: bool = False,
) -> DryRunReport:
    """What sending these would do. With `brief`, a result that is done says only that."""
    items = list(inputs)
    async with _rehearsing(services, items, sender, brief=brief) as rehearsal:
        messages: list[Incoming] = []
        for item in items:
            if isinstance(item, Sheet):
                await rehearsal.add_messages(messages)
                await rehearsal.add_sheet(item, batch)
                messages = []
            else:
                messages.append(item)
        await rehearsal.add_messages(messages)
        return await rehearsal.report()


async def rehearse_rows(
    services: Services, sheet: Sheet, batch: str, sender: Sender
) -> tuple[SheetReport, list[RehearsedRow]]:
    async with _rehearsing(services, [sheet], sender, brief=False) as rehearsal:
        await rehearsal.add_sheet(sheet, batch)
        report, (sent,) = await rehearsal.report(), rehearsal.sheets
        held = await rehearsal.held_rows(sent)
    rows = []
    for index, (entry, result) in enumerate(zip(rehearsal.sent, report["results"], strict=True)):
        position = entry if isinstance(entry, int) else 0
        is_repeat, request = sent.is_repeat(index), held.get(index)
        is_final = is_repeat or not (request or result["status"] == "waiting")
        effect = rehearsal.effects.get(position, _NO_EFFECT) if is_final else None
        row, notes = sent.plan.sheet.rows[index], rehearsal.amounts.get(position, [])
        rows.append(RehearsedRow(row, result, is_repeat, request, notes, effect))
    return report["sheets"][0], rows


async def id_if_it_must_wait(services: Services, plan: Plan, sender: Sender) -> str | None:
    """The id under which a file is to be approved, or None if its rows need no approval."""
    file_id = approval_queue.FILE_PREFIX + plan.digest_for(sender.caller)
    async with _rehearsing(services, [plan.sheet], sender, brief=True) as rehearsal:
        # The rest of a file that was cut short joins the rows that wait.
        if await approval_queue.waiting_rows(rehearsal.connection, file_id):
            return file_id
        await rehearsal.add_sheet(plan.sheet, plan.batch)
    return file_id if file_must_wait(services.policy, rehearsal.requests.values()) else None


@asynccontextmanager
async def _rehearsing(
    services: Services, items: list[Incoming | Sheet], sender: Sender, *, brief: bool
) -> AsyncIterator["_Rehearsal"]:
    async with (
        own_connection(services.installation.database_url, long_running=True) as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        yield _Rehearsal(connection, services.policy, await clock(connection), items, sender, brief)


class _Rehearsal:
    def __init__(
        self,
        connection: Connection,
        policy: Policy,
        now: datetime,
        items: list[Incoming | Sheet],
        sender: Sender,
        brief: bool,
    ) -> None:
        self.connection, self.policy, self.now = connection, policy, now
        self.brief = brief
        self.sender = sender
        self.books = Books()
        self.sent: list[int | shapes.Result] = []
        self.sheets: list[SentSheet] = []
        self.results: dict[int, shapes.Result] = {}
        self.amounts: dict[int, list[summaries.NoteAmounts]] = {}
        self.effects: dict[int, str] = {}
        self.keys: dict[object, tuple[int, str | None]] = {}
        self.attempts: dict[str | None, list[Attempt]] = defaultdict(list)
        self.queue = MemoryQueue()
        self.requests: dict[int, Request] = {}
        self.forecast = Forecast(policy, self.books, now)
        self.missing: dict[tuple[str, str], MissingEInvoice] = {}
        # Rows touch only the invoice that they name, so with sheets alone the rest can be let go.
        self.only_sheets = all(isinstance(x, Sheet) and not x.by_number for x in items)
        self.rows_left = Counter(
            row.invoice_id for item in items if isinstance(item, Sheet) for row in item.rows
        )

    async def add_messages(self, messages: Sequence[Incoming]) -> None:
        for part in slices(messages, ROWS_AT_ONCE):
            self.sent += await self._decide([ValidatedMessage.of(x, self.sender) for x in part])

    async def add_sheet(self, sheet: Sheet, batch: str) -> None:
        rehearsed = [
            Numbered(x.id, x.number, x.entity, x.customer_id)
            for x in self.books.invoices.values()
            if x.number
        ]
        sheet = await by_invoice_id(self.connection, sheet, rehearsed)
        plan = Plan(sheet, batch, self.policy)
        sent = SentSheet(plan, len(self.sent))
        self.sheets.append(sent)
        known = {x.customer_id for x in self.books.invoices.values()}
        known |= {x.customer_id for x in self.books.notes.values()}
        await survey(self.connection, sent, known)
        for identity in plan.identities.values():
            for old in self.attempts.get(identity.target, ()):
                if old.identity.amount == identity.amount and not old.refused:
                    plan.meet(old.sheet, in_same_words=old.identity.wording == identity.wording)
        for indexes in slices(range(len(sheet.rows)), ROWS_AT_ONCE):
            positions = await self._decide_rows(plan, plan.unanswered(indexes))
            self.sent += [positions.get(index) or answer_of(plan, index) for index in indexes]
            if self.only_sheets:
                self.rows_left.subtract(sheet.rows[index].invoice_id for index in indexes)
                requests = self.books.requests
                self.books = Books(x for x in self.books.invoices.values() if self.rows_left[x.id])
                self.books.requests = requests
                self.forecast.books = self.books
        sent.warn_of_lookalikes()

    async def report(self) -> DryRunReport:
        stored = [x for x in self.sent if isinstance(x, int) and x not in self.results]
        for positions in slices(stored, ROWS_AT_ONCE):
            found = await reports.results_at(self.connection, positions)
            self.results |= {at: self._kept(result) for at, (_, result) in found.items()}
        results = [self.results[x] if isinstance(x, int) else x for x in self.sent]
        sheets = []
        for sent in self.sheets:
            totals, problems = Totals(), {}
            held = await self.held_rows(sent)
            for index in range(len(sent.plan.sheet.rows)):
                entry, result = self.sent[sent.offset + index], results[sent.offset + index]
                if result is not _DONE:
                    results[sent.offset + index] = sent.row_result(index, result)
                if result["status"] != "done":
                    problems[index] = result
                elif index in held:
                    self.amounts.pop(held[index].position, None)
                elif isinstance(entry, int) and not sent.is_repeat(index):
                    totals.add(self.amounts.get(entry, ()))
            sheets.append(sheet_report(sent, totals, problems, held))
        totals = Totals()
        totals.add(note for notes in self.amounts.values() for note in notes)
        return {
            "dry_run": True,
            "results": results,
            "totals": totals.views(),
            "sheets": sheets,
            "missing_e_invoices": list(self.missing.values()),
        }

    async def held_rows(self, sent: SentSheet) -> dict[int, Request]:
        """By index, the rows that wait for approval already, or that would."""
        if not self.policy.has_approvals:
            return {}
        entries = self.sent[sent.offset : sent.offset + len(sent.plan.sheet.rows)]
        positions = {index: x for index, x in enumerate(entries) if isinstance(x, int)}
        held = await approval_queue.not_carried_out(self.connection, list(positions.values()))
        new = {x: self.requests[x] for x in positions.values() if x in self.requests}
        if held or file_must_wait(self.policy, new.values()):
            held |= new
        return {index: held[x] for index, x in positions.items() if x in held}

    async def _decide_rows(self, plan: Plan, indexes: list[int]) -> dict[int, int]:
        identities = [plan.identities[index] for index in indexes]
        names = {name for x in identities for name in (x.target, x.row_id) if name}
        rehearsed = {x.position: x for name in names for x in self.attempts.get(name, ())}
        earlier = await sent_rows.attempts(self.connection, plan.batch, identities)
        sends = plan.to_send(indexes, [*earlier, *rehearsed.values()])
        signed = invoices_with_signs(plan, sends)
        currencies = await sent_rows.currencies_of(self.connection, signed)
        currencies |= {
            x: self.books.invoices[x].currency for x in signed & self.books.invoices.keys()
        }
        positions = await self._decide(row_messages(plan, sends, currencies, self.sender))
        for index, position in zip(sends, positions, strict=True):
            refused = self.results.get(position, _DONE)["status"] == "rejected"
            attempt = plan.attempt(index, position, refused=refused)
            for name in filter(None, (attempt.identity.target, attempt.identity.row_id)):
                self.attempts[name].append(attempt)
        return dict(zip(sends, positions, strict=True))

    async def _decide(self, messages: Sequence[ValidatedMessage]) -> list[int]:
        """The position that answers each. One that was sent before keeps its first result."""
        sought = [x.key for x in messages] + [x.earlier.key for x in messages if x.earlier]
        self.keys |= await summaries.first_sendings(self.connection, sought)
        messages = [message.as_first_sent(self.keys) for message in messages]
        positions, new = [], []
        for checked in messages:
            envelope, position = checked.envelope, _FIRST_POSITION + len(self.results)
            mine = (position, envelope.fingerprint)
            first = mine if envelope.preview else self.keys.setdefault(checked.key, mine)
            if first[0] != position and first[1] == envelope.fingerprint:
                positions.append(first[0])
                continue
            if first != mine:
                detail = "a message with this source and id was already sent with other data"
                envelope = checked.refused(Refused("idempotency_conflict", detail)).envelope
            route = keys.route(envelope.data) if envelope.data else UNKNOWN_CUSTOMER
            customer_id = route if isinstance(route, str) else UNKNOWN_CUSTOMER
            arrival = Arrival.of(self.sender, position, str(checked.key), customer_id, self.now)
            self.results[position] = bare_result(envelope, checked.origin, None)
            positions.append(position)
            new.append(Message(arrival, envelope, checked.origin))
        await self._load(new)
        for message in new:
            self.queue.put(message)
        await self._work_off()
        return positions

    async def _work_off(self) -> None:
        while message := self.queue.pop():
            decision = self._decide_one(message)
            if self.queue.move_on(self.books, decision):
                self._keep(decision)
                await self._check_e_invoices(decision)
            elif not isinstance(message.envelope.data, CreateNote):
                # What it can touch depends on its customer, who is known only now.
                assert isinstance(decision.verdict, OtherCustomer)
                await self._load([message], decision.verdict.customer_id)

    def _decide_one(self, message: Message) -> Decision:
        try:
            decision = decide(self.books, self.policy, message, self.now)
        except Exception as error:
            log.exception("dry run failed", message_id=message.envelope.id)
            return Decision(message, internal_error(error))
        if isinstance(decision.verdict, OtherCustomer) and message.arrival.customer_id:
            refusal = Refused("customer_mismatch", "it names two customers' records")
            return Decision(message, refusal)
        return decision

    def _keep(self, decision: Decision) -> None:
        position = decision.message.arrival.position
        self.results[position] = self._kept(result_view(decision, Stamps(self.now)))
        if not decision.message.envelope.preview:
            issued = [x.note for x in decision.events if x.type == "credit_note.issued" and x.note]
            self.amounts[position] = list(map(_amounts, issued))
            if not self.brief:
                self.effects[position] = effect_of(decision.notes, decision.requests)
            if decision.requests:
                self.requests[position] = decision.requests[0]

    async def _check_e_invoices(self, decision: Decision) -> None:
        """What is left at the end counts, as a later message may supply what a note lacks."""
        if decision.message.envelope.preview:
            return
        for note in decision.notes:
            if not note.is_issued:
                self.missing.pop(("note", note.id), None)
        if records := self.forecast.follow(decision):
            for check in await self.forecast.check(self.connection, records):
                key = check["kind"], check["id"]
                if check["missing"]:
                    self.missing[key] = {**check, "origin": decision.message.origin}
                else:
                    self.missing.pop(key, None)

    def _kept(self, result: shapes.Result) -> shapes.Result:
        return _DONE if self.brief and result["status"] == "done" else result | {"invoice": None}

    async def _load(self, messages: Sequence[Message], owner: str = "") -> None:
        read_set = ReadSet()
        for message in messages:
            if message.envelope.data:
                read_set.add(
                    message.envelope.data, owner or message.arrival.customer_id, self.policy
                )
        stored, books = await load_books(self.connection, read_set), self.books
        books.add(
            (x for x in stored.invoices.values() if x.id not in books.invoices),
            (x for x in stored.notes.values() if x.id not in books.notes),
        )
        known = books.requests.by_id
        books.requests.add([x for x in stored.requests.by_id.values() if x.id not in known])
        books.customers = stored.customers | books.customers
        books.customers_with_waits |= stored.customers_with_waits
        for book, buyer in stored.last_billed.items():
            books.add_billed(*book, buyer)
        books.connected |= stored.connected
        books.written_credit |= stored.written_credit
        books.last_sent_at |= stored.last_sent_at
        books.numbers_taken |= stored.numbers_taken
        books.provider_refund_ids_taken |= stored.provider_refund_ids_taken


def _amounts(note: Note) -> summaries.NoteAmounts:
    sign, tax = -note.sign, note.total - note.subtotal
    return summaries.NoteAmounts(note.currency, 1, sign * note.total, sign * tax, note.refund)
