"""The part of EN 16931's semantic model that we write. Amounts are in minor units."""

from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from creditnotes.domain.messages.e_invoices import PaymentMeans
from creditnotes.domain.messages.facts import Delivery
from creditnotes.domain.messages.fields import Address
from creditnotes.domain.values.money import DIGITS, to_major

from ..content import Days, Reference
from ..vat import Category

CREDIT_NOTE, DEBIT_NOTE, INVOICE = "381", "383", "380"


class Identifier(NamedTuple):
    value: str
    scheme: str | None = None


class Money(NamedTuple):
    minor: int
    currency: str

    def __str__(self) -> str:
        # Even a zero is too much in the third place (UBL-DT-01).
        return to_major(self.minor, self.currency).removesuffix("0" * (DIGITS[self.currency] - 2))


class Remark(NamedTuple):
    text: str
    subject: str | None = None


@dataclass(frozen=True, kw_only=True)
class TradeParty:
    name: str | None
    trading_name: str | None = None
    address: Address
    vat_id: str | None
    tax_registration: Identifier | None = None
    legal_id: Identifier | None = None
    identifier: Identifier | None = None
    endpoint: Identifier | None = None
    contact_name: str | None = None
    phone: str | None = None
    email: str | None = None


@dataclass(frozen=True, kw_only=True)
class VatGroup:
    category: Category
    # None where the category has no rate.
    rate: str | None
    base: Money
    tax: Money
    exemption_code: str
    exemption_reason: str


@dataclass(frozen=True, kw_only=True, slots=True)
class Line:
    number: int
    remark: str
    name: str
    product_id: str
    # A price cannot be negative (BR-27), so the quantity takes the sign.
    quantity: Fraction
    unit: str
    # In major units, for `priced_quantity` units, or else for one.
    price: Fraction
    priced_quantity: Fraction | None
    charges: tuple[tuple[str, Money], ...]
    net: Money
    category: Category
    period: Days | None

    @property
    def rate(self) -> str | None:
        return None if self.category.code == "O" else self.category.rate


@dataclass(frozen=True, kw_only=True)
class Totals:
    net: Money
    tax: Money
    tax_in_tax_currency: Money | None
    gross: Money
    prepaid: Money | None
    rounding: Money | None
    payable: Money


@dataclass(frozen=True, kw_only=True)
class EInvoice:
    specification: str
    process: str | None
    number: str
    day: date
    type_code: str
    currency: str
    remarks: list[Remark]
    buyer_reference: str
    order_reference: str
    preceding: list[Reference]
    period: Days | None
    seller: TradeParty
    buyer: TradeParty
    tax_representative: TradeParty | None
    delivery: Delivery
    payment_means: PaymentMeans | None
    payment_terms: str
    groups: list[VatGroup]
    totals: Totals
    lines: list[Line]
