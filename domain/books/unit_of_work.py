"""The part of the books that a batch has loaded, and one message's changes to it."""

import hashlib
import math
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from itertools import zip_longest
from typing import Any

from ..messages import keys
from ..messages.admission import Sender
from ..values.codes import EventType
from ..values.records import Record
from ..values.refusals import OtherCustomer, Refused
from . import note_index
from .approvals import Request, Requests
from .charges import Charge
from .customers import Buyer, Customer, current_details
from .invoices import Invoice
from .journal import Entry, EntryKind, Legs
from .note_index import NoteIndex, Tag
from .notes import Note, Refund
from .payments import MANUAL, Payment
from .policy import Policy

# A UUID has its variant in the top two bits of its 17th digit.
_VARIANT = {f"{digit:x}": f"{digit & 3 | 8:x}" for digit in range(16)}


class Arrival(Record, frozen=True):
    """What is known of a message besides its content."""

    position: int
    # The idempotency key.
    key: str
    customer_id: str
    received_at: datetime
    # Whether its inlet may give operator commands.
    may_operate: bool = True
    # Set if it came from automation that may only issue non-cash credit up to these.
    credit_limits: Mapping[str, int] | None = None
    # These four are as in `Sender`.
    caller: str = ""
    by_operator: bool = False
    file_id: str | None = None
    inlet: str = ""
    # For a command that waited: the position of the approval that has it carried out.
    approved_in: int | None = None

    @property
    def turn(self) -> int:
        """Messages that wait from before this position go first."""
        return self.approved_in or self.position

    @classmethod
    def of(
        cls, sender: Sender, position: int, key: str, customer_id: str, now: datetime
    ) -> "Arrival":
        """For a message that is decided without being stored."""
        rights = sender.may_operate, sender.credit_limits, sender.caller, sender.by_operator
        return cls(position, key, customer_id, now, *rights, sender.file_id, sender.inlet)


def _spent_by(customer_id: str) -> str:
    return f"spent_upstream:{customer_id}"


