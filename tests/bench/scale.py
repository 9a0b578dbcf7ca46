"""The rate with 100,000 notes stored and with a million: `python -m tests.bench.scale`.

Every stored note is issued by the product, so every table and index has its true size.
"""

import argparse
import asyncio
import statistics
from random import Random

from tests.bench.rig import WORKERS, credit, every_trigger, hardware, invoices, open_rig

_SAMPLE = 10_000
_NOTES_PER_INVOICE = 10
_READS = """
SELECT relname, seq_tup_read + coalesce(
    (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = tables.relid), 0) AS rows
FROM pg_stat_user_tables AS tables
"""


async def grow_to(rig, target):
    """Returns as much of each new invoice as `credit` needs."""
    stored = []
    while (missing := target - await rig.count("notes")) >= _NOTES_PER_INVOICE:
        billed = invoices(min(missing // _NOTES_PER_INVOICE, 5000), 5000)
        credits = [credit(x, "-1.11") for _ in range(_NOTES_PER_INVOICE) for x in billed]
        await rig.send(billed + credits)
        stored += ({"data": {"id": x["data"]["id"]}} for x in billed)
    return stored


async def median_rates(rig, stored):
    """Crediting new invoices, and ones picked from all the books, whose rows are not cached."""
    new, old, random = [], [], Random(1)
    for _ in range(3):
        await rig.send(billed := invoices(_SAMPLE, _SAMPLE))
        new.append(await rig.notes_per_second([credit(x) for x in billed]))
        picked = random.sample(stored, min(_SAMPLE, len(stored)))
        old.append(await rig.notes_per_second([credit(x, "-1.11") for x in picked]))
    return statistics.median(new), statistics.median(old)


async def rows_read(rig):
    """Counts by table, scans of whole indexes included. A session reports them when it ends."""
    await rig.database.execute("SELECT pg_stat_force_next_flush()")
    await asyncio.sleep(2)
    return dict(map(tuple, await rig.database.fetch(_READS)))


async def rows_read_by_every_trigger(rig, count):
    before = await rows_read(rig)
    await rig.processes.workers(WORKERS)
    billed, triggers = every_trigger(count)
    await rig.send(billed + triggers)
    rig.stop_workers()
    return {name: rows - before[name] for name, rows in (await rows_read(rig)).items()}


async def main(largest):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes", flush=True)
        rates, reads, stored = [], [], []
        for size in (largest // 10, largest):
            await rig.processes.workers(WORKERS)
            stored += await grow_to(rig, size)
            new, old = await median_rates(rig, stored)
            rates.append((new, old))
            print(f"{size:,} notes stored: {new:,.0f} a second on new invoices, {old:,.0f} on old")
            rig.stop_workers()
            reads.append(await rows_read_by_every_trigger(rig, 500))
        size = await rig.database.fetchval("SELECT pg_database_size(current_database())")
        new, old = (large / small for small, large in zip(*rates, strict=True))
        print(f"ratios {new:.0%} and {old:.0%}; {size // await rig.count('notes'):,} bytes a note")
        print("rows read for 500 invoices and 500 triggers of every kind, at each size:")
        for name in sorted(reads[1], key=reads[1].get, reverse=True)[:10]:
            print(f"  {name:24}{reads[0][name]:10,}{reads[1][name]:10,}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=1_000_000)
    asyncio.run(main(parser.parse_args().notes))
