"""The settings of a billing system. An entity may have its own, in `provider_accounts`."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, SecretStr, StringConstraints

from creditnotes.domain.messages.fields import ProviderName

from .credential_types import BaseUrl, Key, RateLimit, each

# What each built-in billing system is known by.
BILLING_KEYS = {"stripe": "stripe_api_key", "chargebee": "chargebee_api_key"}


def _login(login: str) -> None:
    if not all(login.partition(":")):
        raise ValueError("must be user:password")


class BillingCredentials(BaseModel):
    billing_system: ProviderName | None = None
    # For a billing system that a plug-in gives.
    billing_options: dict[str, Any] = Field(default={}, repr=False)
    chargebee_site: Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9-]{1,63}$")] | None = None
    chargebee_base_url: BaseUrl | None = None
    chargebee_api_key: Key | None = None
    chargebee_webhook_login: Annotated[SecretStr, each(_login)] | None = None
    # Off until a test site shows whether Chargebee also books our refunds by itself.
    chargebee_write_back: bool = False
    chargebee_reason_code: Annotated[str, StringConstraints(min_length=1, max_length=100)] = "Other"
    # Its lowest limit is 150 a minute.
    chargebee_rate_limit: RateLimit = 2

    @property
    def chargebee_url(self) -> str:
        return self.chargebee_base_url or f"https://{self.chargebee_site}.chargebee.com/api/v2"

    def check_billing(self, place: str, *, production: bool) -> None:
        system = self.billing_system
        if (key := BILLING_KEYS.get(system or "")) and not getattr(self, key):
            raise ValueError(f"{place}{key} is needed too, as billing_system is {system}")
        if system != "chargebee":
            return
        if not (self.chargebee_site or self.chargebee_base_url):
            raise ValueError(f"{place}chargebee_site is needed too, as billing_system is {system}")
        if production and not self.chargebee_url.startswith(("https://", "http://127.0.0.1:")):
            raise ValueError(f"{place}chargebee_base_url must be https:// in production")
