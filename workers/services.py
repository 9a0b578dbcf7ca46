"""Wiring: the connections and providers that one event loop works with."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from functools import partial

import redis
import structlog

from ..adapters.postgres.database import Pool, open_pool
from ..adapters.providers.sandbox import Sandbox
from ..adapters.redis import streams
from ..adapters.redis.broker import WakeBroker
from ..domain.payments import SANDBOX
from .logs import describe
from .provider_accounts import configured_providers, provider_name
from .provider_calls import Account
from .provider_news import store_callback
from .refund_records import RefundRecords
from .roles import ACTORS_AT_ONCE, ISSUE_ACTOR, PUBLISH_ACTOR, QUEUE_OF, REFUND_ACTOR
from .servers import Site

log = structlog.get_logger()
_POOL_SIZE = 10
# A frozen Redis must not hold up the answer to something that is already stored.
_WAKE_SECONDS = 2


class Services:
    def __init__(self, site: Site, pool: Pool, broker: WakeBroker) -> None:
        self.site = site
        self.settings = site.settings
        self.pool = pool
        self.broker = broker
        self.redis = streams.connect(site.redis_url)
        providers = configured_providers(self.settings)
        if not self.settings.production:
            providers[SANDBOX] = Sandbox(pool, partial(store_callback, self, SANDBOX))
        seconds = self.settings.provider_timeout_seconds
        self.accounts = {name: Account(name, p, pool, seconds) for name, p in providers.items()}
        able = frozenset(
            provider_name(name) for name, p in providers.items() if p.pays_other_methods
        )
        self.refund_records = RefundRecords(self)
        self.policy = self.settings.policy(site.deployment, able)

    def account_name(self, provider: str, entity: str) -> str:
        own = f"{provider}:{entity}"
        return own if own in self.accounts else provider

    async def wake(
        self, *, lanes: Collection[int] = (), refunds: bool = False, events: bool = False
    ) -> None:
        """Wake actors for work that is committed. If this fails, the sweeper does it later."""
        wanted = {ISSUE_ACTOR: lanes, REFUND_ACTOR: refunds, PUBLISH_ACTOR: events}
        if not (actor_names := [name for name, has_work in wanted.items() if has_work]):
            return
        try:
            async with asyncio.timeout(_WAKE_SECONDS):
                await asyncio.to_thread(self._send, actor_names)
        except (redis.RedisError, TimeoutError) as error:
            log.warning("could not wake actors", error=describe(error))

    def _send(self, actor_names: list[str]) -> None:
        for name in actor_names:
            self.broker.wake(QUEUE_OF[name], name)


@asynccontextmanager
async def open_services(site: Site) -> AsyncIterator[Services]:
    broker = WakeBroker(site.redis_url, ACTORS_AT_ONCE)
    services = Services(site, await open_pool(site.database_url, _POOL_SIZE), broker)
    try:
        yield services
    finally:
        closing = (account.provider.aclose() for account in services.accounts.values())
        await asyncio.gather(*closing, return_exceptions=True)
        await services.redis.aclose()
        broker.close()
        try:
            await asyncio.wait_for(services.pool.close(), timeout=5)
        except TimeoutError:
            services.pool.terminate()
