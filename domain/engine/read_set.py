"""Which part of the books a batch of messages can touch."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import Literal

from .. import messages as m
from ..books.approvals import Request
from ..books.invoices import Invoice
from ..books.notes import Note
from ..books.payments import MANUAL
from ..books.policy import Policy
from ..messages.envelope import read_data
from ..messages.facts import InvoiceContent
from ..values.money import DIGITS
from ..values.refusals import Refused
from .giving import REPORTS

# A provider, and its name for a charge.
Reference = tuple[str, str]


# The parts of a customer's history that can grow long, and that some messages do not need:
# an invoice's other payments, a note's earlier applications, and the refunds that are settled.
History = Literal["payments", "applications", "refunds"]
_NONE: frozenset[History] = frozenset()
_UNNEEDED: dict[type[m.Data], frozenset[History]] = {
    m.PaymentUpdated: frozenset({"payments", "applications"}),
    m.InvoiceFinalized: frozenset({"applications"}),
    m.ApplyNote: frozenset({"applications"}),
    m.RefundRequested: frozenset({"refunds"}),
    m.ProviderRefundUpdated: frozenset({"refunds"}),
    m.CreateNote: frozenset({"refunds"}),
}


@dataclass(slots=True)
class ChargeChange:
    customer_ids: set[str] = field(default_factory=set)
    # Whether the provider has done something to it, which can touch any note of its invoices.
    is_reported: bool = False

    def note(self, customer_id: str, *, is_reported: bool) -> None:
        self.customer_ids.add(customer_id)
        self.is_reported |= is_reported


@dataclass
class ReadSet:
    invoice_ids: set[str] = field(default_factory=set)
    payment_ids: set[str] = field(default_factory=set)
    note_ids: set[str] = field(default_factory=set)
    refund_ids: set[str] = field(default_factory=set)
    # Those that an operator means to record as failed.
    refunds_to_fail: set[str] = field(default_factory=set)
    references: set[Reference] = field(default_factory=set)
    # Periods of these subscriptions that end after the time given.
    subscriptions: set[tuple[str, datetime]] = field(default_factory=set)
    # Cancellations that name a line, whose subscription is known only once its invoice is.
    line_cancellations: set[tuple[str, datetime]] = field(default_factory=set)
    new_subscriptions: set[tuple[str, str]] = field(default_factory=set)
    # Payments that arrive or change, with their customers.
    payments: list[tuple[str, m.InvoicePayment]] = field(default_factory=list)
    disputed_payment_ids: set[str] = field(default_factory=set)
    # The provider's ids of the unlinked refunds that an operator resolves.
    unlinked_refund_ids: set[str] = field(default_factory=set)
    # By customer, entity and currency: the most credit that new invoices could use.
    balances: dict[tuple[str, str, str], int] = field(default_factory=dict)
    # Those whose billing system has spent, issued or voided something.
    upstream_customers: set[str] = field(default_factory=set)
    # Numbers that may be those of our own notes, coming back from a billing system.
    copied_numbers: set[str] = field(default_factory=set)
    # Those who spend credit here that a billing system may have too.
    spending_customers: set[str] = field(default_factory=set)
    # Whether a billing system is only read, though it may have been written to before.
    is_writing_off: bool = False
    numbers: set[str] = field(default_factory=set)
    provider_refund_ids: set[str] = field(default_factory=set)
    approval_ids: set[str] = field(default_factory=set)
    # Set once a message may approve a request, whose command then needs its own part of the books.
    approving_under: Policy | None = None
    # Customers to whom the batch may give something that counts toward a threshold.
    recipients: set[str] = field(default_factory=set)
    # Customers whose details a standalone note may take, and those who are to be erased.
    buyers: set[str] = field(default_factory=set)
    erasures: set[str] = field(default_factory=set)
    # By customer, what none of their messages needs.
    unneeded: dict[str, frozenset[History]] = field(default_factory=dict)
    # The provider's ids of the refunds that it reports on.
    reported_refund_ids: set[str] = field(default_factory=set)

    def not_needing(self, history: History) -> set[str]:
        return {customer_id for customer_id, parts in self.unneeded.items() if history in parts}

    def add(self, data: m.Data, customer_id: str, policy: Policy) -> None:
        fields = data.__dict__
        self._add_names(fields)
        unneeded = _UNNEEDED.get(type(data), _NONE)
        if fields.get("reverses") or getattr(fields.get("outcome"), "link_refund", None):
            unneeded = _NONE
        self.unneeded[customer_id] = self.unneeded.get(customer_id, unneeded) & unneeded
        content = data.replacement if isinstance(data, m.Rebill) else data
        if isinstance(content, InvoiceContent):
            self.payment_ids.update(payment.id for payment in content.payments)
            self.payments += ((customer_id, payment) for payment in content.payments)
            self.new_subscriptions.update(
                (customer_id, line.subscription_id)
                for line in content.lines
                if line.subscription_id
            )
        if policy.writes_back:
            self._add_for_billing_system(data, customer_id)
            self.is_writing_off = not all(policy.writes_back.values())
        if policy.has_approvals and not isinstance(data, REPORTS):
            self.recipients.add(customer_id)
        makes_note = isinstance(data, m.CreateNote | m.NoteIssuedUpstream)
        if makes_note and fields["customer_id"] and not fields["invoice_id"]:
            self.buyers.add(fields["customer_id"])
        match data:
            case m.Ruling():
                self.approving_under = policy
                self.approval_ids.update(filter(None, [data.approval_id]))
            case m.CustomerUpdated():
                self.buyers.add(data.customer_id)
            case m.EraseCustomer():
                self.erasures.add(data.customer_id)
            case m.InvoiceFinalized():
                self.invoice_ids.add(data.id)
                if data.credit_applied is None and policy.auto_apply and not data.billing_system:
                    self._add_balance(data, policy)
            case m.PaymentUpdated():
                self.payment_ids.add(data.id)
                self.payments.append((customer_id, data))
            case m.Rebill(replacement_id=str(invoice_id)):
                self.invoice_ids.add(invoice_id)
            case m.SubscriptionChanged():
                if data.subscription_id:
                    self.subscriptions.add((data.subscription_id, data.effective_at))
                if data.invoice_id and data.change == "cancellation":
                    self.line_cancellations.add((customer_id, data.effective_at))
            case m.ProviderRefundUpdated():
                self.references.add((data.provider, data.payment_reference))
                self.reported_refund_ids.update(filter(None, [data.provider_refund_id]))
                if data.refund_id:
                    self.refund_ids.add(data.refund_id)
            case m.FileRefund():
                self.refund_ids.add(data.refund_id)
            case m.RecordRefund():
                self.refund_ids.add(data.refund_id)
                if data.status == "failed":
                    self.refunds_to_fail.add(data.refund_id)
            case m.PaymentDisputed(provider=str(provider), payment_reference=str(reference)):
                self.references.add((provider, reference))
            case m.PaymentDisputed(payment_id=str(payment_id)):
                self.disputed_payment_ids.add(payment_id)
            case m.ResolveUnlinkedRefund():
                self.unlinked_refund_ids.add(data.provider_refund_id)
            case m.InvoiceVoidedUpstream() | m.CreditSpentUpstream() | m.NoteVoidedUpstream():
                self.upstream_customers.add(customer_id)
            case m.NotesFetched():
                self.unlinked_refund_ids.update(data.without_note, data.listed_only)
            case m.NoteIssuedUpstream():
                refund_ids = [refund.provider_refund_id for refund in data.refunds]
                self.upstream_customers.add(customer_id)
                self.numbers.add(data.number)
                self.copied_numbers.add(data.number)
                self.provider_refund_ids.update(refund_ids)
                self.unlinked_refund_ids.update(refund_ids)
            case m.ImportNote():
                self.numbers.add(data.number)
                self.provider_refund_ids.update(data.provider_refund_ids)

    def add_note(self, note: Note) -> None:
        """What a stored note leads on to."""
        self._add_names(note.draft or {})
        if note.invoice_id:
            self.invoice_ids.add(note.invoice_id)
        elif not note.is_issued:
            self.buyers.add(note.customer_id)
        self.approval_ids.update(approval.id for approval in note.waiting_approvals)

    def add_request(self, request: Request) -> None:
        """What deciding a stored request leads on to."""
        self._add_names({"credit_note_id": request.note_id, "invoice_id": request.invoice_id})
        if self.approving_under and request.data is not None:
            data = read_data(request.type, request.data)
            self.add(data, request.customer_id, self.approving_under)

    def charges(self, invoices: Iterable[Invoice]) -> dict[Reference, ChargeChange]:
        """The charges that the batch can change, given the invoices that it names."""
        changes: dict[Reference, ChargeChange] = defaultdict(ChargeChange)
        for reference in self.references:
            changes[reference].is_reported = True
        references = {}
        for invoice in invoices:
            for paid in invoice.payments:
                references[paid.id] = reference = paid.provider, paid.reference
                is_reported = paid.id in self.disputed_payment_ids or any(
                    x.provider_refund_id in self.unlinked_refund_ids for x in paid.outside_refunds
                )
                if is_reported or reference in changes:
                    changes[reference].note(invoice.customer_id, is_reported=is_reported)
        for customer_id, told in self.payments:
            before = references.get(told.id, (MANUAL, told.id))
            references[told.id] = told.provider or before[0], told.reference or before[1]
            for reference in (before, references[told.id]):
                is_reported = told.id in self.disputed_payment_ids
                changes[reference].note(customer_id, is_reported=is_reported)
        return changes

    def later_periods(self, invoices: Iterable[Invoice]) -> set[tuple[str, datetime]]:
        """As `subscriptions`, for what cancelling a line of these invoices can reach."""
        billed = self.new_subscriptions | {
            (invoice.customer_id, line.subscription_id)
            for invoice in invoices
            for line in invoice.lines
            if line.subscription_id
        }
        earliest = dict(sorted(self.line_cancellations, reverse=True))
        return {(name, earliest[customer]) for customer, name in billed if customer in earliest}

    def _add_names(self, fields: dict[str, object]) -> None:
        for name, ids in (
            ("invoice_id", self.invoice_ids),
            ("payment_id", self.payment_ids),
            ("credit_note_id", self.note_ids),
            ("reverses", self.note_ids),
        ):
            if isinstance(value := fields.get(name), str):
                ids.add(value)

    def _add_for_billing_system(self, data: m.Data, customer_id: str) -> None:
        match data:
            case m.InvoiceFinalized(billing_system=None) | m.ApplyNote() | m.PayOutNote():
                self.spending_customers.add(customer_id)
            case m.VoidNote() | m.IssueNote() | m.CreateNote(reverses=str()):
                self.spending_customers.add(customer_id)
            case m.ResolveRefund():
                self.upstream_customers.add(customer_id)

    def _add_balance(self, data: m.InvoiceFinalized, policy: Policy) -> None:
        try:
            book = (data.customer_id, policy.entity_name(data.entity), data.currency)
        except Refused:
            return
        # A cheap bound in whole major units: each part is rounded up, and discounts are ignored.
        most = math.ceil(abs(data.rounding)) if data.rounding else 0
        for line in data.lines:
            amount = math.ceil(abs(line.amount)) + 1
            most += amount
            for tax in line.taxes:
                base = amount if tax.base is None else math.ceil(abs(tax.base))
                by_rate = math.ceil(Fraction(base * math.ceil(tax.rate), 100)) + 1
                most += by_rate if tax.amount is None else math.ceil(abs(tax.amount))
        most *= 10 ** DIGITS[data.currency]
        self.balances[book] = min(2**62, self.balances.get(book, 0) + most)