class Books:
    """Other customers' records are here to be recognised as theirs, or as they share a charge."""

    def __init__(self, invoices: Iterable[Invoice] = (), notes: Iterable[Note] = ()) -> None:
        self.invoices: dict[str, Invoice] = {}
        self.notes: dict[str, Note] = {}
        # Of the numbers and provider refund ids that imports name, those already in use.
        self.numbers_taken: set[tuple[str, str]] = set()
        self.provider_refund_ids_taken: set[str] = set()
        # Of the refunds to be recorded as failed, when a request last left that may have paid each.
        self.last_sent_at: dict[str, datetime] = {}
        # For each key that waiting messages hold: their positions, and what each waits for.
        self.holds: dict[str, dict[int, str]] = defaultdict(dict)
        # Customers with a charge that the batch changes, and that paid for another customer too.
        self.sharing_customers: set[str] = set()
        self.requests = Requests()
        self.customers: dict[str, Customer] = {}
        # By customer and entity, the buyer on the last invoice that is no replacement.
        self.last_billed: dict[tuple[str, str], Buyer] = {}
        # Those with a message that waits. Loaded only for customers who are to be erased.
        self.customers_with_waits: set[str] = set()
        # Each customer and entity with an invoice from a billing system.
        self.connected: set[tuple[str, str]] = set()
        # Notes whose credit a billing system was given. Loaded only where writing is now off.
        self.written_credit: set[str] = set()
        self._note_ids_by_invoice: dict[str | None, dict[str, None]] = defaultdict(dict)
        self._invoice_ids: dict[str, dict[str, None]] = defaultdict(dict)
        self._note_ids: dict[str, dict[str, None]] = defaultdict(dict)
        self.note_index = NoteIndex()
        self.add(invoices, notes)

    def add(self, invoices: Iterable[Invoice], notes: Iterable[Note]) -> None:
        for invoice in invoices:
            if not (before := self.invoices.get(invoice.id)):
                if not invoice.replaces and (buyer := invoice.details.get("customer")):
                    billed = Buyer(buyer, invoice.issued_at, invoice.position)
                    self.add_billed(invoice.customer_id, invoice.entity, billed)
                for line in invoice.lines:
                    if name := line.subscription_id:
                        self._invoice_ids[keys.subscription(name)][invoice.id] = None
            pairs = zip_longest(invoice.payments, before.payments if before else ())
            for paid in [new for new, old in pairs if new is not old and new]:
                self._invoice_ids[keys.payment(paid.id)][invoice.id] = None
                self._invoice_ids[keys.reference(paid.provider, paid.reference)][invoice.id] = None
                self.provider_refund_ids_taken.update(
                    refund.provider_refund_id for refund in paid.outside_refunds
                )
            if invoice.spent_upstream:
                self._invoice_ids[_spent_by(invoice.customer_id)][invoice.id] = None
            if invoice.billing_system:
                self.connected.add((invoice.customer_id, invoice.entity))
            self.invoices[invoice.id] = invoice
        for note in notes:
            self.notes[note.id] = note
            self.note_index.put(note)
            self._note_ids[note.customer_id][note.id] = None
            self._note_ids_by_invoice[note.invoice_id][note.id] = None
            if note.number:
                self.numbers_taken.add((note.entity, note.number))
            self.provider_refund_ids_taken.update(note.provider_refund_ids)
            self.provider_refund_ids_taken.update(
                refund.provider_refund_id for refund in note.refunds if refund.provider_refund_id
            )

    def add_billed(self, customer_id: str, entity: str, buyer: Buyer) -> None:
        if buyer.position >= self.last_billed.get((customer_id, entity), buyer).position:
            self.last_billed[customer_id, entity] = buyer

    def buyer(self, customer_id: str, entity: str) -> dict[str, Any] | None:
        """The details that a standalone note takes if it gives none."""
        customer = self.customers.get(customer_id)
        stated = customer.stated if customer else None
        return current_details(stated, self.last_billed.get((customer_id, entity)))

    @contextmanager
    def instead_of(self, note: Note, other: Note | None) -> Iterator[None]:
        """The books as they were before `note` came to wait for approval."""
        del self.notes[note.id], self._note_ids[note.customer_id][note.id]
        del self._note_ids_by_invoice[note.invoice_id][note.id]
        self.note_index.remove(note.id)
        self.add((), [other] if other else [])
        try:
            yield
        finally:
            self.add((), [note])

    def invoices_with(self, key: str) -> list[Invoice]:
        """Standing invoices that have or had the payment, reference or subscription `key`."""
        found = (self.invoices[invoice_id] for invoice_id in self._invoice_ids.get(key, ()))
        return [invoice for invoice in found if not invoice.replaced_by]

    def note_ids_of(self, customer_id: str) -> Iterable[str]:
        return self._note_ids.get(customer_id, ())

    def note_ids_on(self, invoice_id: str) -> Iterable[str]:
        return self._note_ids_by_invoice.get(invoice_id, ())


