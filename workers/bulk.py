"""Sending a sheet's rows, each at most once however often and by whomever the file is sent."""

from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

from ..adapters.postgres import bulk, inbox
from ..adapters.postgres.database import Connection, transaction
from ..adapters.postgres.inbox import Checked, Stored
from ..domain import jsontext
from ..domain.admission import Sender
from ..domain.bulk import MESSAGE_TYPE, Attempt, CreditRow, Plan, Send
from ..domain.envelope import Envelope
from ..domain.incoming import Incoming
from ..domain.refusals import Refused
from ..domain.replies import bare_result
from ..domain.views import View
from .services import Services

T = TypeVar("T")
ROWS_AT_ONCE = 500
_EXAMPLES = 3


@dataclass
class SentSheet:
    plan: Plan
    # Where its first row stands among all that the command has sent.
    offset: int
    remarks: list[str] = field(default_factory=list)

    def is_repeat(self, index: int) -> bool:
        return isinstance(self.plan.answers.get(index), Attempt)

    def row_result(self, index: int, result: View) -> View:
        """A repeat's result is that of its first sending, when the row may have stood elsewhere."""
        return result | {
            "origin": self.plan.sheet.rows[index].origin,
            "repeat": self.is_repeat(index),
        }

    def warn(self, indexes: Collection[int], what: str) -> None:
        if indexes:
            rows = self.plan.sheet.rows
            places = (rows[x].origin.rpartition(", ")[2] for x in sorted(indexes)[:_EXAMPLES])
            more = ", ..." if len(indexes) > _EXAMPLES else ""
            self.remarks.append(f"{len(indexes):,} row(s) {what} ({', '.join(places)}{more}).")

    def warn_of_strangers(self, customer_ids: Collection[str]) -> None:
        rows = self.plan.sheet.rows
        self.warn(
            [n for n in self.plan.identities if _standalone_customer(rows[n]) in customer_ids],
            "name a customer who had no invoice or note here",
        )

    def warn_of_lookalikes(self) -> None:
        plan = self.plan
        reworded = [
            index
            for index, answer in plan.answers.items()
            if isinstance(answer, Attempt)
            and answer.identity.wording != plan.identities[index].wording
        ]
        self.warn(reworded, "were sent before with another reason, outcome or text, which stands")
        self.warn(plan.further, "add to a credit that another file gave that invoice or customer")
        alike = [n for n, x in plan.identities.items() if plan.credits[x.credit] > 1]
        self.warn(alike, "have the invoice or customer, and the amount, of another row")


def slices(items: Collection[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    while part := list(islice(rest, size)):
        yield part


async def survey(connection: Connection, plan: Plan) -> set[str]:
    """Find the sheet's earlier versions. Returns the customers whom the books do not know."""
    for credits in slices(plan.credits, 10 * ROWS_AT_ONCE):
        plan.versions |= await bulk.sheets_with(connection, plan.batch, credits)
    strangers: set[str] = set()
    named = {name for row in plan.sheet.rows if (name := _standalone_customer(row))}
    for customer_ids in slices(named, 10 * ROWS_AT_ONCE):
        strangers |= await bulk.strangers(connection, customer_ids)
    return strangers


async def send_rows(
    services: Services, sent: SentSheet, sender: Sender, size: int
) -> AsyncIterator[tuple[list[int | View], int]]:
    """For each run of rows: the position or refusal that answers each, and how many are new."""
    plan = sent.plan
    async with services.pool.acquire() as connection:
        sent.warn_of_strangers(await survey(connection, plan))
    for indexes in slices(range(len(plan.sheet.rows)), size):
        # One commit holds the messages and the record of them, so a crash cannot part the two.
        async with transaction(services.pool) as connection:
            await bulk.take_turn(connection)
            wanted = plan.unanswered(indexes)
            identities = [plan.identities[index] for index in wanted]
            sends = plan.to_send(wanted, await bulk.attempts(connection, plan.batch, identities))
            currencies = await bulk.currencies_of(connection, invoices_with_signs(plan, sends))
            stored, positions = Stored(), {}
            if messages := row_messages(plan, sends, currencies, sender):
                stored = await inbox.store(connection, messages, sender, services.policy.wait_limit)
                positions = dict(zip(sends, stored.positions, strict=True))
                attempts = [plan.attempt(index, position) for index, position in positions.items()]
                await bulk.record(connection, plan.batch, attempts)
        await services.wake(lanes=stored.lanes, events=stored.has_results)
        yield [positions.get(index) or answer_of(plan, index) for index in indexes], len(sends)
    sent.warn_of_lookalikes()


def invoices_with_signs(plan: Plan, indexes: Collection[int]) -> set[str]:
    """Those whose own currency must say what a sign such as "$" stands for."""
    rows = (plan.sheet.rows[index] for index in indexes)
    return {row.invoice_id for row in rows if row.invoice_id and len(row.currencies) > 1}


def row_messages(
    plan: Plan, sends: Mapping[int, Send], currencies: Mapping[str, str], sender: Sender
) -> Sequence[Checked]:
    messages = []
    for index, (source, message_id) in sends.items():
        row = plan.sheet.rows[index]
        data = row.data(currencies.get(row.invoice_id or ""))
        event = {"id": message_id, "source": source, "type": MESSAGE_TYPE, "data": data}
        messages.append(Checked.of(Incoming(jsontext.dumps(event).encode(), row.origin), sender))
    return messages


def answer_of(plan: Plan, index: int) -> int | View:
    """For a row that is not sent now: the position of its earlier sending, or its refusal."""
    answer, row = plan.answers[index], plan.sheet.rows[index]
    if isinstance(answer, Refused):
        return bare_result(Envelope(row.id, "csv", MESSAGE_TYPE), row.origin, answer)
    return answer.position


def _standalone_customer(row: CreditRow) -> str | None:
    return None if row.invoice_id or row.refusal else row.customer_id
