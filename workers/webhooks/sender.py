"""A worker's deliveries to all of its endpoints."""

import asyncio

from creditnotes.adapters.postgres.webhooks import webhook_deliveries, webhook_endpoints

from ..settings import Settings
from .endpoints import Endpoints

_LOOK_SECONDS = 0.5
_LOOKS_PER_HEARTBEAT = 20
# However many endpoints there are, the rest of the pool is left to refunds.
_CONNECTIONS = 3


class WebhookSender:
    """Deliveries run as tasks beside the actors, so a slow endpoint holds no actor's thread."""

    def __init__(self, endpoints: Endpoints, settings: Settings) -> None:
        # Imported late, as a worker with no endpoint needs no HTTP client.
        from creditnotes.adapters.webhooks.sending import tls_context

        from .delivery_with_retries import Courier

        self._endpoints, self._pool = endpoints, endpoints.pool
        tls, connections = tls_context(), asyncio.Semaphore(_CONNECTIONS)
        self._couriers = {
            name: Courier(self._pool, settings, name, tls, connections)
            for name in settings.webhook_endpoints
        }

    async def start_due_deliveries(self) -> None:
        async with self._pool.acquire() as connection:
            names = await webhook_deliveries.with_work(connection, list(self._couriers))
        for name in names:
            self._couriers[name].nudge()

    async def watch_forever(self) -> None:
        """Each worker looks for itself, as a wake may reach one that lists other endpoints."""
        while True:
            async with self._pool.acquire() as connection:
                for name in self._couriers:
                    if not await webhook_endpoints.mark_served(connection, name):
                        await self._endpoints.register(connection, [name])
            for _ in range(_LOOKS_PER_HEARTBEAT):
                await self.start_due_deliveries()
                await asyncio.sleep(_LOOK_SECONDS)

    async def stop(self, grace_seconds: float) -> None:
        """Let requests finish for a while, then hand the rest back."""
        await asyncio.gather(*(courier.stop(grace_seconds) for courier in self._couriers.values()))
