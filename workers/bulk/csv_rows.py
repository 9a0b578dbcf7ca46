"""Sending a sheet's rows, each at most once however often and by whomever the file is sent."""

import codecs
import unicodedata
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from creditnotes.adapters.postgres.database import Connection, transaction
from creditnotes.adapters.postgres.queue import sent_rows
from creditnotes.adapters.postgres.queue.inbox import Stored, ValidatedMessage
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.csv_credits import (
    MESSAGE_TYPE,
    Attempt,
    Numbered,
    Plan,
    Send,
    Sheet,
    with_invoice_ids,
)
from creditnotes.domain.engine.results_and_events import bare_result
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.envelope import Envelope
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.issuing.intake import Intake

T = TypeVar("T")
ROWS_AT_ONCE = 500
_LOOKED_UP_AT_ONCE = 5000
_EXAMPLES = 10
_LONGEST_BATCH_NAME = 100


class RowResult(shapes.Result):
    repeat: bool


@dataclass
class SentSheet:
    plan: Plan
    # Where its first row stands among all that the command has sent.
    offset: int
    remarks: list[str] = field(default_factory=list)
    # By index, the `expect` of each row that was shown to a person first.
    effects: Mapping[int, str] = field(default_factory=dict)

    def is_repeat(self, index: int) -> bool:
        return isinstance(self.plan.answers.get(index), Attempt)

    def row_result(self, index: int, result: shapes.Result) -> RowResult:
        """A repeat's result is that of its first sending, when the row may have stood elsewhere."""
        return {
            **result,
            "origin": self.plan.sheet.rows[index].origin,
            "repeat": self.is_repeat(index),
        }

    def warn(self, indexes: Collection[int], what: str) -> None:
        if indexes:
            rows = self.plan.sheet.rows
            places = (rows[x].origin.rpartition(", ")[2] for x in sorted(indexes)[:_EXAMPLES])
            more = ", ..." if len(indexes) > _EXAMPLES else ""
            self.remarks.append(f"{len(indexes):,} row(s) {what} ({', '.join(places)}{more}).")

    def warn_of_lookalikes(self) -> None:
        plan = self.plan
        repeats = {n: x for n, x in plan.answers.items() if isinstance(x, Attempt)}
        by_file = defaultdict(list)
        for index, attempt in repeats.items():
            by_file[attempt.file_name].append(index)
        by_file.pop(plan.sheet.name, None)
        for name, indexes in sorted(by_file.items()):
            self.warn(indexes, f"were sent before in {name}")
        reworded = [
            n for n, x in repeats.items() if x.identity.wording != plan.identities[n].wording
        ]
        self.warn(reworded, "were sent before with another reason, outcome or text, which stands")
        self.warn(plan.further, "add to a credit that another file gave that invoice or customer")
        alike = [n for n, x in plan.identities.items() if plan.credits[x.credit] > 1]
        self.warn(alike, "have the invoice or customer, and the amount, of another row")


def batch_named(given: str) -> str:
    """Case and spacing are dropped, as a name typed another way would credit everyone again."""
    name = "".join(unicodedata.normalize("NFKC", given).casefold().split())
    if not 0 < len(name) <= _LONGEST_BATCH_NAME or not name.isprintable():
        raise ValueError(f"give a name of 1 to {_LONGEST_BATCH_NAME} printable characters")
    return name


def encoding_named(given: str) -> str:
    try:
        b"a".decode(name := codecs.lookup(given).name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"{given!r} is not one such as cp1252") from None
    return name


