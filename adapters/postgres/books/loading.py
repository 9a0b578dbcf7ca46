"""Reading invoices and notes: only those that a batch can touch."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeVar, get_args

import msgspec

from creditnotes.domain.books.abridged import (
    MOST_APPLICATIONS_LISTED,
    AbridgedInvoice,
    without_settled_refunds,
)
from creditnotes.domain.books.invoices import Invoice
from creditnotes.domain.books.notes import Note
from creditnotes.domain.books.payments import MANUAL
from creditnotes.domain.books.unit_of_work import Books
from creditnotes.domain.engine.read_set import History, ReadSet

from ..database import PLAN_FENCE, Connection
from ..queue.routing import MAKER, UNKNOWN_CUSTOMER
from ..refunds import refund_calls
from . import abridging, approvals, customers

T = TypeVar("T")
# Lines as stored, so compressed. It comes to some tens of megabytes once loaded.
BATCH_BUDGET_BYTES = 1024 * 1024


class TooMuchToLoad(Exception):
    """A smaller batch is needed."""


# Most quantities and prices recur, and a Fraction is slow to make.
@lru_cache(maxsize=4096)
def _decode_other(kind: type, value: Any) -> Any:
    if kind is Fraction:
        return Fraction(value) if "/" in value else Fraction(int(value))
    raise NotImplementedError(kind)


_INVOICE = msgspec.json.Decoder(Invoice, dec_hook=_decode_other, float_hook=Decimal)
_ABRIDGED = msgspec.json.Decoder(AbridgedInvoice, dec_hook=_decode_other, float_hook=Decimal)
_NOTE = msgspec.json.Decoder(Note, dec_hook=_decode_other, float_hook=Decimal)

_WITHIN_BUDGET = """
SELECT CASE WHEN $1::bigint IS NULL OR sum(pg_column_size(lines)) OVER () <= $1
    THEN to_json(record) END
