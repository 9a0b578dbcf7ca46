"""The settings that decisions depend on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from string import Formatter
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ..messages.bank_accounts import BankAccount
from ..messages.e_invoices import Terms
from ..messages.fields import CurrencyCode, Id, Party, Profile, Text, TimeZone, Unsigned
from ..messages.mailbox import Email
from ..values.refusals import Refused, invalid

DEFAULT_ENTITY = "default"
MAX_FOOTER_LENGTH = 1000

DEFAULT_TAX_REASON_CODES = {
    **dict.fromkeys(("duplicate", "billing_error", "void"), "correction"),
    **dict.fromkeys(("fraudulent", "order_cancellation", "cancellation"), "cancellation"),
    **dict.fromkeys(("refund", "product_unsatisfactory", "item_removal"), "return"),
    **dict.fromkeys(
        (
            *("order_change", "service_unsatisfactory", "service_outage", "waiver"),
            *("downgrade", "promotional_credit", "goodwill"),
        ),
        "price_reduction",
    ),
    "overpayment": "overpayment",
    "other": "other",
}


def placeholders(number_format: str) -> set[str]:
    return {name for _, name, _, _ in Formatter().parse(number_format) if name is not None}


def _number_format(text: str) -> str:
    if not {"number"} <= placeholders(text) <= {"number", "year", "yy"}:
        raise ValueError("must hold {number}, and may hold {year} or {yy}: 'CN-{year}-{number:06}'")
    try:
        text.format(number=1, year=2000, yy="00")
    except LookupError:
        raise ValueError("a placeholder cannot hold another") from None
    return text


NumberFormat = Annotated[Id, AfterValidator(_number_format)]
FirstNumber = Annotated[int, Field(ge=1, le=10**15)]
# By currency, the most that one caller may give a customer without approval.
Thresholds = dict[CurrencyCode, Unsigned]


class Entity(Terms):
    """A legal entity that bills. Each has its own numbers, and credit never leaves it."""

    seller: Party | None = None
    timezone: TimeZone = "UTC"
    # That of its books. The exports then show every amount in it too.
    currency: CurrencyCode | None = None
    # For documents: the locale of customers who have none, an image file's path, and small print.
    locale: Annotated[str, Field(pattern=r"^[A-Za-z]{2,3}([-_][A-Za-z0-9]{2,8})*$")] | None = None
    logo: Text | None = None
    footer: Annotated[Text, Field(max_length=MAX_FOOTER_LENGTH)] | None = None
    # Unset, it is `en16931`, and nobody is told of a note that has no e-invoice.
    e_invoice: Profile | None = None
    email_from: Email | None = None
    # What refunds by bank transfer are paid from.
    bank_account: BankAccount | None = None
    number_format: NumberFormat = "CN-{year}-{number:06}"
    debit_number_format: NumberFormat = "DN-{year}-{number:06}"
    rebill_number_format: NumberFormat = "RB-{year}-{number:06}"
    first_number: FirstNumber = 1
    first_debit_number: FirstNumber = 1
    first_rebill_number: FirstNumber = 1
    first_number_year: int | None = None
    approval_above: Thresholds | None = None

    @model_validator(mode="after")
    def _series_differ(self) -> Self:
        if self.number_format == self.debit_number_format:
            raise ValueError("number_format and debit_number_format must differ")
        if self.seller and (self.seller.e_invoice or self.seller.buyer_reference):
            raise ValueError("a seller has no buyer_reference, and e_invoice belongs to the entity")
        return self

    @cached_property
    def seller_details(self) -> dict[str, Any] | None:
        return self.seller.model_dump(exclude_none=True) if self.seller else None

    @cached_property
    def letterhead(self) -> dict[str, Any] | None:
        """The settings that shape a document. A note keeps them, so that it never changes."""
        shaping = {"timezone", "locale", "logo", "footer", "e_invoice", *Terms.model_fields}
        return self.model_dump(include=shaping, exclude_defaults=True) or None

    def series(self, name: str) -> tuple[str, int]:
        """The format and first number of the series `credit`, `debit` or `rebill`."""
        return {
            "credit": (self.number_format, self.first_number),
            "debit": (self.debit_number_format, self.first_debit_number),
            "rebill": (self.rebill_number_format, self.first_rebill_number),
        }[name]


_UNCONFIGURED = Entity()


@dataclass(frozen=True)
class Policy:
    # Random, and stored with the books. Ids and provider keys derive from it.
    deployment: str
    production: bool = False
    entities: Mapping[str, Entity] = field(default_factory=dict)
    sends_email: bool = False
    auto_apply: bool = True
    note_outside_refunds: bool = True
    reason_codes: frozenset[str] = frozenset()
    require_reason_code: bool = False
    tax_reason_codes: Mapping[str, str] = field(default_factory=DEFAULT_TAX_REASON_CODES.copy)
    wait_limit: timedelta = timedelta(hours=72)
    # Providers that can pay to a method other than the one that was charged.
    payout_providers: frozenset[str] = frozenset()
    # The accounts that entities have of their own at a provider, such as `stripe:eu`.
    own_accounts: frozenset[str] = frozenset()
    approval_above: Thresholds | None = None
    approve_upstream_refunds: bool = False
    # For each entity that has a billing system, whether its notes are written there.
    writes_back: Mapping[str, bool] = field(default_factory=dict)

    @cached_property
    def has_approvals(self) -> bool:
        return any(x is not None for x in map(self.thresholds, ("", *self.entities)))

    def thresholds(self, entity: str) -> Thresholds | None:
        """None if the entity needs no approvals."""
        own = self.entity(entity).approval_above
        return self.approval_above if own is None else own

    def account(self, provider: str, entity: str) -> str:
        own = f"{provider}:{entity}"
        return own if own in self.own_accounts else provider

    def entity(self, name: str) -> Entity:
        return self.entities.get(name, _UNCONFIGURED)

    def seller(self, name: str) -> dict[str, Any] | None:
        return self.entity(name).seller_details

    def entity_name(self, given: str | None) -> str:
        if not self.production:
            return given or DEFAULT_ENTITY
        known = list(self.entities) or [DEFAULT_ENTITY]
        if given in known or (given is None and len(known) == 1):
            return given or known[0]
        fault = f"{given!r} is not a configured entity" if given else "entity must be named"
        raise Refused("unknown_entity", f"{fault}; the entities are {', '.join(known)}")

    def check_reason_code(self, code: str | None, *, by_operator: bool) -> None:
        if code is None and not (by_operator and self.require_reason_code):
            return
        if self.reason_codes and code not in self.reason_codes:
            fault = "is required" if code is None else f"{code!r} is unknown"
            known = ", ".join(sorted(self.reason_codes))
            raise invalid("custom_reason_code", f"{fault}; the codes are {known}")
