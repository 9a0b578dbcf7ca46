import asyncio

import pytest

from creditnotes.adapters.postgres.billing import syncs
from creditnotes.workers.billing.recorded_sync import sync_if_asked
from tests.adapters.billing.stand_in import Refusal
from tests.adapters.billing.stripe_stand_in import StripeStandIn
from tests.builders import message
from tests.domain.phrases import credit
from tests.harness import eventually
from tests.workers.billing.conftest import ADA, Connected, settings_for
from tests.workers.web.console.visitor import Visitor, gateway


@pytest.fixture
async def shop(driver_with):
    with StripeStandIn() as stripe:
        yield Connected(await driver_with(**settings_for(stripe)), stripe, stripe, None)


@pytest.fixture
async def operator(installation, shop):
    async with gateway(installation, **settings_for(shop.vendor)) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        yield visitor


async def do(operator, button):
    return await operator.press(
        await operator.press(await operator.open("sync"), button), "Confirm"
    )


async def carry_out(shop):
    services = shop.driver.services
    url = services.installation.database_url
    running = asyncio.create_task(sync_if_asked(shop.intake, shop.account, services.outbox, url))
    while not running.done():
        await shop.driver.drain()
        await asyncio.sleep(0.01)
    await running


async def test_a_sync_is_only_asked_for_until_a_worker_has_run_it(shop, operator, processes):
    shop.vendor.add_invoice(ADA, 10_000)
    assert "No sync is recorded" in (await operator.open("sync")).text
    outcome = await do(operator, "Ask for a sync")
    for page in (outcome, await operator.open("sync"), await operator.open("activity")):
        assert "Asked for, and not started" in page.text
        assert not page.forms("Ask for a sync")
    assert "No worker is running" in outcome.text

    await processes.workers(**{name: str(x) for name, x in settings_for(shop.vendor).items()})

    async def has_ended():
        return "found no difference" in (await operator.open(str(outcome.url))).text

    await eventually(has_ended, pause=0.2)
    assert "Read 1 invoice" in (await operator.open("sync")).text


async def test_differences_and_unread_objects_are_shown_and_settled(shop, operator):
    differing, unread = (shop.vendor.add_invoice(ADA, 10_000) for _ in range(2))
    total = shop.vendor.invoices[unread].pop("total")
    await shop.sync()
    paid = {"id": "cash", "amount": "40.00", "status": "succeeded"}
    await shop.driver.send(message("payment.updated", invoice_id=differing, **paid))
    await do(operator, "Ask for a sync")
    await carry_out(shop)
    page = await operator.open("sync")
    assert "1 figure differed. 1 object could not be read." in page.text
    assert "Amount due There 100.00 USD Here 60.00 USD" in page.text
    assert "the field 'total' is missing" in page.text

    shop.vendor.invoices[unread]["total"] = total
    assert "Queued again" in (await do(operator, "Read again")).text
    assert "1 unread object queued to be read again" in (await operator.open("sync")).text
    await shop.work()
    assert (await shop.invoice(unread))["total"] == "100.00"
    assert not (await operator.open("sync")).forms("Read again")


async def test_a_sync_that_failed_or_was_cut_short_says_so(shop, operator):
    await syncs.begin(shop.pool, "stripe")
    assert "did not finish It was cut short" in (await operator.open("sync")).text
    shop.vendor.accepts_credentials = False
    await do(operator, "Ask for a sync")
    await carry_out(shop)
    page = await operator.open("sync")
    assert ("did not finish" in page.text, "401" in page.text) == (True, True)
    assert page.forms("Ask for a sync")


async def test_a_refused_write_is_listed_and_retried(shop, operator, monkeypatch):
    def refuse(path, form):
        raise Refusal("The accounting period is closed.")

    name = shop.vendor.add_invoice(ADA, 10_000)
    await shop.sync()
    monkeypatch.setattr(shop.vendor, "write", refuse)
    await shop.driver.send(credit("-30.00", "cn", name))
    await do(operator, "Ask for a sync")
    await carry_out(shop)
    page = await operator.open("sync")
    assert "1 note could not be written back" in page.text
    assert "period is closed" in page.text

    monkeypatch.undo()
    assert "Queued again" in (await do(operator, "Retry")).text
    await shop.driver.services.outbox.drain()
    assert not (await operator.open("sync")).forms("Retry")