"""

# The payments of each charge, and the queued messages that will add one. It is one statement, so
# that a payment cannot be missed as it moves from a claim into the books.
_ON_CHARGES = f"""
SELECT charge.*, found.* FROM unnest($1::text[], $2::text[]) AS charge (provider, reference),
LATERAL (
    SELECT invoice_id, (SELECT customer_id FROM invoices WHERE id = invoice_id),
        disputes::text <> '[]' OR outside_refunds::text <> '[]'
    FROM payments WHERE reference = charge.reference AND provider = charge.provider
    UNION ALL
    SELECT NULL, customer_id COLLATE "default", false FROM claims, {MAKER}
    WHERE key = 'reference:' || charge.provider || ':' || charge.reference COLLATE "C"
    {PLAN_FENCE}
) AS found
"""


# One record shows that a customer is known.
_ONE_INVOICE_OF_EACH = (
    "SELECT min(id) AS id FROM invoices WHERE customer_id = ANY($1) GROUP BY customer_id"
)
_OPEN_OR_ONE_OF_EACH = """customer_id = ANY($2) AND (
    (draft IS NOT NULL AND NOT voided)
    OR EXISTS (SELECT FROM refunds WHERE note_id = notes.id AND (status = 'pending' OR owed > 0))
    OR id IN (SELECT min(id) FROM notes WHERE customer_id = ANY($2) GROUP BY customer_id))"""


def _invoices(condition: str, listed: str = "true", also: str = "") -> str:
    return f"""{_WITHIN_BUDGET}, customer_id FROM (
        SELECT invoices.*, {also}
            ARRAY(SELECT p FROM payments AS p WHERE invoice_id = invoices.id AND {listed}
                ORDER BY ordinal) AS payments,
            ARRAY(SELECT a FROM applications AS a
                WHERE invoice_id = ANY(invoices.replaces || invoices.id)
                    AND invoices.replaced_by IS NULL
                ORDER BY ordinal) AS credits
        FROM invoices WHERE {condition}) AS record"""


def _notes(condition: str, applications: str = "ALL") -> str:
    return f"""{_WITHIN_BUDGET} FROM (
        SELECT notes.*,
            ARRAY(SELECT r FROM refunds AS r WHERE note_id = notes.id ORDER BY ordinal) AS refunds,
            ARRAY(SELECT a FROM (
                SELECT * FROM applications WHERE note_id = notes.id LIMIT {applications}
            ) AS a ORDER BY ordinal) AS applications
        FROM notes WHERE {condition}) AS record"""


async def invoices_where(
    connection: Connection, condition: str, *values: object, budget: int | None = None
) -> list[Invoice]:
    """`condition` is SQL of ours, with parameters from $2, and may end in ORDER BY and LIMIT."""
    return _decode(_INVOICE, await connection.fetch(_invoices(condition), budget, *values))


async def notes_where(
    connection: Connection, condition: str, *values: object, budget: int | None = None
) -> list[Note]:
    """As `invoices_where`."""
    return _decode(_NOTE, await connection.fetch(_notes(condition), budget, *values))


def _decode(decoder: "msgspec.json.Decoder[T]", rows: list[Any]) -> list[T]:
    return [decoder.decode(row[0]) for row in _within_budget(rows)]


def _within_budget(rows: list[Any]) -> list[Any]:
    if rows and rows[0][0] is None:
        raise TooMuchToLoad
    return rows


async def load_books(
    connection: Connection, read_set: ReadSet, budget: int | None = None, *, abridged: bool = False
) -> Books:
    """Abridged books serve the read set's messages, and no later ones."""
    loader = _Loader(connection, budget, read_set, abridged)
    await loader.named_notes(read_set)
    await loader.named_requests(read_set)
    paid = await _invoices_paid(connection, read_set)
    # A bank transfer leads to its note.
    await loader.named_notes(read_set)
    await loader.invoices(read_set.invoice_ids | paid)
    await loader.subscriptions(read_set.subscriptions)
    if read_set.line_cancellations:
        await loader.subscriptions(read_set.later_periods(loader.books.invoices.values()))
    if read_set.upstream_customers:
        await loader.upstream_credit(read_set)
    await loader.charges(read_set)
    await loader.spendable_notes(read_set.balances)
    if read_set.spending_customers:
        rows = await connection.fetch(
            """
            SELECT DISTINCT customer_id, entity FROM invoices
            WHERE customer_id = ANY($1) AND billing_system IS NOT NULL
            """,
            list(read_set.spending_customers),
        )
        loader.books.connected.update((row[0], row[1]) for row in rows)
        if rows and read_set.is_writing_off:
            written = await connection.fetch(
                """
                SELECT id FROM notes WHERE customer_id = ANY($1)
                    AND (SELECT credit FROM billing_copies WHERE note_id = notes.id) > 0
                """,
                [row[0] for row in rows],
            )
            loader.books.written_credit.update(row[0] for row in written)
    if read_set.refunds_to_fail:
        loader.books.last_sent_at = await refund_calls.last_sent(
            connection, read_set.refunds_to_fail
        )
    if read_set.numbers:
        loader.books.numbers_taken |= await _numbers_taken(connection, read_set.numbers)
    if read_set.provider_refund_ids:
        rows = await connection.fetch(
            "SELECT id FROM provider_refund_ids WHERE id = ANY($1)",
            list(read_set.provider_refund_ids),
        )
        loader.books.provider_refund_ids_taken.update(row["id"] for row in rows)
    await loader.customers(read_set)
    loader.set_settled_refunds_aside()
    return loader.books


async def _numbers_taken(connection: Connection, numbers: Iterable[str]) -> set[tuple[str, str]]:
    rows = await connection.fetch(
        "SELECT entity, number FROM notes WHERE number = ANY($1)", list(numbers)
    )
    return {(row["entity"], row["number"]) for row in rows}


