"""Reconciling lost callbacks and closing a month, while the commands are killed."""

import asyncio
import hashlib
import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from creditnotes.adapters.postgres.verify import verify
from tests.adapters.exports.test_exports import credit, done
from tests.harness import eventually, logged
from tests.workers.closing.test_close import ENTITIES, billed, contents
from tests.workers.refunds.conftest import shop_with

__all__ = ["shop_with"]
pytestmark = pytest.mark.slow
PAYMENTS = 40


async def faults(driver):
    async with driver.pool.acquire() as connection:
        return (await verify(connection, driver.services.policy)).faults


@pytest.mark.parametrize("provider", ["stripe", "paypal"])
async def test_what_the_provider_did_is_booked_once_whoever_tells_of_it(
    shop_with, processes, provider
):
    shop, chance = await shop_with(provider), random.Random(1)
    server, names = shop.server, [f"inv{n}" for n in range(PAYMENTS)]
    references = [f"{server.reference}x{n}" for n in range(PAYMENTS)]
    await done(
        shop.driver,
        *(shop.invoice("100.00", x, y, customer=x) for x, y in zip(names, references, strict=True)),
    )
    callbacks = [server.callback(server.add_refund(x, server.units(2500))) for x in references[1:]]
    callbacks.append(server.dispute_callback(references[0], "lost", 2500))
    late = chance.sample(callbacks, PAYMENTS // 2)
    command = ("reconcile", "--from", f"{datetime.now(UTC) - timedelta(days=1):%Y-%m-%d}")
    settings = server.settings() | {f"{provider}_rate_limit": "1000"}

    async def stored():
        return await shop.pool.fetchval("SELECT count(*) FROM inbox") > PAYMENTS

    doomed = processes.start(*command, **settings)
    await eventually(stored, pause=0.001)
    doomed.kill()
    asked, rivals = len(server.requests), [processes.start(*command, **settings) for _ in "12"]
    await eventually(lambda: len(server.requests) > asked, pause=0.001)
    replies = [await shop.post(callback) for callback in late]
    await eventually(lambda: all(x.poll() is not None for x in rivals))
    await shop.driver.drain()

    assert {x.status_code for x in replies} == {200}
    assert {x.returncode for x in rivals} <= {0, 1}
    last = await asyncio.to_thread(processes.run, *command, "--json", **settings)
    agreed = sum(x["agreed"] for x in json.loads(last.stdout)["accounts"])
    assert (last.returncode, agreed) == (0, PAYMENTS)
    assert await shop.driver.column("SELECT refunded + lost FROM payments") == [2500] * PAYMENTS
    assert await shop.driver.column("SELECT total FROM notes") == [2500] * (PAYMENTS - 1)
    assert (server.refund_requests, await faults(shop.driver)) == ([], [])


async def test_a_close_that_is_killed_is_finished_by_the_next(driver_with, processes, tmp_path):
    driver, names = await driver_with(entities=ENTITIES), [f"inv{n}" for n in range(30)]
    await driver.set_clock("2026-05-10T12:00:00Z")
    await done(driver, *(billed(x, x, currency="USD", exchange_rate="0.9") for x in names))
    await done(driver, *(credit(x, total="-11.90") for x in names))
    await driver.set_clock("2026-06-01T08:00:00Z")
    settings, pack = {"entities": json.dumps(ENTITIES)}, tmp_path / "packs/default-2026-05"

    def closing(folder="packs"):
        return processes.start("close", "2026-05", "-o", folder, **settings)

    async def kill(doomed):
        doomed.kill()
        doomed.wait()
        assert not (pack / "SHA256SUMS").exists()

    async def is_held_up():
        waiting = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'seals'::regclass"
        return await driver.pool.fetchval(f"SELECT EXISTS ({waiting})")

    # All is hashed, and only the seal itself is still to be stored.
    async with driver.pool.acquire() as connection, connection.transaction():
        await connection.execute("LOCK seals IN SHARE MODE")
        doomed = closing()
        await eventually(is_held_up)
        await kill(doomed)
    assert await driver.column("SELECT id FROM sealed_records") == []
    doomed = closing()
    await eventually(lambda: any(pack.glob("documents/*/*.pdf")), pause=0.001)
    await kill(doomed)
    (pack / ".creditnotes-0123456789ab.partial").touch()
    [seal] = await driver.column("SELECT seal FROM seals")

    for process in [closing(), closing(), closing("undisturbed")]:
        await done(driver, credit("inv0", total="-1.19"))
        await logged(process, f"Seal: {seal}")

    files = contents(pack)
    assert files == contents(tmp_path / "undisturbed/default-2026-05")
    listed = dict(x.split("  ")[::-1] for x in (pack / "SHA256SUMS").read_text().splitlines())
    del files[(pack / "SHA256SUMS").relative_to(pack)]
    assert listed == {str(name): hashlib.sha256(x).hexdigest() for name, x in files.items()}
    assert (sum(x.startswith("documents/") for x in listed), await faults(driver)) == (30, [])
