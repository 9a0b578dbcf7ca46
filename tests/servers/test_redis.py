"""Redis and Valkey when they are small, full, away, read-only or set up wrongly."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from creditnotes.adapters.client import Client
from creditnotes.adapters.postgres.queue import outbox
from creditnotes.adapters.redis import streams
from creditnotes.domain.messages import TYPES
from creditnotes.workers.operations import health
from creditnotes.workers.operations.metrics import Scraper
from creditnotes.workers.runtime.servers import open_installation
from creditnotes.workers.services import open_services
from creditnotes.workers.settings import CannotRun, Settings
from tests.builders import goodwill, invoice, message, refund
from tests.harness import Driver, eventually, logged
from tests.servers.rack import HOST, address_of
from tests.workers.operations.helpers import free_port, samples
from tests.workers.webhooks.receiver import Receiver

MEGABYTE = 2**20
CREDIT = TYPES["credit_note.create"].model_validate(goodwill()["data"])


@asynccontextmanager
async def driving(installation, redis_url):
    async with open_services(replace(installation, redis_url=redis_url)) as services:
        yield Driver(services)


async def unfit(services):
    (group,) = (x for x in await services.status.needs_attention() if x["kind"] == "unfit_server")
    return " ".join(item["cause"] for item in group["items"])


def bodies(node, stream):
    return [
        json.loads(fields[streams.FIELD]) for _, fields in node.command("XRANGE", stream, "-", "+")
    ]


def fill(node):
    node.command("SETRANGE", "another:application", 12 * MEGABYTE, "x")
    node.command("CONFIG", "SET", "maxmemory", 10 * MEGABYTE)


@pytest.mark.parametrize("size", [3000, 300_000])
async def test_the_streams_are_trimmed_before_they_fill_redis(rack, kind, size):
    node = rack.redis("--maxmemory", "16mb", kind=kind)
    waiting = node.command("XADD", streams.INCOMING, "*", "message", "{}")
    at_once, count = 600_000 // size, 48 * MEGABYTE // size
    async with streams.connect(node.redis_url) as client:
        for first in range(0, count, at_once):
            texts = [json.dumps([n, "x" * size]) for n in range(first, first + at_once)]
            entries = [(streams.EVENTS, x.encode()) for x in texts]
            entries.append((streams.RESULTS, b"%d" % first))
            await streams.publish(client, entries, 50_000)
            assert (await client.info("memory"))["used_memory"] < 14 * MEGABYTE

    kept = [number for number, _ in bodies(node, streams.EVENTS)]
    assert kept == list(range(kept[0], first + at_once))
    assert len(kept) * size > 4 * MEGABYTE
    assert bodies(node, streams.RESULTS) == list(range(0, count, at_once))
    assert node.command("XRANGE", streams.INCOMING, "-", "+")[0][0] == waiting


@pytest.mark.parametrize(("maxmemory", "long_notes"), [("20mb", 0), ("256mb", 1)])
async def test_an_event_too_large_for_redis_holds_up_no_other(
    rack, kind, installation, maxmemory, long_notes
):
    node = rack.redis("--maxmemory", maxmemory, kind=kind)
    lines = [{"id": f"l{n}", "amount": "1.00"} for n in range(1000)]
    spread = [{"description": "Outage. " * 1237, "amount": "-50.00"}]
    async with driving(installation, node.redis_url) as driver:
        await driver.store(
            goodwill(customer="before"),
            invoice(lines=lines),
            message("credit_note.create", invoice_id="inv", reason="other", lines=spread),
            goodwill(customer="after"),
        )
        await driver.issue()
        while await driver.services.publisher.publish_batch():
            pass
        assert not await outbox.has_outgoing(driver.pool)
        assert await driver.events(), "it is still there for the feed and for webhooks"

    issued = [x for x in bodies(node, streams.EVENTS) if x["type"] == "credit_note.issued"]
    customers = sorted(x["data"]["credit_note"]["customer_id"] for x in issued)
    assert customers == ["after", "before", *["cus"] * long_notes]
    assert len(bodies(node, streams.RESULTS)) == 4


async def test_a_worker_clears_a_redis_that_an_earlier_release_filled(rack, kind, processes):
    node = rack.redis(kind=kind)
    for _ in range(130):
        node.command("XADD", streams.EVENTS, "*", "message", "x" * 100_000)
    node.command("CONFIG", "SET", "maxmemory", 10 * MEGABYTE)
    await processes.workers(1, redis_url=node.redis_url)

    with Client(node.redis_url, resend_seconds=1) as client:
        assert client.send("sorry", CREDIT).status == "done"


@pytest.mark.parametrize(
    "state",
    ["full", "down", *(pytest.param(x, marks=pytest.mark.slow) for x in ("read_only", "frozen"))],
)
async def test_refunds_and_webhooks_go_on_and_the_streams_catch_up(
    rack, installation, processes, state
):
    node, spare = rack.redis(), rack.redis()
    async with address_of(node) as address:
        url = f"redis://{HOST}:{address.port}"
        with Receiver() as receiver:
            await processes.workers(1, redis_url=url, **receiver.settings)
            {
                "full": lambda: fill(node),
                "down": node.stop,
                "read_only": lambda: node.command("REPLICAOF", HOST, spare.port),
                "frozen": lambda: node.process.send_signal(signal.SIGSTOP),
            }[state]()
            try:
                async with driving(installation, url) as driver:
                    # More results and events than one batch of the publisher holds.
                    credits = [goodwill(customer=f"cus_{n}") for n in range(520)]
                    await driver.store(*credits, invoice(paid="100.00"), refund(amount="30.00"))
                    await eventually(
                        lambda: any(b"refund_succeeded" in x.body for x in receiver.requests)
                    )
                    code, body = await health.readiness(driver.services.pool, driver.services.redis)
                    assert (code, body["redis"]) == (503, state.replace("frozen", "down"))
                    queues = (await driver.services.status.overview())["queues"]
                    assert next(x["depth"] for x in queues if x["name"] == "events") > 1040

                    address.node = spare
                    address.cut()

                    async def nothing_is_owed():
                        queues = (await driver.services.status.overview())["queues"]
                        return not any(x["depth"] for x in queues if x["name"] == "events")

                    await eventually(nothing_is_owed)
                    feed = await driver.column("SELECT sequence FROM feed ORDER BY place")
                    assert not await outbox.has_outgoing(driver.pool)
            finally:
                node.process.send_signal(signal.SIGCONT)
    assert [event["sequence"] for event in bodies(spare, streams.EVENTS)] == feed
    assert {x["id"] for x in credits} <= {x["id"] for x in bodies(spare, streams.RESULTS)}


async def test_a_full_redis_is_reported_and_its_inlet_is_still_emptied(
    rack, kind, installation, processes
):
    node, behind = rack.redis(kind=kind), goodwill()
    for body in (goodwill() | {"preview": True}, behind):
        node.command("XADD", streams.INCOMING, "*", "message", json.dumps(body))
    fill(node)
    await processes.workers(1, redis_url=node.redis_url)
    async with driving(installation, node.redis_url) as driver:
        assert len(await eventually(driver.notes)) == 1
        assert "maxmemory" in await unfit(driver.services)
        found = samples((await Scraper(driver.services.status).text()).decode())
    assert (found["server_up", "redis"], found["attention_items", "unfit_server"]) == (0, 1)


async def test_a_deployment_in_use_starts_while_redis_is_down(rack, driver, processes):
    node = rack.redis()
    node.stop()
    refused = processes.run("worker", redis_url=node.redis_url)
    assert (refused.returncode, "cannot use Redis" in refused.stderr) == (2, True)

    positions = await driver.store(goodwill())
    (worker,) = await processes.workers(1, redis_url=node.redis_url)

    assert (await driver.decided(positions))[0]["status"] == "done"
    await logged(worker, "going on without Redis")
    done = processes.run("status", redis_url=node.redis_url)
    assert (done.returncode, "Redis does not answer" in done.stdout) == (1, True)
    worker.terminate()
    assert worker.wait(60) == 0


def test_a_cluster_is_refused(rack, kind, installation):
    node = rack.redis("--cluster-enabled", "yes", "--cluster-port", free_port(), kind=kind)
    settings = Settings(database_url=installation.database_url, redis_url=node.redis_url)
    with pytest.raises(CannotRun, match="cluster mode"), open_installation(settings):
        pass


@pytest.mark.parametrize(
    ("policy", "loses_messages"),
    [("allkeys-lru", True), ("volatile-lru", False), ("noeviction", False)],
)
async def test_a_policy_that_evicts_messages_needs_attention(
    rack, kind, installation, policy, loses_messages
):
    node = rack.redis("--maxmemory", "64mb", "--maxmemory-policy", policy, kind=kind)
    async with driving(installation, node.redis_url) as driver:
        cause = await unfit(driver.services)
    assert (policy in cause, "noeviction" in cause) == (loses_messages, loses_messages)


async def test_tls_with_a_password_and_no_right_to_info(rack, kind, installation, processes):
    user = ["--user", "billing", "on", ">s3cret", "~*", "+@all", "-@dangerous", "-memory"]
    node = rack.redis(*user, kind=kind, tls=True)
    unverified = f"rediss://billing:s3cret@{HOST}:{node.port}"
    url = f"{unverified}?ssl_ca_certs={rack.certificate}"
    await processes.workers(1, redis_url=url)

    with Client(url) as client:
        assert client.send("sorry", CREDIT).status == "done"
    async with driving(installation, url) as driver:
        assert (await health.readiness(driver.services.pool, driver.services.redis))[0] == 200
    # Neither is an outage, so neither is waited out.
    for wrong, cause in ((unverified, "certificate"), (url.replace("s3cret", "no"), "password")):
        done = processes.run("worker", redis_url=wrong)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


async def test_a_client_and_a_worker_follow_a_failover(rack, kind, processes):
    old = rack.redis(kind=kind)
    new = rack.redis("--replicaof", HOST, old.port, kind=kind)
    await eventually(lambda: old.command("INFO").get("slave0", {}).get("state") == "online")
    async with address_of(old) as address:
        url = f"redis://{HOST}:{address.port}"
        await processes.workers(1, redis_url=url)
        with Client(url) as client:
            assert (await asyncio.to_thread(client.send, "before", CREDIT)).status == "done"
            old.command("FAILOVER")
            await eventually(lambda: old.command("INFO")["master_failover_state"] == "no-failover")
            address.node = new

            assert (await asyncio.to_thread(client.send, "after", CREDIT)).status == "done"