async def _invoices_paid(connection: Connection, read_set: ReadSet) -> set[str]:
    """Also adds the charges of the refunds that are named, and transfers' notes, to `read_set`."""
    if not (read_set.payment_ids or read_set.references or read_set.refund_ids):
        return set()
    rows = await connection.fetch(
        """
        SELECT invoice_id, NULL AS provider, NULL AS reference, NULL AS note_id,
            NULL AS provider_refund_id
        FROM payments WHERE id = ANY($1)
        UNION ALL
        SELECT (SELECT invoice_id FROM payments WHERE id = payment_id),
            CASE origin WHEN 'bank' THEN (SELECT provider FROM payments WHERE id = payment_id)
                ELSE provider END,
            CASE origin WHEN 'bank' THEN (SELECT reference FROM payments WHERE id = payment_id)
                ELSE payment_reference END,
            CASE origin WHEN 'bank' THEN note_id END, provider_refund_id
        FROM refunds WHERE id = ANY($2)
        UNION ALL
        SELECT invoice_id, NULL, NULL, NULL, NULL
        FROM payments WHERE reference = ANY($4) AND provider = ANY($3)
        """,
        list(read_set.payment_ids),
        list(read_set.refund_ids),
        [provider for provider, _ in read_set.references],
        [reference for _, reference in read_set.references],
    )
    read_set.references.update(
        (row["provider"], row["reference"]) for row in rows if row["provider"]
    )
    read_set.note_ids.update(row["note_id"] for row in rows if row["note_id"])
    read_set.reported_refund_ids.update(filter(None, (x["provider_refund_id"] for x in rows)))
    return {row["invoice_id"] for row in rows if row["invoice_id"]}


def _with_replaced(invoices: Iterable[Invoice]) -> list[str]:
    return [invoice_id for invoice in invoices for invoice_id in (invoice.id, *invoice.replaces)]


