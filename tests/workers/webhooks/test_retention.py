import json

from creditnotes.adapters.postgres.operations import retention
from creditnotes.workers.operations.retention import prune
from tests.builders import goodwill, invoice, refund
from tests.harness import eventually

WITH_BODIES = "SELECT position FROM inbox WHERE body IS NOT NULL ORDER BY 1"
KEPT = ("notes", "invoices", "refunds", "journal", "events", "results", "refund_attempts")


async def kept(driver):
    tables = {x: await driver.column(f"SELECT x::text FROM {x} AS x ORDER BY 1") for x in KEPT}
    return tables, await driver.column("SELECT (key, fingerprint) FROM inbox ORDER BY position")


async def test_a_pruned_message_sent_again_has_no_effect_and_gets_its_first_result(
    driver_with, monkeypatch
):
    monkeypatch.setattr(retention, "BATCH_ROWS", 2)
    driver = await driver_with(retain_message_bodies_days=30)
    await driver.set_clock("2026-01-01T00:00:00Z")
    messages = [invoice(paid="100.00"), refund(amount="10.00"), refund(amount="500.00"), b"{broken"]
    first = await driver.send(*messages)
    assert [x["status"] for x in first] == ["done", "done", "rejected", "rejected"]
    await driver.set_clock("2026-01-20T00:00:00Z")
    recent = await driver.store(goodwill())
    await driver.drain()
    before = await kept(driver)

    await driver.set_clock("2026-01-30T23:59:59Z")
    assert (await prune(driver.services.pool, driver.services.settings))["message_bodies"] == 0
    await driver.set_clock("2026-01-31T00:00:01Z")
    # The provider's answer is a message too.
    assert (await prune(driver.services.pool, driver.services.settings))["message_bodies"] == 5
    assert await driver.column(WITH_BODIES) == recent

    assert await driver.send(*messages) == first
    assert await kept(driver) == before
    [changed] = await driver.send(messages[1] | {"data": {"invoice_id": "inv", "amount": "11.00"}})
    assert changed["code"] == "idempotency_conflict"


async def test_a_body_stays_until_its_message_has_been_decided_for_long_enough(
    driver_with, monkeypatch
):
    monkeypatch.setattr(retention, "BATCH_ROWS", 2)
    driver = await driver_with(retain_message_bodies_days=1, wait_hours=24 * 365)
    await driver.set_clock("2026-01-01T00:00:00Z")
    [waiting, _] = await driver.store(refund("late"), goodwill(customer="done"))
    await driver.drain()
    queued, parked = await driver.store(goodwill(), goodwill(customer="parked"))
    await driver.pool.execute("UPDATE pending SET state = 'parked' WHERE position = $1", parked)

    await driver.set_clock("2026-02-01T00:00:00Z")
    await prune(driver.services.pool, driver.services.settings)
    assert await driver.column(WITH_BODIES) == [waiting, queued, parked]
    await driver.send(invoice("late", paid="100.00"))
    assert [x["status"] for x in await driver.results([waiting, queued])] == ["done", "done"]
    assert (await prune(driver.services.pool, driver.services.settings))["message_bodies"] == 0

    await driver.set_clock("2026-02-03T00:00:00Z")
    await prune(driver.services.pool, driver.services.settings)
    assert await driver.column(WITH_BODIES) == [parked]


async def test_old_attempts_go_and_what_is_still_owed_stays(
    hooked_with, receiver_with, monkeypatch
):
    monkeypatch.setattr(retention, "BATCH_ROWS", 2)
    statuses = {1: 500, 2: 410}
    receiver = receiver_with(lambda x: statuses.get(x.event["sequence"], 200))
    hooked = await hooked_with(**receiver.settings, webhook_retry_seconds=[])
    await hooked.make_notes(3)
    await hooked.deliver()
    await hooked.pool.execute(
        "UPDATE webhook_attempts SET started_at = now() - interval '31 days' WHERE sequence < 6"
    )
    await hooked.set_clock("2100-01-01T00:00:00Z")

    assert await prune(hooked.services.pool, hooked.services.settings) == {
        "message_bodies": 0,
        "webhook_attempts": 5,
        "finished_writes": 0,
    }
    assert await hooked.column("SELECT sequence FROM webhook_attempts") == [6]
    assert await hooked.states() == ["failed", "pending", "delivered"]


async def test_the_command_prunes_and_so_do_workers(driver, processes):
    await driver.send(goodwill())
    await driver.set_clock("2100-01-01T00:00:00Z")
    done = processes.run("prune", "--json", retain_message_bodies_days="7")
    pruned = {"message_bodies": 1, "webhook_attempts": 0, "finished_writes": 0}
    assert json.loads(done.stdout) == {"pruned": pruned}

    await driver.send(goodwill())
    await driver.set_clock("2101-01-01T00:00:00Z")
    assert len(await driver.column(WITH_BODIES)) == 1
    await processes.workers(retain_message_bodies_days="7", prune_interval_seconds="1")
    await eventually(lambda: driver.pool.fetchval(f"SELECT NOT EXISTS ({WITH_BODIES})"))