class UnitOfWork:
    """One message's view of the books. Its changes reach them only if the message is done."""

    def __init__(self, books: Books, policy: Policy, arrival: Arrival, now: datetime) -> None:
        self.books = books
        self.policy = policy
        self.arrival = arrival
        self.customer_id = arrival.customer_id
        self.now = now
        self.invoices: dict[str, Invoice] = {}
        self.notes: dict[str, Note] = {}
        self.entries: list[Entry] = []
        self.requests: list[Request] = []
        self.customer: Customer | None = None
        # Each is a type, a note's id and an invoice's id.
        self.events: list[tuple[EventType, str | None, str | None]] = []
        # Keys that have come about, for the messages that wait on them.
        self.arrived: set[str] = set()
        # What the result names.
        self.invoice_id: str | None = None
        self.note_id: str | None = None
        # What the sender should know, though the message is done.
        self.remarks: list[str] = []
        self._derived: dict[tuple[str, ...], int] = {}

    def find_invoice(self, invoice_id: str) -> Invoice | None:
        return self.invoices.get(invoice_id) or self.books.invoices.get(invoice_id)

    def find_note(self, note_id: str) -> Note | None:
        return self.notes.get(note_id) or self.books.notes.get(note_id)

    def invoice(self, invoice_id: str) -> Invoice:
        """An invoice of this message's customer. The result shows the last one asked for."""
        invoice = self.known_invoice(invoice_id)
        self.require_own(invoice)
        self.invoice_id = invoice.id
        return invoice

    def known_invoice(self, invoice_id: str) -> Invoice:
        if invoice := self.find_invoice(invoice_id):
            return invoice
        raise keys.wait_for(keys.invoice(invoice_id))

    def standing_invoice(self, invoice_id: str) -> Invoice:
        """The invoice, or the one that has replaced it."""
        invoice = self.invoice(invoice_id)
        while invoice.replaced_by:
            invoice = self.invoice(invoice.replaced_by)
        return invoice

    def creditable_invoice(self, invoice_id: str) -> Invoice:
        invoice = self.invoice(invoice_id)
        if invoice.replaced_by:
            detail = f"invoice {invoice.id!r} was rebilled as {invoice.replaced_by!r}"
            raise Refused("invoice_void", detail)
        if invoice.cancelled is not None:
            detail = f"invoice {invoice.id!r} was voided in {invoice.billing_system}"
            raise Refused("invoice_void", detail)
        return invoice

    def invoices_with_spends(self) -> list[Invoice]:
        stored = self.books.invoices_with(_spent_by(self.customer_id))
        invoices = ({invoice.id: invoice for invoice in stored} | self.invoices).values()
        return [x for x in invoices if x.spent_upstream and x.customer_id == self.customer_id]

    def note(self, note_id: str) -> Note:
        """The note that the message is about."""
        note = self.known_note(note_id)
        self.require_own(note)
        self.note_id, self.invoice_id = note.id, note.invoice_id
        return note

    def known_note(self, note_id: str) -> Note:
        if note := self.find_note(note_id):
            return note
        raise keys.wait_for(keys.note(note_id))

    def refund(self, refund_id: str) -> tuple[Note, Refund]:
        """The refund that the message is about, and its note."""
        for note in self.notes_with(note_index.with_refund(refund_id)):
            for refund in note.refunds:
                if refund.id == refund_id:
                    return self.note(note.id), refund
        raise keys.wait_for(keys.refund(refund_id))

    def invoice_of_payment(self, payment_id: str) -> Invoice | None:
        return next(iter(self.books.invoices_with(keys.payment(payment_id))), None)

    def payment(self, invoice_id: str, payment_id: str | None) -> Payment:
        """A payment that is known to be on the invoice, as it now stands."""
        return next(p for p in self.known_invoice(invoice_id).payments if p.id == payment_id)

    def loaded_notes(self) -> Iterator[Note]:
        own = (note.id for note in self.notes.values() if note.customer_id == self.customer_id)
        for note_id in dict.fromkeys([*self.books.note_ids_of(self.customer_id), *own]):
            yield self.known_note(note_id)

    def notes_of(self, invoice: Invoice) -> list[Note]:
        """Its loaded notes and those of the invoices that it replaced, oldest first."""
        family = (*invoice.replaces, invoice.id)
        stored = (note_id for name in family for note_id in self.books.note_ids_on(name))
        new = (note.id for note in self.notes.values() if note.invoice_id in family)
        notes = map(self.known_note, dict.fromkeys([*stored, *new]))
        return sorted((note for note in notes if note.invoice_id in family), key=Note.age_order)

    def notes_with(self, *tags: Tag) -> list[Note]:
        """The loaded notes that now have any of the tags, whoever's, as they came to the books."""
        index = self.books.note_index
        own = [x.id for x in self.notes.values() if not note_index.tags_of(x).isdisjoint(tags)]
        found = [*index.ids_with(tags).difference(self.notes), *own]
        found.sort(key=lambda note_id: index.places.get(note_id, math.inf))
        return list(map(self.known_note, found))

    def notes_of_with(self, invoice: Invoice, *tags: Tag) -> list[Note]:
        """Those of `notes_of` that have any of the tags."""
        family = (*invoice.replaces, invoice.id)
        notes = (note for note in self.notes_with(*tags) if note.invoice_id in family)
        return sorted(notes, key=Note.age_order)

    def unsettled_notes_of(self, invoice: Invoice) -> list[Note]:
        tags = map(note_index.unsettled_on, (*invoice.replaces, invoice.id))
        return self.notes_of_with(invoice, *tags)

    def notes_on(self, charge: Charge, tag: Tag) -> list[Note]:
        invoices = map(self.known_invoice, dict.fromkeys(p.invoice_id for p in charge.payments))
        return [note for invoice in invoices for note in self.notes_of_with(invoice, tag)]

    def payments_with(self, provider: str, reference: str) -> list[Payment]:
        """Newest first, whoever's they are."""
        stored = self.books.invoices_with(keys.reference(provider, reference))
        invoices = {invoice.id: invoice for invoice in stored} | self.invoices
        found = [
            (payment.paid_at, invoice.position, payment.ordinal, payment)
            for invoice in invoices.values()
            for payment in invoice.payments
            if payment.reference == reference and payment.provider == provider
        ]
        return [row[3] for row in sorted(found, key=lambda row: row[:3], reverse=True)]

    def account_of(self, payment: Payment) -> str:
        return self.policy.account(payment.provider, self.known_invoice(payment.invoice_id).entity)

    def charge_of(self, payment: Payment) -> Charge:
        """The payments with its reference, account and currency, as they now stand."""
        if payment.provider == MANUAL:
            # Its reference is free text, which unrelated payments may share.
            return Charge([self.payment(payment.invoice_id, payment.id)])

        def book(paid: Payment) -> tuple[str, str]:
            return self.account_of(paid), self.known_invoice(paid.invoice_id).currency

        own = book(payment)
        found = self.payments_with(payment.provider, payment.reference)
        return Charge([paid for paid in found if book(paid) == own])

    @contextmanager
    def acting_for(self, customer_id: str) -> Iterator[None]:
        """For a customer who shares a charge with the message's own."""
        before = self.customer_id, self.invoice_id
        self.customer_id = customer_id
        yield
        self.customer_id, self.invoice_id = before

    def require_own(self, record: Invoice | Note) -> None:
        if record.customer_id != self.customer_id:
            raise OtherCustomer(record.customer_id)

    def put_invoice(self, invoice: Invoice) -> Invoice:
        self.invoices[invoice.id] = invoice
        return invoice

    def put_payment(self, payment: Payment) -> Invoice:
        return self.put_invoice(self.known_invoice(payment.invoice_id).with_payment(payment))

    def put_note(self, note: Note) -> Note:
        self.notes[note.id] = note
        return note

    def emit(self, kind: EventType, note: Note, invoice_id: str | None = None) -> None:
        self.events.append((kind, note.id, invoice_id or note.invoice_id))

    def post(
        self,
        kind: EntryKind,
        about: Invoice | Note,
        legs: Legs,
        *,
        invoice_id: str | None = None,
        refund_id: str | None = None,
    ) -> None:
        legs = {account: amount for account, amount in legs.items() if amount}
        if not legs:
            return
        is_note = isinstance(about, Note)
        entry = Entry(
            kind=kind,
            position=self.arrival.position,
            customer_id=about.customer_id,
            entity=about.entity,
            currency=about.currency,
            invoice_id=invoice_id or (about.invoice_id if isinstance(about, Note) else about.id),
            note_id=about.id if is_note else None,
            refund_id=refund_id,
            accounts=tuple(legs),
            amounts=tuple(legs.values()),
        )
        self.entries.append(entry)

    def derive(self, *purpose: str) -> uuid.UUID:
        return uuid.UUID(self._derived_hex(purpose))

    def new_id(self, prefix: str) -> str:
        return f"{prefix}_{self._derived_hex((prefix,))}"

    def _derived_hex(self, purpose: tuple[str, ...]) -> str:
        """A UUID5 that is the same whenever this message is decided, even after a restore.

        Providers know refunds by these, so the recipe must never change.
        """
        self._derived[purpose] = count = self._derived.get(purpose, 0) + 1
        name = "\x00".join((self.policy.deployment, self.arrival.key, *purpose, str(count)))
        digest = hashlib.sha1(name.encode(), usedforsecurity=False).hexdigest()
        return f"{digest[:12]}5{digest[13:16]}{_VARIANT[digest[16]]}{digest[17:32]}"
