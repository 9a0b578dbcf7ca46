"""Events that were stored with a row each, plain or packed, carry on beside new ones."""

import asyncio
from dataclasses import replace

import asyncpg
import pytest

from creditnotes.adapters.postgres.books import erasure
from creditnotes.adapters.postgres.database import own_connection, transaction
from creditnotes.adapters.postgres.reads import queries
from creditnotes.workers.runtime.servers import prepare_database
from creditnotes.workers.services import open_services
from tests.builders import goodwill
from tests.harness import Driver, eventually
from tests.releases.snapshot import FOLDER, open_as_released

PACKED = FOLDER / "1-0081.json.xz"


@pytest.fixture(params=[FOLDER / "1.json.xz", PACKED], ids=["plain", "packed"])
async def upgraded(request, installation, empty_database):
    """A driver, and the events in the order of the feed before the upgrade."""
    snapshot = await open_as_released(request.param, empty_database)
    events = {event["sequence"]: event for event in snapshot["report"]["events"]}
    placed = sorted(tuple(map(int, x.split())) for x in snapshot["tables"]["feed"].splitlines())
    _, deployment = await prepare_database(empty_database, may_migrate=True)
    moved = replace(installation, database_url=empty_database, deployment=deployment)
    async with open_services(moved) as services:
        yield Driver(services), [events[sequence] for _, sequence in placed]


async def test_a_reader_of_the_feed_goes_on_from_old_events_to_new_ones(upgraded):
    driver, before = upgraded
    await driver.send(*(goodwill(customer="new") for _ in range(5)))

    read, page = [], {"has_more": True, "next_cursor": "0"}
    while page["has_more"]:
        page = await queries.events_after(driver.pool, int(page["next_cursor"]), 7)
        read += page["data"]

    assert read == before + await driver.events("new")
    assert page["next_cursor"] == str(len(before) + 10)


async def test_an_erasure_reaches_old_events_and_new_ones_as_its_dry_run_says(upgraded):
    driver, before = upgraded
    customer = before[0]["subject"]
    await driver.send(goodwill(customer=customer, metadata={"phone": "+49 30 901820"}))
    stored = await driver.events(customer)
    assert "901820" in str(stored)

    async with transaction(driver.pool) as connection:
        planned = await erasure.erase(connection, customer, past_retention=True, dry_run=True)
    assert await driver.events(customer) == stored
    async with transaction(driver.pool) as connection:
        await connection.execute(
            "INSERT INTO customers (id, erased_at) VALUES ($1, now())", customer
        )
        assert await erasure.erase(connection, customer, past_retention=True) == planned

    erased = await driver.events(customer)
    assert "901820" not in str(erased)
    assert [x["id"] for x in erased] == [x["id"] for x in stored]
    packs = "SELECT sequence FROM events WHERE customer_id = $1 AND plain IS NULL"
    assert await driver.column(packs, customer) == []


@pytest.mark.parametrize("column", ["served_at", "last_served_at"])
async def test_an_earlier_worker_takes_no_batch_whose_events_it_could_not_write(driver, column):
    """It chooses its lanes so. An error any later would make dead letters of their messages."""
    with pytest.raises(asyncpg.UndefinedColumnError):
        await driver.pool.execute(f"SELECT lane FROM lanes ORDER BY {column}, lane")


@pytest.mark.parametrize("table", ["events", "feed", "lanes"])
async def test_the_migration_lets_work_pass_while_it_waits_for_a_long_reader(empty_database, table):
    await open_as_released(PACKED, empty_database)
    waiting = """
        SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND wait_event IN ('relation', 'PgSleep')"""
    async with own_connection(empty_database) as reader, own_connection(empty_database) as worker:
        async with reader.transaction():
            await reader.execute(f"SELECT FROM {table}")
            migrating = asyncio.create_task(prepare_database(empty_database, may_migrate=True))
            await eventually(lambda: worker.fetchval(waiting))

            async with worker.transaction():
                await worker.execute("LOCK lanes, events, feed IN ROW EXCLUSIVE MODE", timeout=20)

            assert not migrating.done()
        assert "0090_compact_events.sql" in (await migrating)[0]
