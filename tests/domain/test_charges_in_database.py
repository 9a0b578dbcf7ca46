"""The stories about charges again, through the real inbox, lanes and database."""

import asyncio
import re
from datetime import timedelta

import pytest

from creditnotes.adapters.postgres.database import own_connection
from creditnotes.adapters.postgres.queue import batches
from creditnotes.adapters.postgres.queue.routing import lane_of
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.issuing.issue import issue_batch
from tests.builders import invoice, message, refund
from tests.domain.charge_oracle import Facts, Standing, cents, faults_in
from tests.domain.charge_stories import ChargeStory
from tests.domain.model import NOW, Model

_DERIVED_ID = re.compile(r"(?:cn|ref)_[0-9a-f]{32}")


async def standing_in(driver, customers, messages, positions):
    results = await driver.results(positions)
    done = [x for x, result in zip(messages, results, strict=True) if result["status"] == "done"]
    invoices = await reports.invoices_of(driver.pool, customers)
    return Standing(Facts(done), invoices, await reports.notes_of(driver.pool, customers))


async def cash_of(driver, customers):
    return await driver.pool.fetchval(
        """
        SELECT coalesce(sum(amount), 0)
        FROM journal, unnest(accounts, amounts) AS leg (name, amount)
        WHERE customer_id = ANY($1) AND name = 'cash'
        """,
        customers,
    )


async def faults_of_verify(driver, installation):
    async with own_connection(installation.database_url, long_running=True) as connection:
        return (await verify(connection, driver.services.policy)).faults


def runs(messages, largest):
    """A sender learns an id that we made only from an earlier run."""
    run = []
    for sent in messages:
        if run and (len(run) == largest or _DERIVED_ID.search(str(sent))):
            yield run
            run = []
        run.append(sent)
    yield run


def amounts(standing):
    views = (*standing.invoices, *standing.notes)
    return {x["id"]: {k: v for k, v in x.items() if k.startswith("amount_")} for x in views}


@pytest.mark.parametrize("largest_batch", [1, 3, 30])
async def test_the_oracle_and_verify_accept_the_stored_books(driver, installation, largest_batch):
    # Only by the clock can `verify` tell who acted last. A batch has one time for all.
    tick = timedelta(minutes=largest_batch == 1)
    for seed in range(largest_batch * 100, largest_batch * 100 + 8):
        first = await driver.pool.fetchval("SELECT coalesce(max(position), 0) + 1 FROM inbox")
        model = Model(driver.services.policy, first_position=first)
        story, positions = ChargeStory(model, seed, f"s{seed}"), []
        for _ in range(24):
            story.tell(1)
            model.now += tick
        for run in runs(story.sent, largest_batch):
            await driver.set_clock((NOW + tick * len(positions)).isoformat())
            positions += await driver.store(*run)
            await driver.issue()

        stored = await standing_in(driver, story.customers, story.sent, positions)

        assert not list(faults_in(stored)), str(story)
        assert await cash_of(driver, story.customers) == stored.cash(), str(story)
        assert not await driver.column("SELECT position FROM pending WHERE state = 'parked'")
        # Within a batch, no order is promised between customers.
        if largest_batch == 1 or len(story.customers) == 1:
            assert amounts(stored) == amounts(story.now), str(story)
    assert await faults_of_verify(driver, installation) == []


async def race(drivers):
    """Each driver has connections of its own, and takes whichever lanes are free."""

    async def work(driver):
        while (await batches.any_queued_or_expiring(driver.services.batch_pool))[0]:
            await issue_batch(driver.services.issuer)

    await asyncio.gather(*map(work, drivers))


@pytest.fixture
async def rivals(driver_with, monkeypatch):
    # One message to a batch, so that no worker takes both customers' lanes.
    monkeypatch.setattr(batches, "BATCH_SIZE", 1)
    return [await driver_with() for _ in range(3)]


def share_of(charge, customer):
    payment = {"id": f"pay-{customer}", "amount": "100.00", "provider": "sandbox"}
    return invoice(f"inv-{customer}", customer=customer, payments=[payment | {"reference": charge}])


def two_customers(n):
    names = [f"north{n}", *(f"south{n}-{x}" for x in range(9))]
    return [names[0], next(x for x in names if lane_of(x) != lane_of(names[0]))]


async def test_two_customers_cannot_both_have_the_last_of_a_charge(rivals, installation):
    driver = rivals[0]
    for n in range(12):
        customers, charge = two_customers(n), f"ch_{n}"
        named = {"provider": "sandbox", "payment_reference": charge}
        sent = [share_of(charge, customer) for customer in customers]
        sent.append(message("payment.disputed", id="dp", status="open", amount="60.00", **named))
        positions = await driver.store(*sent)
        await race(rivals)
        asked = [refund(f"inv-{x}", "35.00") for _ in range(3) for x in customers]
        sent += [*asked, *(refund(f"inv-{customer}") for customer in customers)]
        positions += await driver.store(*sent[3:])

        await race(rivals)

        stored = await standing_in(driver, customers, sent, positions)
        assert sum(stored.ours(charge, "pending").values()) == 14000
        assert not list(faults_in(stored))
    assert await faults_of_verify(driver, installation) == []


async def test_a_payment_that_races_the_providers_news_still_bears_its_part(rivals, installation):
    driver = rivals[0]
    for n in range(12):
        customers, charge = two_customers(n), f"ch_{n}"
        named = {"provider": "sandbox", "payment_reference": charge}
        sent = [share_of(charge, customers[0])]
        positions = await driver.store(*sent)
        await race(rivals)
        made = {"provider_refund_id": f"re_{n}", "amount": "130.00", "status": "succeeded"}
        provider_message = [
            message("provider.refund_updated", **made, **named),
            message("payment.disputed", id="dp", status="lost", amount="70.00", **named),
        ]
        provider_message.insert(n % 3, share_of(charge, customers[1]))
        positions += await driver.store(*provider_message)

        await race(rivals)

        stored = await standing_in(driver, customers, sent + provider_message, positions)
        assert not list(faults_in(stored))
        assert sum(cents(x["total"]) for x in stored.notes) == -13000
        assert (stored.total("amount_due"), await cash_of(driver, customers)) == (7000, 0)
    assert await faults_of_verify(driver, installation) == []
