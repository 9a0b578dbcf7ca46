"""The billing systems that the settings and plug-ins give, one for each account."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from importlib.metadata import entry_points
from typing import TypeVar

from creditnotes.adapters.billing import Connector, EntityScope
from creditnotes.adapters.postgres.billing import progress
from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.providers.api import Endpoint
from creditnotes.domain.books.policy import DEFAULT_ENTITY, Policy

from ..refunds.provider_calls import PacedCalls
from ..settings import CannotRun, Settings
from ..settings.credential_types import several
from ..settings.providers import Credentials

ENTRY_POINT = "creditnotes.billing"
T = TypeVar("T")


class BillingAccount(PacedCalls):
    """Named as its system, with `:entity` unless it is the default entity's."""

    def __init__(
        self, entity: str | None, given: Credentials, settings: Settings, policy: Policy, pool: Pool
    ) -> None:
        assert given.billing_system
        self.system, self.credentials = given.billing_system, given
        self.scope = EntityScope.of(entity)
        self.entity = entity or DEFAULT_ENTITY
        self.connector = connector_for(self.scope, given, settings)
        self.grace = timedelta(seconds=settings.billing_grace_seconds)
        self.catch_up_every = timedelta(minutes=settings.billing_sync_minutes)
        self._go_live = given.go_live
        self._connected_at: datetime | None = None
        # A provider that also bills has one rate limit for both.
        shared = policy.account(self.system, self.entity)
        name = account_name(self.system, entity)
        super().__init__(
            name,
            self.connector.rate_limit,
            pool,
            settings.provider_timeout_seconds,
            paced_as=shared if self.system == "stripe" else name,
        )

    async def go_live(self) -> datetime:
        """What happened before it is mirrored, but gets no note and is not written back."""
        connected_at = await self.connected_at()
        return self._go_live or connected_at

    async def connected_at(self) -> datetime:
        if not self._connected_at:
            async with self._pool.acquire() as connection:
                self._connected_at = await progress.connected_at(connection, self.name)
        return self._connected_at

    async def each(self, items: AsyncIterator[T]) -> AsyncIterator[T]:
        """As `call`, for each step of something that a connector lists."""
        while (item := await self.call(lambda: anext(items, None))) is not None:
            yield item

    def id_there(self, our_id: str) -> str:
        """Of an invoice, a customer or an imported note."""
        return self.connector.id_there(our_id)


def account_name(system: str, entity: str | None) -> str:
    return system if entity in (None, DEFAULT_ENTITY) else f"{system}:{entity}"


def billing_accounts(settings: Settings, policy: Policy, pool: Pool) -> dict[str, BillingAccount]:
    """By entity."""
    given = settings.billing_credentials.items()
    made = (BillingAccount(entity, own, settings, policy, pool) for entity, own in given)
    return {account.entity: account for account in made}


def connector_for(scope: EntityScope, given: Credentials, settings: Settings) -> Connector:
    seconds = settings.provider_timeout_seconds
    if given.billing_system == "stripe" and given.stripe_api_key:
        from creditnotes.adapters.billing.stripe import StripeBilling

        endpoint = Endpoint(given.stripe_base_url, given.stripe_rate_limit, seconds)
        key, secrets = given.stripe_api_key.get_secret_value(), several(given.stripe_webhook_secret)
        return StripeBilling(endpoint, key, secrets, scope)
    if given.billing_system == "chargebee" and given.chargebee_api_key:
        from creditnotes.adapters.billing.chargebee import Chargebee

        endpoint = Endpoint(given.chargebee_url, given.chargebee_rate_limit, seconds)
        key = given.chargebee_api_key.get_secret_value()
        reason_code = given.chargebee_reason_code if given.chargebee_write_back else None
        return Chargebee(endpoint, key, several(given.chargebee_webhook_login), scope, reason_code)
    return _plugged_in(scope, given)


def _plugged_in(scope: EntityScope, given: Credentials) -> Connector:
    name = given.billing_system
    found = [entry for entry in entry_points(group=ENTRY_POINT) if entry.name.lower() == name]
    if not found:
        raise CannotRun(f"billing_system: {name!r} is not stripe or chargebee, nor a plug-in's")
    try:
        connector = found[0].load()(dict(given.billing_options), scope)
    except Exception as error:
        raise CannotRun(f"the billing plug-in {name!r} cannot start: {error!r}") from error
    if not isinstance(connector, Connector):
        raise CannotRun(f"the billing plug-in {name!r} must return a Connector")
    return connector
