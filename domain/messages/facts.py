"""What the billing system and payment providers tell us."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..values.codes import DisputeStatus
from ..values.limits import MAX_LINES, MAX_PAYMENTS, MAX_TAXES_PER_LINE
from .bank_accounts import BankAccount
from .e_invoices import Terms
from .fields import (
    Address,
    AnyCase,
    CurrencyCode,
    Data,
    Flag,
    Id,
    Metadata,
    Model,
    Number,
    Outcome,
    Party,
    Period,
    Positive,
    ProviderName,
    Reason,
    Status,
    Text,
    Time,
    TimeOrDate,
    TimeZone,
    Unsigned,
)

# The accounts at a provider, such as `stripe:eu`, whose payments a message may speak for.
Accounts = Annotated[list[Id], Field(min_length=1, max_length=1000)]


class LineTax(Model):
    rate: Unsigned
    amount: Number | None = None
    # What the tax was charged on, where that is not the line's net.
    base: Number | None = None
    name: Text | None = None
    type: Text | None = None
    category: Text | None = None
    jurisdiction: Text | None = None
    exemption_reason: Text | None = None
    exemption_reason_code: Text | None = None


class InvoiceLine(Model):
    id: Id
    amount: Number
    description: Text | None = None
    quantity: Number = Decimal(1)
    unit: Id | None = None
    unit_price: Number | None = None
    discount: Unsigned | None = None
    taxes: list[LineTax] = Field(default=[], max_length=MAX_TAXES_PER_LINE)
    period: Period | None = None
    subscription_id: Id | None = None
    product_id: Id | None = None
    metadata: Metadata | None = None


class RefundOptions(Model):
    """What a provider needs to be told, besides the reference, to refund this payment."""

    connected_account: Id | None = None
    reverse_transfer: Flag | None = None
    refund_application_fee: Flag | None = None
    instructions_email: Id | None = None


class InvoicePayment(Data):
    id: Id
    amount: Unsigned
    invoice_id: Id | None = None
    status: Status = "succeeded"
    provider: ProviderName | None = None
    reference: Id | None = None
    payment_method_id: Id | None = None
    paid_at: Time | None = None
    refund_options: RefundOptions | None = None


class Delivery(Model):
    name: Text | None = None
    delivered_on: date | None = None
    address: Address | None = None


class InvoiceContent(Terms, Data):
    lines: list[InvoiceLine] = Field(min_length=1, max_length=MAX_LINES)
    number: Id | None = None
    entity: Id | None = None
    issued_at: TimeOrDate | None = None
    customer: Party | None = None
    seller: Party | None = None
    tax_representative: Party | None = None
    delivery: Delivery | None = None
    period: Period | None = None
    tax_inclusive: Flag = False
    discount: Unsigned | None = None
    total: Number | None = None
    rounding: Number | None = None
    taxes_withheld: Unsigned | None = None
    withholding: Unsigned | None = None
    credit_applied: Unsigned | None = None
    payments: list[InvoicePayment] = Field(default=[], max_length=MAX_PAYMENTS)
    order_reference: Text | None = None
    buyer_reference: Text | None = None
    tax_currency: CurrencyCode | None = None
    exchange_rate: Positive | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.tax_currency and self.exchange_rate is None:
            raise ValueError("tax_currency and exchange_rate must be given together")
        line_ids = [line.id for line in self.lines] + ["rounding"] * bool(self.rounding)
        refuse_repeats("line id", line_ids)
        refuse_repeats("payment id", [payment.id for payment in self.payments])
        return self


class InvoiceFinalized(InvoiceContent):
    id: Id
    customer_id: Id
    currency: CurrencyCode
    # Set by a connector. That system then applies credit, prorates and revises the invoice.
    billing_system: ProviderName | None = None

    @model_validator(mode="after")
    def _leaves_settling_to_its_system(self) -> Self:
        if self.billing_system and (self.credit_applied or self.withholding):
            raise ValueError("billing_system goes without credit_applied and withholding")
        return self


class Replacement(InvoiceContent):
    """A whole corrected invoice. What it leaves out of these is the old invoice's."""

    id: Id | None = None
    customer_id: Id | None = None
    currency: CurrencyCode | None = None


class PaymentUpdated(InvoicePayment):
    invoice_id: Id
    status: Status = Field()


class PaymentDisputed(Data):
    payment_id: Id | None = None
    status: Annotated[DisputeStatus, AnyCase]
    amount: Positive | None = None
    id: Id | None = None
    # How a provider's callback names the payment, and the currency of its `amount`.
    provider: ProviderName | None = None
    payment_reference: Id | None = None
    currency: CurrencyCode | None = None
    accounts: Accounts | None = None

    @model_validator(mode="after")
    def _names_a_payment(self) -> Self:
        if self.payment_id and (self.provider or self.payment_reference or self.currency):
            raise ValueError("provider, payment_reference and currency go without payment_id")
        if not (self.payment_id or (self.provider and self.payment_reference)):
            raise ValueError("payment_id is required, or else provider and payment_reference")
        return self


