"""What an entity's general ledger calls our accounts."""

from decimal import Decimal
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from ..messages.fields import AsText, Id, Model, ProviderName, Reason, Unsigned
from ..values.tax import Tax
from .conversion import SALES
from .journal import Account

# The ledger takes the tax out of whatever is booked to this account, and accepts no key for it.
AUTOMATIC = "automatic"
Code = Annotated[Id, AsText]


class Mapped(NamedTuple):
    name: str
    tax_key: str | None = None


class Rule(Model):
    """It holds for a leg of `account` that meets every condition given."""

    account: Account
    name: Code
    tax_key: Code | None = None
    reason: Reason | None = None
    provider: ProviderName | None = None
    tax_rate: Unsigned | None = None
    tax_category: Id | None = None
    jurisdiction: Id | None = None

    @model_validator(mode="after")
    def _fits_its_account(self) -> Self:
        is_sales = self.account in SALES
        if self.tax_key and not (is_sales and self.tax_rate is not None):
            raise ValueError("a tax_key needs a tax_rate, and the account sales_returns or revenue")
        if self.reads_tax and not (is_sales or self.account == "tax_payable"):
            raise ValueError("only sales_returns, revenue and tax_payable can differ by tax")
        return self

    @property
    def reads_tax(self) -> bool:
        return any(x is not None for x in (self.tax_rate, self.tax_category, self.jurisdiction))

    def holds(self, tax: Tax | None, reason: str | None, provider: str | None) -> bool:
        return (
            self.reason in (None, reason)
            and self.provider in (None, provider)
            and self.tax_rate in (None, tax and Decimal(tax.rate))
            and self.tax_category in (None, tax and tax.category)
            and self.jurisdiction in (None, tax and tax.jurisdiction)
        )


class Datev(Model):
    """What the header of a booking batch says of the client."""

    consultant: Annotated[int, Field(ge=1001, le=9_999_999)]
    client: Annotated[int, Field(ge=1, le=99_999)]
    account_length: Annotated[int, Field(ge=4, le=8)] = 4
    fiscal_year_start_month: Annotated[int, Field(ge=1, le=12)] = 1
    chart: Annotated[str, Field(pattern=r"^[0-9]{2}$")] | None = None
    # Festschreibung: the bookings cannot be changed once they are imported.
    lock: bool = False


class Ledger(Model):
    accounts: dict[Account, Code] = Field(default={})
    rules: list[Rule] = Field(default=[])
    datev: Datev | None = None

    def mapped(
        self, account: str, tax: Tax | None, reason: str | None, provider: str | None
    ) -> Mapped | None:
        """By the first rule that holds, or else by `accounts`."""
        for rule in self.rules:
            if rule.account == account and rule.holds(tax, reason, provider):
                return Mapped(rule.name, rule.tax_key)
        name = self.accounts.get(account)  # type: ignore[call-overload]
        return Mapped(name) if name else None
