"""Provider settings."""

import re
from datetime import datetime
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import ConfigDict, Field, SecretStr, model_validator

from creditnotes.adapters.webhooks.signing import key_of
from creditnotes.domain.books.policy import DEFAULT_ENTITY
from creditnotes.domain.messages.fields import Id, ProviderName, Time, TimeOrDate

from .base import SettingsGroup
from .billing import BILLING_KEYS, BillingCredentials
from .credential_types import BaseUrl, Key, RateLimit, each

ADYEN_TEST_URL = "https://checkout-test.adyen.com/v72"
# A provider is in use once one of these is set, and then needs them all.
REQUIRED = {
    "stripe": ("stripe_api_key",),
    "paypal": ("paypal_client_id", "paypal_client_secret"),
    "adyen": ("adyen_api_key", "adyen_merchant_account"),
    "http": ("http_base_url", "http_secret"),
}


def _hexadecimal(key: str) -> None:
    if not re.fullmatch(r"([0-9a-fA-F]{2})+", key):
        raise ValueError("must be hexadecimal, as Adyen shows it")


SigningSecrets = Annotated[SecretStr, each(key_of)]


class Credentials(BillingCredentials):
    """The settings that an entity may have of its own."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    stripe_api_key: Key | None = None
    stripe_base_url: BaseUrl = "https://api.stripe.com"
    stripe_webhook_secret: Annotated[SecretStr, each(str)] | None = None
    stripe_rate_limit: RateLimit = 25
    paypal_client_id: Id | None = None
    paypal_client_secret: Key | None = None
    paypal_base_url: BaseUrl = "https://api-m.paypal.com"
    paypal_webhook_id: Id | None = None
    paypal_rate_limit: RateLimit = 25
    adyen_api_key: Key | None = None
    adyen_merchant_account: Id | None = None
    adyen_base_url: BaseUrl = ADYEN_TEST_URL
    adyen_hmac_key: Annotated[SecretStr, each(_hexadecimal)] | None = None
    adyen_rate_limit: RateLimit = 25
    http_base_url: BaseUrl | None = None
    http_secret: SigningSecrets | None = None
    http_webhook_secret: SigningSecrets | None = None
    http_rate_limit: RateLimit = 25
    http_key_hours: Annotated[int, Field(ge=0, le=24 * 3650)] = 24
    # What happened before this is the old system's: `reconcile` only lists it, and no note of that
    # time is written back.
    go_live: TimeOrDate | None = None
    # Each plug-in's own options, by the provider's name.
    provider_options: dict[ProviderName, dict[str, Any]] = Field(default={}, repr=False)

    def uses(self, provider: str) -> bool:
        return any(getattr(self, name) for name in REQUIRED[provider])

    def check(self, place: str, *, production: bool) -> None:
        for provider, names in REQUIRED.items():
            if not self.uses(provider):
                continue
            if missing := [name for name in names if not getattr(self, name)]:
                raise ValueError(f"{place}{missing[0]} is needed too, to use {provider}")
            url = urlsplit(getattr(self, f"{provider}_base_url"))
            private = provider == "http" or url.hostname in ("localhost", "127.0.0.1", "::1")
            if production and url.scheme != "https" and not private:
                raise ValueError(f"{place}{provider}_base_url must be https:// in production")
        if production and self.uses("adyen") and self.adyen_base_url == ADYEN_TEST_URL:
            raise ValueError(f"{place}adyen_base_url must be your live address in production")


class ProviderSettings(Credentials, SettingsGroup):
    model_config = SettingsGroup.model_config

    # By entity. What an entity's table leaves out is as above.
    provider_accounts: dict[Id, Credentials] = {}
    provider_timeout_seconds: Annotated[float, Field(gt=0, le=300)] = 20
    reconcile_seconds: Annotated[int, Field(ge=1, le=7 * 86_400)] = 600
    # Each day, workers compare this many recent days with the providers' lists.
    reconcile_days: Annotated[int, Field(ge=0, le=120)] = 0
    refund_overdue_hours: Annotated[int, Field(ge=0, le=24 * 365)] = 24
    restored_from: Time | None = None
    billing_sync_minutes: Annotated[int, Field(ge=1, le=24 * 60)] = 15
    billing_grace_seconds: Annotated[int, Field(ge=0, le=86_400)] = 300

    @property
    def shared_entity(self) -> str | None:
        """The one that a billing system set at the top level is for, if that is clear."""
        entities = getattr(self, "entities", {})
        others = [name for name in entities if not self._bills_alone(name)]
        return others[0] if len(others) == 1 else None

    @property
    def billing_credentials(self) -> dict[str | None, Credentials]:
        """For each entity that has a billing system. None is the default entity."""
        found: dict[str | None, Credentials] = {
            name: self.credentials_of(name)
            for name in self.provider_accounts
            if self._bills_alone(name)
        }
        key = BILLING_KEYS.get(self.billing_system or "")
        is_only_a_default = bool(found) and not (
            getattr(self, key) if key else self.billing_options
        )
        if self.billing_system and not is_only_a_default:
            found[self.shared_entity] = self.credentials_of(self.shared_entity or DEFAULT_ENTITY)
        return found

    def _bills_alone(self, entity: str) -> bool:
        own = self.provider_accounts.get(entity, Credentials())
        system = own.billing_system or self.billing_system
        marks = {"billing_system", BILLING_KEYS.get(system or "", "billing_options")}
        return bool(system and marks & own.model_fields_set)

    @model_validator(mode="after")
    def _billing_is_whole(self) -> Self:
        entities, keys = getattr(self, "entities", {}), set()
        for entity, given in self.billing_credentials.items():
            place = f"provider_accounts.{entity}." if entity in self.provider_accounts else ""
            given.check_billing(place, production=getattr(self, "production", False))
            is_taken = (entities and DEFAULT_ENTITY not in entities) or self._bills_alone(
                DEFAULT_ENTITY
            )
            if entity is None and is_taken:
                raise ValueError(
                    "billing_system: it is not clear whose invoices these are; set it and its key"
                    " in provider_accounts.<entity>"
                )
            if key := getattr(given, BILLING_KEYS.get(given.billing_system or "", ""), None):
                if key in keys:
                    raise ValueError("billing_system: two entities cannot read the same account")
                keys.add(key)
        return self

    def go_live_of(self, account: str) -> datetime | None:
        """Of a provider's account. One that entities share has the top level's."""
        return self.credentials_of(account.partition(":")[2]).go_live

    def credentials_of(self, entity: str | None) -> Credentials:
        shared = {name: getattr(self, name) for name in Credentials.model_fields}
        own = self.provider_accounts.get(entity or "", Credentials())
        chosen = shared | {name: getattr(own, name) for name in own.model_fields_set}
        chosen["provider_options"] = self.provider_options | {
            name: self.provider_options.get(name, {}) | options
            for name, options in own.provider_options.items()
        }
        return Credentials.model_construct(**chosen)

    @model_validator(mode="after")
    def _accounts_are_whole(self) -> Self:
        production = getattr(self, "production", False)
        # The top level may hold only what the entities share, such as one Adyen key.
        if not self.provider_accounts:
            self.check("", production=production)
        entities = getattr(self, "entities", {}) or [DEFAULT_ENTITY] * production
        for entity in self.provider_accounts:
            if entities and entity not in entities:
                raise ValueError(f"provider_accounts.{entity}: there is no such entity")
        for entity in {*self.provider_accounts, *entities} if self.provider_accounts else ():
            place = f"provider_accounts.{entity}."
            self.credentials_of(entity).check(place, production=production)
        return self
