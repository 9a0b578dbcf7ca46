"""What only one worker can do at a time, and eight workers: `python -m tests.bench.scale_out`."""

import argparse
import asyncio
import json
import time
from collections import Counter, defaultdict

from creditnotes.adapters.postgres.database import Lock, own_connection
from creditnotes.adapters.redis.streams import EVENTS, INCOMING
from tests.bench.latency import others_while, show
from tests.bench.rig import WORKERS, credit, hardware, invoices, open_rig
from tests.harness import eventually

ENTITIES = ("default", "de", "fr", "nl", "pl", "se", "uk", "us")
SETTINGS = {"entities": json.dumps({name: {} for name in ENTITIES})}
# From the update of a counter to the commit, while numbers are reserved, and while one is alone.
_HELD = f"""
SELECT count(*) FILTER (WHERE granted AND (
        relation = 'counters'::regclass AND mode = 'RowExclusiveLock'
        OR locktype = 'advisory' AND classid = {Lock.NUMBERS} AND mode = 'ExclusiveLock')) > 0,
    count(*) FILTER (WHERE NOT granted AND locktype = 'advisory' AND classid >= {Lock.NUMBERS}) > 0
FROM pg_locks
"""


def spread_over(entities, billed):
    for place, invoice in enumerate(billed):
        invoice["data"]["entity"] = entities[place % len(entities)]
    return billed


async def sample(url, seen):
    async with own_connection(url, long_running=True) as connection:
        while True:
            is_held, is_awaited = await connection.fetchrow(_HELD)
            seen.update(samples=1, held=is_held, awaited=is_awaited)
            await asyncio.sleep(0.007)


async def counters(rig, count, entities):
    await rig.send(billed := spread_over(entities, invoices(count, count)))
    seen, rates = Counter(), []
    for _ in range(3):
        rig.stage(credit(x, "-1.11") for x in billed)
        sampling = asyncio.create_task(sample(rig.urls.database_url, seen))
        rates.append(count / await rig.send([]))
        sampling.cancel()
    rate, held = sorted(rates)[1], seen["held"] / seen["samples"]
    print(
        f"{len(entities)} series: {rate:,.0f} a second; a counter is held {held:.1%} of the time,"
        f" {held / rate * 10**6:.0f} µs a note, which allows {rate / held:,.0f} a second; a batch"
        f" waits for its turn {seen['awaited'] / seen['samples']:.0%} of the time",
        flush=True,
    )
    return billed


async def alone(rig, role, count, is_done):
    """One worker with that role, timed from its first progress."""
    await rig.start_workers(1, "--queues", role, **SETTINGS)
    before, started = await is_done(), time.perf_counter()
    while await is_done() < count:  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    rate = (count - before) / (time.perf_counter() - started)
    rig.stop_workers()
    print(f"`{role}` alone: {rate:,.0f} notes a second, {10**6 / rate:.0f} µs a note", flush=True)


async def single_roles(rig, billed):
    """The stream has one reader and the outbox one publisher, however many workers run."""
    count = 2 * len(billed)
    rig.stage(credit(x, "-1.11") for x in billed * 2)
    rig.release()

    async def taken():
        return count - rig.redis.xlen(INCOMING)

    async def published():
        query = "SELECT coalesce(sum(1 + cardinality(following)), 0) FROM outbox"
        return count - await rig.database.fetchval(query) / 3

    async def decided():
        return not await rig.count("pending")

    await alone(rig, "intake", count, taken)
    await rig.start_workers(WORKERS, "--queues", "issue", **SETTINGS)
    await eventually(decided, 600, 0.5)
    rig.stop_workers()
    await alone(rig, "events", count, published)


async def keeps_order_and_numbers(rig, count):
    """Each customer's credits are told apart by their amounts, which rise as they are sent."""
    billed = spread_over(ENTITIES, invoices(count // 10, count // 10))
    await rig.send(billed)
    rig.redis.delete(EVENTS)
    rate = await rig.notes_per_second([credit(x, f"-1.0{n}") for n in range(10) for x in billed])
    told = defaultdict(list)
    for _, fields in rig.redis.xrange(EVENTS):
        if (event := json.loads(fields[b"message"]))["type"] == "credit_note.issued":
            told[event["subject"]].append(event["data"]["credit_note"]["total"])
    in_order = [f"-1.0{n}" for n in range(10)]
    assert told == {x["data"]["customer_id"]: in_order for x in billed}, "out of order"
    series = await rig.database.fetch(
        "SELECT array_agg(right(number, 6)::integer ORDER BY issued_at, number) FROM notes"
        " GROUP BY entity"
    )
    assert len(series) == len(ENTITIES)
    for (numbers,) in series:
        assert numbers == list(range(1, len(numbers) + 1)), "a gap, or a date out of order"
    await rig.run("verify")
    return rate, billed


async def main(count):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes")
        await rig.start_workers(**SETTINGS)
        await counters(rig, count, ENTITIES[:1])
        billed = await counters(rig, count, ENTITIES)
        rig.stop_workers()
        await single_roles(rig, billed)
    async with open_rig() as rig:
        await rig.start_workers(8, stream_length=str(count * 4), **SETTINGS)
        rate, billed = await keeps_order_and_numbers(rig, count)
        print(f"8 workers: {rate:,.0f} a second, each customer in order, no gap, `verify` clean")
        await rig.send(busy := invoices(count, 1))
        rig.stage(map(credit, busy))
        rig.release()
        await eventually(lambda: not rig.redis.xlen(INCOMING))
        delays = await others_while(rig, asyncio.sleep(0), billed)
        show("others behind one customer's backlog: count, median, p99, most", delays)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=20_000)
    asyncio.run(main(parser.parse_args().notes))