def slices(items: Collection[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    while part := list(islice(rest, size)):
        yield part


async def by_invoice_id(
    connection: Connection, sheet: Sheet, also: Sequence[Numbered] = ()
) -> Sheet:
    """`also` are invoices that are not stored, as in a dry run."""
    if not sheet.by_number:
        return sheet
    found = list(also)
    for numbers in slices({x.invoice_id for x in sheet.rows if x.invoice_id}, _LOOKED_UP_AT_ONCE):
        found += await sent_rows.numbered(connection, numbers)
    return with_invoice_ids(sheet, found)


async def survey(
    connection: Connection, sent: SentSheet, known_customers: Collection[str] = ()
) -> None:
    """Find the sheet's earlier versions, and the invoices and customers that the books lack."""
    plan, rows = sent.plan, sent.plan.sheet.rows
    for identities in slices(set(plan.identities.values()), _LOOKED_UP_AT_ONCE):
        for sheet, is_same in (
            await sent_rows.sheets_with(connection, plan.batch, identities)
        ).items():
            plan.meet(sheet, in_same_words=is_same)
    invoices = {n: x for n in plan.identities if (x := rows[n].invoice_id) and x.isdigit()}
    customers = {
        n: x
        for n in plan.identities
        if not rows[n].invoice_id and (x := rows[n].customer_id) and x not in known_customers
    }
    strangers = []
    for column, named in (("invoice_id", invoices), ("customer_id", customers)):
        unknown: dict[str, str | None] = {}
        for ids in slices(set(named.values()), _LOOKED_UP_AT_ONCE):
            unknown |= await sent_rows.unknown(connection, column, ids)
        for index, name in named.items():
            if meant := unknown.get(name):
                plan.with_zeros[index] = meant
            elif name in unknown and index in customers:
                strangers.append(index)
    sent.warn(strangers, "name a customer who had no invoice or note here")


async def send_rows(
    intake: Intake, sent: SentSheet, sender: Sender, size: int
) -> AsyncIterator[tuple[list[int | shapes.Result], int]]:
    """For each run of rows: the position or refusal that answers each, and how many are new."""
    plan = sent.plan
    async with intake.pool.acquire() as connection:
        await survey(connection, sent)
    for indexes in slices(range(len(plan.sheet.rows)), size):
        # One commit holds the messages and the record of them, so a crash cannot part the two.
        async with transaction(intake.pool) as connection:
            await sent_rows.take_turn(connection)
            wanted = plan.unanswered(indexes)
            identities = [plan.identities[index] for index in wanted]
            sends = plan.to_send(
                wanted, await sent_rows.attempts(connection, plan.batch, identities)
            )
            currencies = await sent_rows.currencies_of(connection, invoices_with_signs(plan, sends))
            stored, positions = Stored(), {}
            if messages := row_messages(plan, sends, currencies, sender, sent.effects):
                stored = await intake.store(connection, messages, sender)
                positions = dict(zip(sends, stored.positions, strict=True))
                attempts = [plan.attempt(index, position) for index, position in positions.items()]
                await sent_rows.record(connection, plan.batch, attempts)
        await intake.wake_for(stored)
        yield [positions.get(index) or answer_of(plan, index) for index in indexes], len(sends)
    sent.warn_of_lookalikes()


def invoices_with_signs(plan: Plan, indexes: Collection[int]) -> set[str]:
    """Those whose own currency must say what a sign such as "$" stands for."""
    rows = (plan.sheet.rows[index] for index in indexes)
    return {row.invoice_id for row in rows if row.invoice_id and len(row.currencies) > 1}


def row_messages(
    plan: Plan,
    sends: Mapping[int, Send],
    currencies: Mapping[str, str],
    sender: Sender,
    effects: Mapping[int, str] | None = None,
) -> Sequence[ValidatedMessage]:
    messages = []
    for index, (source, message_id) in sends.items():
        row = plan.sheet.rows[index]
        data = row.data(currencies.get(row.invoice_id or ""))
        event = {"id": message_id, "source": source, "type": MESSAGE_TYPE, "data": data}
        if effects and index in effects:
            event["expect"] = effects[index]
        messages.append(
            ValidatedMessage.of(Incoming(jsontext.dumps(event).encode(), row.origin), sender)
        )
    return messages


def answer_of(plan: Plan, index: int) -> int | shapes.Result:
    """For a row that is not sent now: the position of its earlier sending, or its refusal."""
    answer, row = plan.answers[index], plan.sheet.rows[index]
    if isinstance(answer, Refused):
        return bare_result(Envelope(row.id, "csv", MESSAGE_TYPE), row.origin, answer)
    return answer.position
