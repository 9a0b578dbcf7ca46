"""Wiring: the parts that one event loop works with, each given what it needs.

Only the ways in take all of them: the actors, the sweeper, the HTTP server and the commands.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ..adapters.postgres.database import Pool, open_pool
from ..adapters.providers.sandbox import Sandbox
from ..adapters.redis import streams
from ..domain.books.payments import SANDBOX
from .issuing.intake import Intake
from .issuing.issue import Issuer
from .issuing.publisher import Publisher
from .operations.status import Status
from .outbox.errand import Errand
from .outbox.sender import Outbox
from .refunds.provider_accounts import configured_providers, provider_name
from .refunds.provider_calls import Account, Accounts
from .refunds.provider_messages import store_callback
from .refunds.sender import RefundSender
from .runtime.redis_breaker import RedisBreaker
from .runtime.roles import ACTORS_AT_ONCE, EVENTS, ISSUE
from .runtime.servers import Installation
from .runtime.waker import Waker
from .webhooks.endpoints import Endpoints

if TYPE_CHECKING:
    from .billing.accounts import BillingAccount

_CONNECTIONS = 10
_FOR_BATCHES = ACTORS_AT_ONCE[ISSUE] + ACTORS_AT_ONCE[EVENTS]


class Services:
    def __init__(self, installation: Installation, pool: Pool, batch_pool: Pool) -> None:
        self.installation, self.pool, self.batch_pool = installation, pool, batch_pool
        self.settings = settings = installation.settings
        self.redis = redis = streams.connect(installation.redis_url)
        self.redis_breaker = breaker = RedisBreaker(redis)
        self.waker = waker = Waker(redis, breaker, has_webhooks=bool(settings.webhook_endpoints))

        providers = configured_providers(settings)
        if not settings.production:
            providers[SANDBOX] = Sandbox(pool, lambda *told: store_callback(self.intake, *told))
        able = {provider_name(name) for name, p in providers.items() if p.pays_other_methods}
        if settings.sandbox:
            # A rehearsal refuses what the real provider could not do.
            able.add("http")
        own_accounts = frozenset(name for name in providers if name != provider_name(name))
        policy = settings.policy(installation.deployment, frozenset(able))
        self.policy = policy = replace(policy, own_accounts=own_accounts)
        seconds = settings.provider_timeout_seconds
        self.accounts = Accounts(
            {name: Account(name, provider, pool, seconds) for name, provider in providers.items()},
            (lambda *_: SANDBOX) if settings.sandbox else policy.account,
        )

        # By entity.
        self.billing: dict[str, BillingAccount] = {}
        if settings.billing_credentials:
            from .billing.accounts import billing_accounts

            self.billing = billing_accounts(settings, policy, pool)
            writes_back = {entity: x.connector.writes_back for entity, x in self.billing.items()}
            self.policy = policy = replace(policy, writes_back=writes_back)
        self._write_back = None
        # Even with writing turned off, it holds back the pay-outs that wait for a write.
        if self.billing:
            from .billing.write_back import WriteBack

            writing = [x for x in self.billing.values() if x.connector.writes_back]
            self._write_back = WriteBack(pool, writing, policy.deployment)

        self.intake: Intake = Intake(pool, policy, waker)
        self.outbox = Outbox(pool, self._errands())
        self.issuer = Issuer(batch_pool, policy, settings.frozen_after_seconds, self.outbox.owed)
        self.publisher = Publisher(batch_pool, redis, breaker, waker, settings.stream_length)
        hold = self._write_back.hold_pay_out if self._write_back else None
        self.refunds = RefundSender(self.intake, self.accounts, settings.restored_from, hold)
        self.endpoints = Endpoints(pool, waker, settings.webhook_endpoints)
        self.status = Status(pool, redis, settings, policy)

    def _errands(self) -> list[Errand]:
        """Each is imported only if it is turned on."""
        errands: list[Errand] = [self._write_back] if self._write_back else []
        if url := self.settings.smtp_url:
            from .outbox.emails import Emails

            errands.append(Emails(url.get_secret_value(), self.settings, self.policy))
        return errands


@asynccontextmanager
async def open_services(
    installation: Installation, *, for_actors: bool = False
) -> AsyncIterator[Services]:
    # Pools open connections only as needed, and only actors keep those for batches busy.
    opening = partial(open_pool, installation.database_url, pooled=installation.behind_pooler)
    pool = await opening(_CONNECTIONS - _FOR_BATCHES * for_actors)
    batch_pool = await opening(_FOR_BATCHES, for_batches=True)
    services = Services(installation, pool, batch_pool)
    try:
        yield services
    finally:
        await services.outbox.stop(0)
        closing = [account.provider.aclose() for account in services.accounts.values()]
        closing += (account.connector.aclose() for account in services.billing.values())
        await asyncio.gather(*closing, return_exceptions=True)
        await services.redis_breaker.aclose()
        await services.redis.aclose()
        await asyncio.gather(_close(pool), _close(batch_pool))


async def _close(pool: Pool) -> None:
    try:
        await asyncio.wait_for(pool.close(), timeout=5)
    except TimeoutError:
        pool.terminate()
