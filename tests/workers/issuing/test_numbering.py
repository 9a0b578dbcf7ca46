"""Batches write side by side under reserved numbers, and commit in the order of those numbers."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from creditnotes.adapters.postgres.database import own_connection
from creditnotes.adapters.postgres.queue.routing import lane_of
from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.issuing.issue import issue_batch
from tests.builders import goodwill, message
from tests.harness import eventually

FIRST, SECOND, THIRD = CUSTOMERS = ("cus_Nq4Lm", "cus_Rb72x", "cus_Tz19k")
# A note with one of these memos stops its batch, once written, until the test lets it go on.
GATE = """
CREATE FUNCTION wait_at_gate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM pg_advisory_xact_lock_shared(7);
    IF NEW.memo = 'stops, then fails' THEN RAISE check_violation; END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER gate AFTER INSERT ON notes FOR EACH ROW WHEN (NEW.memo LIKE 'stops%')
EXECUTE FUNCTION wait_at_gate()
"""
WAITING = """
SELECT count(*) FROM pg_stat_activity
WHERE datname = current_database() AND wait_event = 'advisory' AND query LIKE $1"""


@pytest.fixture
async def driver(driver_with):
    assert len({lane_of(name) for name in CUSTOMERS}) == len(CUSTOMERS)
    driver = await driver_with(entities={"default": {}, "pl": {"timezone": "Europe/Warsaw"}})
    await driver.pool.execute(GATE)
    await driver.set_clock("2026-12-31T22:00:00Z")
    await driver.send(goodwill(customer="cus_0"), goodwill(customer="cus_0", entity="pl"))
    return driver


@asynccontextmanager
async def gate_closed(driver):
    """Gives a way to start a batch and see it wait in a statement. Leaving finishes them all."""
    batches = []

    async def start(*messages, waits_in):
        before = await driver.pool.fetchval(WAITING, f"%{waits_in}%")
        await driver.store(*messages)
        batches.append(asyncio.create_task(issue_batch(driver.services.issuer)))

        async def waits():
            return await driver.pool.fetchval(WAITING, f"%{waits_in}%") > before

        await eventually(waits)

    async with own_connection(driver.services.installation.database_url) as holder:
        await holder.execute("SELECT pg_advisory_lock(7)")
        yield start
    await asyncio.gather(*batches)
    await driver.drain()
    async with driver.pool.acquire() as connection:
        assert not (await verify(connection, driver.services.policy)).faults


async def numbers(driver, entity="default"):
    rows = await driver.pool.fetch(
        "SELECT number, customer_id FROM notes WHERE entity = $1 AND customer_id <> 'cus_0'"
        " ORDER BY number",
        entity,
    )
    return [(number.removeprefix("CN-").replace("00000", ""), name) for number, name in rows]


async def test_a_later_batch_is_written_meanwhile_and_commits_after(driver):
    async with gate_closed(driver) as start:
        await start(goodwill(customer=FIRST, memo="stops"), waits_in="COPY")
        await start(*[goodwill(customer=SECOND) for _ in "ab"], waits_in="take_numbers")
        await start(goodwill(customer=THIRD), waits_in="take_numbers")
        assert await numbers(driver) == []

    assert await numbers(driver) == [
        *(("2026-2", FIRST), ("2026-3", SECOND), ("2026-4", SECOND), ("2026-5", THIRD))
    ]
    announced = await driver.column(
        "SELECT right(number, 1) FROM feed JOIN events USING (sequence) JOIN notes"
        " ON notes.id = note_id WHERE type = 'credit_note.issued' AND entity = 'default'"
        " ORDER BY place"
    )
    assert announced == list("12345")


async def test_batches_behind_one_that_fails_leave_no_gap_and_are_not_blamed(driver):
    async with gate_closed(driver) as start:
        await start(goodwill(customer=FIRST, memo="stops, then fails"), waits_in="COPY")
        await start(goodwill(customer=SECOND), waits_in="take_numbers")
        await start(goodwill(customer=THIRD), waits_in="take_numbers")

    issued = await numbers(driver)
    assert [number for number, _ in issued] == ["2026-2", "2026-3"]
    assert {name for _, name in issued} == {SECOND, THIRD}
    assert await driver.column("SELECT customer_id FROM pending WHERE state = 'parked'") == [FIRST]


async def test_another_series_does_not_wait(driver):
    async with gate_closed(driver) as start:
        await start(goodwill(customer=FIRST, memo="stops"), waits_in="COPY")
        await driver.store(goodwill(customer=SECOND, entity="pl"))
        await issue_batch(driver.services.issuer)
        assert (await numbers(driver), await numbers(driver, "pl")) == ([], [("2026-2", SECOND)])


async def test_the_year_turns_behind_a_batch_in_flight(driver):
    async with gate_closed(driver) as start:
        await start(goodwill(customer=FIRST, entity="pl", memo="stops"), waits_in="COPY")
        await driver.set_clock("2026-12-31T23:00:01Z")
        await start(goodwill(customer=SECOND, entity="pl"), waits_in="pg_advisory_xact_lock")

    assert await numbers(driver, "pl") == [("2026-2", FIRST), ("2027-1", SECOND)]


async def test_dates_rise_with_numbers_when_the_clock_is_set_back_between_batches(driver):
    await driver.set_clock("2026-12-31T22:30:00Z")
    async with gate_closed(driver) as start:
        await start(goodwill(customer=FIRST, memo="stops"), waits_in="COPY")
        await driver.set_clock("2026-12-31T22:10:00Z")
        await start(goodwill(customer=SECOND), waits_in="take_numbers")

    query = "SELECT to_char(issued_at, 'MI') FROM notes WHERE entity = 'default' ORDER BY number"
    assert await driver.column(query) == ["00", "30", "30"]


async def test_a_reserved_number_that_an_import_holds_is_passed_over(driver):
    old = {"number": "CN-2026-000003", "issued_at": "2026-01-05T09:00:00Z"}
    await driver.send(message("credit_note.import", **goodwill(customer=THIRD)["data"], **old))

    await driver.send(*[goodwill(customer=FIRST) for _ in "abc"])

    assert await numbers(driver) == [
        *(("2026-2", FIRST), ("2026-3", THIRD), ("2026-4", FIRST), ("2026-5", FIRST))
    ]


async def test_numbers_too_large_for_a_reservation_go_on(driver):
    await driver.pool.execute("UPDATE counters SET last_number = 2147483646")

    await driver.send(*[goodwill(customer=FIRST) for _ in "ab"])

    assert await numbers(driver) == [("2026-2147483647", FIRST), ("2026-2147483648", FIRST)]