class _Loader:
    def __init__(
        self, connection: Connection, budget: int | None, read_set: ReadSet, abridged: bool
    ) -> None:
        self.read_set = read_set
        # The customers who do without each part of their history.
        self._without: dict[History, set[str]] = {
            part: read_set.not_needing(part) if abridged else set() for part in get_args(History)
        }
        self.connection = connection
        self.budget = budget
        self.books = Books()
        self._asked: set[str] = set()

    async def named_notes(self, read_set: ReadSet) -> None:
        while wanted := read_set.note_ids - self._asked:
            self._asked |= wanted
            for note in await self._notes("id = ANY($2)", list(wanted)):
                read_set.add_note(note)

    async def named_requests(self, read_set: ReadSet) -> None:
        asked: set[str] = set()
        while wanted := read_set.approval_ids - asked:
            asked |= wanted
            found = await approvals.requests_where(self.connection, "id = ANY($1)", list(wanted))
            self.books.requests.add(found)
            for request in found:
                read_set.add_request(request)
            await self.named_notes(read_set)

    async def customers(self, read_set: ReadSet) -> None:
        """What is known of them, what they were given lately, and what would stop an erasure."""
        books, connection = self.books, self.connection
        if recipients := read_set.recipients:
            # A message that is only tried learns its customer from the record that it names.
            if UNKNOWN_CUSTOMER in recipients:
                recipients = recipients | {x.customer_id for x in books.invoices.values()}
                recipients |= {x.customer_id for x in books.notes.values()}
            books.requests.add(await approvals.made_lately(connection, recipients))
        if wanted := read_set.buyers | read_set.erasures:
            known, billed = await customers.load(connection, wanted)
            books.customers |= {customer.id: customer for customer in known}
            for (customer_id, entity), buyer in billed.items():
                books.add_billed(customer_id, entity, buyer)
        if erased := list(read_set.erasures):
            books.customers_with_waits = await customers.with_waits(connection, erased)
            waiting = "customer_id = ANY($1) AND status = 'pending'"
            books.requests.add(await approvals.requests_where(connection, waiting, erased))
            await self._notes(_OPEN_OR_ONE_OF_EACH, erased)
            rows = await connection.fetch(_ONE_INVOICE_OF_EACH, erased)
            await self.invoices({row["id"] for row in rows})

    async def invoices(self, ids: set[str]) -> None:
        """These invoices, and whatever has replaced them."""
        while wanted := ids - self.books.invoices.keys():
            found = await self._invoices(list(wanted))
            ids = {invoice.replaced_by for invoice in found if invoice.replaced_by}

    async def _invoices(self, ids: list[str]) -> list[Invoice]:
        if paying := self._without["payments"]:
            query = _invoices("id = ANY($2)", abridging.IS_LISTED, abridging.TOTALS)
            named = list(self.read_set.payment_ids)
            rows = await self.connection.fetch(query, self.budget, ids, list(paying), named)
            found = [
                (_ABRIDGED if customer_id in paying else _INVOICE).decode(record)
                for record, customer_id in _within_budget(rows)
            ]
        else:
            found = await invoices_where(self.connection, "id = ANY($2)", ids, budget=self.budget)
        self.books.add(found, ())
        return found

    async def _in_full(self, customer_ids: set[str]) -> None:
        """A change to a charge can reach any of its payments, and have an event for any note."""
        self._without["payments"] -= customer_ids
        self._without["applications"] -= customer_ids
        if invoice_ids := [
            x.id
            for x in self.books.invoices.values()
            if x.customer_id in customer_ids and isinstance(x, AbridgedInvoice)
        ]:
            await self._invoices(invoice_ids)
        if note_ids := [
            x.id
            for x in self.books.notes.values()
            if x.customer_id in customer_ids and len(x.applications) > MOST_APPLICATIONS_LISTED
        ]:
            await self._notes("id = ANY($2)", note_ids)

    async def subscriptions(self, wanted: set[tuple[str, datetime]]) -> None:
        if not wanted:
            return
        rows = await self.connection.fetch(
            f"""
            SELECT invoice_id FROM unnest($1::text[], $2::timestamptz[]) AS wanted (id, since),
            LATERAL (
                SELECT invoice_id FROM subscription_invoices
                WHERE subscription_id = wanted.id AND ends_at > since {PLAN_FENCE}
            ) AS billed
            """,
            *zip(*wanted, strict=True),
        )
        await self.invoices({row["invoice_id"] for row in rows})

    async def charges(self, read_set: ReadSet) -> None:
        """Whom the changing charges paid for, and all of those that a provider has acted on."""
        changes = read_set.charges(self.books.invoices.values())
        rows = []
        if references := [reference for reference in changes if reference[0] != MANUAL]:
            rows = await self.connection.fetch(_ON_CHARGES, *zip(*references, strict=True))
        for provider, reference, _, customer_id, is_touched in rows:
            changes[provider, reference].note(customer_id, is_reported=is_touched)
        for reference in references:
            if len(customer_ids := changes[reference].customer_ids - {UNKNOWN_CUSTOMER}) > 1:
                self.books.sharing_customers |= customer_ids
        self._without["refunds"] -= self.books.sharing_customers
        customer_ids = {x for c in changes.values() if c.is_reported for x in c.customer_ids}
        await self._in_full(customer_ids)
        await self.invoices({row[2] for row in rows if row[2] and changes[row[:2]].is_reported})
        asked_for = set()
        for invoice in self.books.invoices.values():
            for paid in (x for x in invoice.payments if x.outside_refunds):
                # A manual payment is a charge of its own, which the query above left out.
                if (paid.provider, paid.reference) in changes:
                    customer_ids.add(invoice.customer_id)
                    requests = (x.request for x in paid.outside_refunds if x.unlinked and x.request)
                    asked_for |= {request.get("credit_note_id") for request in requests}
        await self._in_full(customer_ids)
        await self._notes_with_money_to_settle(customer_ids)
        if asked_for := asked_for - {None} - self.books.notes.keys():
            await self._notes("id = ANY($2)", list(asked_for))

    async def _notes_with_money_to_settle(self, customer_ids: set[str]) -> None:
        books, read_set, brief = self.books, self.read_set, self._without["refunds"]
        invoices = [x for x in books.invoices.values() if x.customer_id in customer_ids]
        if in_full := _with_replaced(x for x in invoices if x.customer_id not in brief):
            await self._notes(
                f"""invoice_id = ANY($2) AND id <> ALL($3)
                AND (remaining > 0 OR out_of_band > 0
                    OR EXISTS (SELECT FROM refunds WHERE note_id = notes.id {PLAN_FENCE}))""",
                in_full,
                list(books.notes),
            )
        if abridged := [x for x in invoices if x.customer_id in brief]:
            await self._notes(
                abridging.UNSETTLED_OR_NAMED,
                _with_replaced(abridged),
                list(books.notes),
                [paid.id for invoice in abridged for paid in invoice.payments],
                list(read_set.refund_ids),
                list(read_set.reported_refund_ids),
            )
        # Each note is followed to its payments through its own, perhaps replaced, invoice.
        await self.invoices(set(_with_replaced(invoices)))

    def set_settled_refunds_aside(self) -> None:
        if customer_ids := self._without["refunds"]:
            invoices, named = self.books.invoices.values(), self.read_set.reported_refund_ids
            self.books.add(without_settled_refunds(invoices, customer_ids, named), ())

    async def upstream_credit(self, read_set: ReadSet) -> None:
        """The customers' credit, and both sides of what their billing system has spent."""
        customer_ids = list(read_set.upstream_customers)
        rows = await self.connection.fetch(
            """
            SELECT id FROM invoices WHERE customer_id = ANY($1) AND billing_system IS NOT NULL
                AND spent_upstream::text <> '[]'
            """,
            customer_ids,
        )
        await self.invoices({row["id"] for row in rows})
        spends = (spend for x in self.books.invoices.values() for spend in x.spent_upstream)
        await self._notes(
            """id <> ALL($5) AND id = ANY($4::text[] || ARRAY(
                SELECT id FROM notes WHERE customer_id = ANY($2) AND remaining > 0
                UNION ALL SELECT id FROM notes WHERE number = ANY($3) AND NOT imported))""",
            customer_ids,
            list(read_set.copied_numbers),
            [note_id for spend in spends for note_id in spend.matched],
            list(self.books.notes),
        )

    async def spendable_notes(self, balances: dict[tuple[str, str, str], int]) -> None:
        """Those with credit that expires, and the oldest others that cover each amount.

        Notes that the batch might spend in another way do not count toward that.
        """
        if not balances:
            return
        spendable = """
            FROM notes
            WHERE (customer_id, entity, currency) = (book.customer, book.entity, book.currency)
                AND remaining > held AND id <> ALL($6) AND expiring = '[]'"""
        await self._notes(
            f"""id = ANY(ARRAY(
            SELECT oldest.id FROM unnest($2::text[], $3::text[], $4::text[], $5::bigint[])
                AS book (customer, entity, currency, wanted)
            LEFT JOIN LATERAL (
                SELECT issued_at, position FROM (
                    SELECT issued_at, position,
                        sum(remaining - greatest(held, reserved))
                            OVER (ORDER BY issued_at, position) AS covered
                    {spendable}
                ) AS running WHERE covered >= wanted LIMIT 1
            ) AS enough ON true,
            LATERAL (
                SELECT id {spendable} AND (issued_at, position)
                    <= (coalesce(enough.issued_at, 'infinity'), coalesce(enough.position, 0))
                {PLAN_FENCE}
            ) AS oldest
            UNION ALL
            SELECT id FROM notes
            WHERE customer_id = ANY($2) AND expiring <> '[]' AND id <> ALL($6)))""",
            *zip(*balances, strict=True),
            list(balances.values()),
            list(self.books.notes),
        )

    async def _notes(self, condition: str, *values: object) -> list[Note]:
        query = _notes(condition)
        if spending := list(self._without["applications"]):
            values = (*values, spending)
            query = _notes(condition, abridging.applications_limit(f"${len(values) + 1}"))
        found = _decode(_NOTE, await self.connection.fetch(query, self.budget, *values))
        self.books.add((), found)
        return found
