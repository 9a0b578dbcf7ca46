"""Deciding one message, and a batch of them in order."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from .. import messages as m
from ..books.abridged import MOST_APPLICATIONS_LISTED
from ..books.approvals import Request
from ..books.customers import Customer
from ..books.invoices import Invoice
from ..books.journal import Entry
from ..books.notes import Note
from ..books.policy import Policy
from ..books.unit_of_work import Arrival, Books, UnitOfWork
from ..handlers.customers import erase_customer, keep_corrected_details, update_customer
from ..handlers.invoices import upstream_invoice
from ..handlers.invoices.invoice_finalized import finalize_invoice
from ..handlers.invoices.usage_late_rebill import bill_late_usage, correct_invoice
from ..handlers.invoices.void_requested import request_void
from ..handlers.notes import upstream_note
from ..handlers.notes.credit_note_apply import apply_note
from ..handlers.notes.credit_note_create import create_note, edit_draft, import_note, issue_draft
from ..handlers.notes.credit_note_expire import expire_credit
from ..handlers.notes.credit_note_pay_out import pay_out
from ..handlers.notes.credit_note_send import send_note
from ..handlers.notes.credit_note_void import void_note
from ..handlers.payment_disputed import update_dispute
from ..handlers.payment_updated import update_payment
from ..handlers.refunds.bank_transfers import file_transfer
from ..handlers.refunds.provider_refund_updated import update_refund
from ..handlers.refunds.refund_record import record_refund
from ..handlers.refunds.refund_requested import request_refund
from ..handlers.refunds.refund_resolve import resolve_refunds
from ..handlers.refunds.unlinked_refund_resolve import resolve_unlinked_refund
from ..handlers.subscription_changed_proration import change_subscription
from ..handlers.supplement import supplement_invoice, supplement_note
from ..messages.admission import INTERNAL_SOURCE
from ..messages.envelope import Envelope
from ..values.codes import EventType
from ..values.records import Record, replace
from ..values.refusals import MustWait, OtherCustomer, Refused
from .approving import carry_out
from .credit_limits import check_within_limits
from .effect import require_effect
from .waits import Waits

_HANDLERS: dict[type[m.Data], Callable[[UnitOfWork, Any], None]] = {
    m.InvoiceFinalized: finalize_invoice,
    m.PaymentUpdated: update_payment,
    m.PaymentDisputed: update_dispute,
    m.RefundRequested: request_refund,
    m.VoidRequested: request_void,
    m.SubscriptionChanged: change_subscription,
    m.UsageLate: bill_late_usage,
    m.CorrectionRequested: correct_invoice,
    m.ProviderRefundUpdated: update_refund,
    m.CreateNote: create_note,
    m.ImportNote: import_note,
    m.EditNote: edit_draft,
    m.IssueNote: issue_draft,
    m.ApplyNote: apply_note,
    m.PayOutNote: pay_out,
    m.VoidNote: void_note,
    m.SendNote: send_note,
    m.SupplementNote: supplement_note,
    m.SupplementInvoice: supplement_invoice,
    m.ResolveRefund: resolve_refunds,
    m.RecordRefund: record_refund,
    m.CustomerUpdated: update_customer,
    m.EraseCustomer: erase_customer,
    m.FileRefund: file_transfer,
    m.ExpireCredit: expire_credit,
    m.ResolveUnlinkedRefund: resolve_unlinked_refund,
    m.InvoiceVoidedUpstream: upstream_invoice.void_invoice,
    m.CreditSpentUpstream: upstream_invoice.spend_credit,
    m.NotesFetched: upstream_invoice.release_refunds,
    m.NoteIssuedUpstream: upstream_note.mirror_note,
    m.NoteVoidedUpstream: upstream_note.void_note,
}

# A short message can cost as much as its invoice is long, and the lane is locked meanwhile.
_LINES_PER_BATCH = 10_000


class Message(Record, frozen=True):
    arrival: Arrival
    envelope: Envelope
    origin: str | None = None


class Event(Record, frozen=True):
    """Holds the note and invoice as they stood once its message was carried out."""

    id: str
    type: EventType
    customer_id: str
    note: Note | None
    invoice: Invoice | None
    replacement: Invoice | None = None


@dataclass(slots=True)
class Decision:
    """What to write for one message. It is done unless it has a `verdict`."""

    message: Message
    verdict: Refused | MustWait | OtherCustomer | None = None
    note: Note | None = None
    invoice: Invoice | None = None
    invoices: list[Invoice] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # The ids of the notes that this message brought into being.
    made: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    arrived: set[str] = field(default_factory=set)
    requests: list[Request] = field(default_factory=list)
    customer: Customer | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def approval(self) -> Request | None:
        """The request that the message made or decided, if one had to wait."""
        for request in self.requests:
            if request.status != "not_needed":
                return request
        return None


def decide(books: Books, policy: Policy, message: Message, now: datetime) -> Decision:
    """What `message` does to `books`, which are left as they are."""
    work = UnitOfWork(books, policy, message.arrival, now)
    data, verdict = message.envelope.data, None
    try:
        if message.envelope.refusal or data is None:
            raise message.envelope.refusal or ValueError("a message has data or a refusal")
        work = carry_out(work, message.envelope, _handle)
        require_effect(message.envelope.expect, work.notes.values(), work.requests)
    except (Refused, MustWait, OtherCustomer) as error:
        verdict = error.with_traceback(None)
    if verdict is None:
        return _done(work, message)
    overdue = now >= message.arrival.received_at + policy.wait_limit
    if isinstance(verdict, MustWait) and verdict.expires and overdue:
        verdict = Refused("not_found", f"{verdict.detail}, and did not arrive in time")
    note, invoice = books.notes.get(work.note_id or ""), books.invoices.get(work.invoice_id or "")
    decision = Decision(message, verdict, note, invoice)
    # A provider also calls back about payments that are not ours, and those lapse quietly.
    by_provider = message.envelope.source == INTERNAL_SOURCE
    if isinstance(verdict, Refused) and not (by_provider and verdict.code == "not_found"):
        about = message.arrival.customer_id, _with_fewer_applications(note, invoice), invoice
        decision.events.append(Event(work.new_id("evt"), "message.rejected", *about))
    return decision


def _handle(work: UnitOfWork, data: m.Data) -> None:
    _HANDLERS[type(data)](work, data)
    keep_corrected_details(work)
    if work.arrival.credit_limits is not None:
        check_within_limits(work.notes.values(), work.arrival.credit_limits, work.policy)


def _done(work: UnitOfWork, message: Message) -> Decision:
    events = []
    for kind, note_id, invoice_id in work.events:
        invoice = work.find_invoice(invoice_id or "")
        replacement = None
        if invoice and kind == "invoice.rebilled":
            replacement = work.find_invoice(invoice.replaced_by or "")
        note = work.find_note(note_id or "")
        if kind == "credit_note.applied":
            note = _with_fewer_applications(note, invoice)
        # A message about a charge can touch the notes of any customer that the charge paid for.
        customer_id = note.customer_id if note else work.customer_id
        events.append(Event(work.new_id("evt"), kind, customer_id, note, invoice, replacement))
    return Decision(
        message,
        note=work.find_note(work.note_id or ""),
        invoice=work.find_invoice(work.invoice_id or ""),
        invoices=list(work.invoices.values()),
        notes=list(work.notes.values()),
        made=[note_id for note_id in work.notes if note_id not in work.books.notes],
        entries=work.entries,
        events=events,
        arrived=work.arrived,
        requests=work.requests,
        customer=work.customer,
        remarks=work.remarks,
    )


def _with_fewer_applications(note: Note | None, invoice: Invoice | None) -> Note | None:
    """Each try to spend a note has an event, so listing all in each would grow as their square."""
    if not note or len(note.applications) <= MOST_APPLICATIONS_LISTED:
        return note
    # The invoice has them all, where an abridged note may not.
    own = (x for x in invoice.credits if x.note_id == note.id) if invoice else ()
    return replace(note, applications=tuple(own))


def carry_forward(books: Books, decision: Decision) -> None:
    """Leave the books as the next message must find them."""
    books.add(decision.invoices, decision.notes)
    books.requests.add(decision.requests)
    if decision.customer:
        books.customers[decision.customer.id] = decision.customer
    if isinstance(wait := decision.verdict, MustWait):
        for key in wait.holds:
            books.holds[key][decision.message.arrival.position] = wait.key


def decide_in_order(
    books: Books, policy: Policy, messages: Iterable[Message], now: datetime, waits: Waits
) -> Iterator[Decision]:
    """Decide messages one after another, moving `books` along. Pass the outcome to `latest`.

    A message that waited goes as soon as its key comes about. If the batch cannot decide it, the
    customer's other messages are left out, so that it still goes first.
    """
    waits.put_holds(books)
    interrupted: set[str] = set()
    # By customer, the last message to issue a note that is not all applied to its invoice.
    last_gave: dict[str, int] = {}
    lines = 0
    for queued in messages:
        customer_id, reached = queued.arrival.customer_id, queued.arrival.position
        ready = [(reached, queued)]
        while ready and customer_id not in interrupted:
            if lines > _LINES_PER_BATCH:
                return
            position, message = heapq.heappop(ready)
            if position < last_gave.get(customer_id, 0):
                # A batch's notes share a time, and then count as older by their message's
                # position. This one's would be spent or matched before a note issued earlier.
                interrupted.add(customer_id)
                break
            decision = decide(books, policy, message, now)
            carry_forward(books, decision)
            for note in decision.notes:
                lines += len(note.lines)
                if note.position == position and note.total != note.applied_to_invoice:
                    last_gave[customer_id] = position
            lines += len(decision.invoice.lines) if decision.invoice else 0
            if isinstance(wait := decision.verdict, MustWait):
                waits.add(message, wait.key, wait.holds)
            elif _is_approved_rebill(decision):
                # No message claimed the replacement, so the batch was not told who waits for it.
                interrupted.add(customer_id)
            elif waits and decision.arrived:
                if (woken := waits.wake(books, customer_id, decision.arrived, reached)) is None:
                    interrupted.add(customer_id)
                for message in woken or ():
                    heapq.heappush(ready, (message.arrival.position, message))
            yield decision


def _is_approved_rebill(decision: Decision) -> bool:
    is_approval = isinstance(decision.message.envelope.data, m.ApproveNote)
    return is_approval and any(event.replacement for event in decision.events)


def latest(decisions: list[Decision]) -> list[Decision]:
    """Without the waits that ended within the batch."""
    last = {decision.message.arrival.position: decision for decision in decisions}
    return [x for x in decisions if last[x.message.arrival.position] is x]
