import asyncio
from contextlib import AsyncExitStack, ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from fastapi import FastAPI

from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.billing import sync
from creditnotes.workers.billing.fetching import Fetcher
from creditnotes.workers.web.api.routes import callbacks
from creditnotes.workers.web.common.problems import answer_errors_with_problems
from tests.adapters.billing.chargebee_stand_in import ChargebeeStandIn
from tests.adapters.billing.stripe_stand_in import StripeStandIn

ADA = "cus_ada"


class Connected:
    """The product with a billing system. Stripe takes the payments of both."""

    def __init__(self, driver, vendor, stripe, client):
        self.driver, self.vendor, self.stripe, self.client = driver, vendor, stripe, client
        self.pool, self.intake = driver.pool, driver.services.intake
        (self.account,) = driver.services.billing.values()
        self.fetcher = Fetcher(self.intake, self.account)

    def webhooks(self):
        """Those not yet taken, of the billing system and of its gateway."""
        servers = dict.fromkeys((self.vendor, self.stripe))
        return [(server.name, *webhook) for server in servers for webhook in server.webhooks()]

    async def post(self, name, headers, body):
        path = f"/v1/providers/{name}/callbacks"
        return await self.client.post(path, headers=headers, content=body)

    async def hear(self, webhooks=None):
        for webhook in self.webhooks() if webhooks is None else webhooks:
            reply = await self.post(*webhook)
            assert reply.status_code == 200, reply.text
        await self.work()

    async def work(self):
        await self.driver.drain()
        while await self.fetcher.fetch_due():
            await self.driver.drain()

    async def after_the_grace(self):
        await self.pool.execute(
            """
            UPDATE billing_objects SET read_at = read_at - interval '1 hour';
            UPDATE payments SET outside_refunds = (
                SELECT json_agg(share || jsonb_build_object('since', now() - interval '10 minutes'))
                FROM jsonb_array_elements(outside_refunds::jsonb) AS share)
            WHERE outside_refunds::text <> '[]'
            """
        )
        await self.fetcher.queue_held_refunds()
        await self.work()

    async def sync(self, since=None, step="run", **options):
        job = sync.Sync(
            self.intake, self.account, lambda _: None, outbox=self.driver.services.outbox, **options
        )
        running = asyncio.create_task(getattr(job, step)(*[since] * (step != "replay")))
        while not running.done():
            await self.driver.drain()
            await asyncio.sleep(0.01)
        await running
        return job.report

    async def invoice(self, name, customer=ADA):
        return (await self.driver.invoices(customer))[name]

    async def notes(self, customer=ADA):
        return await self.driver.notes(customer)

    async def attention(self, kind):
        groups = await self.driver.services.status.needs_attention()
        return next(group["items"] for group in groups if group["kind"] == kind)

    async def assert_in_step(self):
        """By a dry run, which mends nothing."""
        report = await self.sync(step="rehearse")
        assert (report["differences"], report["unread"], report["not_loaded"]) == ([], [], 0)
        async with self.pool.acquire() as connection:
            assert (await verify(connection, self.driver.services.policy)).faults == []


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(sync, "_pause", lambda _: 0)
    monkeypatch.setattr(sync, "_POLL_SECONDS", 0.01)


@pytest.fixture(params=["stripe", "chargebee"])
def vendor(request):
    with ExitStack() as stack:
        stripe = made = stack.enter_context(StripeStandIn())
        if request.param == "chargebee":
            made = stack.enter_context(ChargebeeStandIn(stripe))
        yield made
    assert stripe.violations + made.violations == []


def callbacks_app(services):
    app = FastAPI()
    app.include_router(callbacks.router)
    answer_errors_with_problems(app)
    app.state.services = services
    return app


def settings_for(vendor):
    stripe = getattr(vendor, "gateway", vendor)
    fast = {"stripe_rate_limit": 1000, "chargebee_rate_limit": 1000}
    return stripe.settings() | vendor.settings() | fast


@pytest.fixture
async def connect(vendor, driver_with):
    async with AsyncExitStack() as stack:

        async def make(**settings):
            go_live = {"go_live": datetime.now(UTC) - timedelta(hours=1)}
            driver = await driver_with(**settings_for(vendor) | go_live | settings)
            app = callbacks_app(driver.services)
            client = httpx.AsyncClient(
                transport=httpx.ASGITransport(app), base_url="http://127.0.0.1"
            )
            await stack.enter_async_context(client)
            made = Connected(driver, vendor, getattr(vendor, "gateway", vendor), client)
            await made.account.go_live()
            return made

        yield make


@pytest.fixture
async def shop(connect):
    return await connect()


def only(name):
    return pytest.mark.parametrize("vendor", [name], indirect=True)