class MakesNote(Data):
    credit_note_id: Id | None = None
    memo: Text | None = None
    comment: Text | None = None
    custom_reason_code: Id | None = None


class RefundRequested(MakesNote):
    invoice_id: Id
    amount: Number | None = None
    payment_id: Id | None = None
    payment_method_id: Id | None = None
    reason: Reason | None = None
    bank_account: BankAccount | None = None

    @model_validator(mode="after")
    def _has_one_destination(self) -> Self:
        if self.bank_account and self.payment_method_id:
            raise ValueError("give bank_account or payment_method_id, not both")
        return self


class VoidRequested(MakesNote):
    invoice_id: Id
    # An empty list is refused: taken as "no lines", it would void the whole invoice.
    line_ids: list[Id] | None = Field(None, min_length=1, max_length=MAX_LINES)
    reason: Reason | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        refuse_repeats("line id", self.line_ids or [])
        if self.reason == "overpayment":
            raise ValueError("an overpayment is returned with refund.requested, not voided")
        return self


class SubscriptionChanged(MakesNote):
    subscription_id: Id | None = None
    invoice_id: Id | None = None
    line_id: Id | None = None
    change: Annotated[Literal["downgrade", "cancellation", "item_removal"], AnyCase]
    effective_at: Time
    new_amount: Unsigned | None = None
    new_quantity: Unsigned | None = None
    proration_behavior: Annotated[Literal["create_prorations", "none"], AnyCase] = (
        "create_prorations"
    )
    basis: Annotated[Literal["second", "day", "month"], AnyCase] = "second"
    timezone: TimeZone = "UTC"
    outcome: Outcome = "auto"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.line_id if self.invoice_id else self.subscription_id):
            raise ValueError("give subscription_id, or invoice_id with line_id")
        if self.change == "downgrade" and self.new_amount is None and self.new_quantity is None:
            raise ValueError("a downgrade needs new_amount or new_quantity")
        for name in ("new_amount", "new_quantity"):
            if self.change != "downgrade" and getattr(self, name):
                raise ValueError(f"{name} must be 0 or absent when change is {self.change}")
        return self


def _not_zero(quantity: Decimal) -> Decimal:
    if not quantity:
        raise ValueError("cannot be zero")
    return quantity


class LateUsage(Model):
    line_id: Id
    # Negative for units that were counted and not used.
    quantity: Annotated[Number, AfterValidator(_not_zero)]
    unit_price: Unsigned | None = None


class Rebill(MakesNote):
    """What the messages that replace an invoice share."""

    invoice_id: Id
    new_invoice_id: Id | None = None
    new_invoice_number: Id | None = None
    usage: list[LateUsage] | None = Field(None, min_length=1, max_length=MAX_LINES)
    replacement: Replacement | None = None

    @model_validator(mode="after")
    def _names_one_replacement(self) -> Self:
        if given := self.replacement:
            if given.id and self.new_invoice_id and given.id != self.new_invoice_id:
                raise ValueError("new_invoice_id and replacement.id differ")
            if given.number and self.new_invoice_number not in (None, given.number):
                raise ValueError("new_invoice_number and replacement.number differ")
        return self

    @property
    def replacement_id(self) -> str | None:
        return self.new_invoice_id or (self.replacement.id if self.replacement else None)


class UsageLate(Rebill):
    late_events: Annotated[Literal["rebill", "ignore"], AnyCase]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.late_events == "rebill" and (self.usage is None) == (self.replacement is None):
            raise ValueError("give either usage or replacement")
        return self


class ProviderRefundUpdated(MakesNote):
    provider: ProviderName
    payment_reference: Id
    # A provider that refuses a request outright never gives the refund an id.
    provider_refund_id: Id | None = None
    amount: Positive
    status: Status
    currency: CurrencyCode | None = None
    refund_id: Id | None = None
    failure_reason: Text | None = None
    issue_note: Flag | None = None
    accounts: Accounts | None = None

    @model_validator(mode="after")
    def _names_a_refund(self) -> Self:
        if not (self.provider_refund_id or self.refund_id):
            raise ValueError("provider_refund_id is required")
        return self


def refuse_repeats(what: str, values: list[str]) -> None:
    seen: set[str] = set()
    for value in values:
        if value in seen:
            raise ValueError(f"{what} {value!r} is used twice")
        seen.add(value)
