"""The rate with 100,000 notes stored and with a million: `python -m tests.bench.scale`.

Every stored note is issued by the product, so every table and index has its true size.
"""

import argparse
import asyncio
import statistics

from tests.bench.rig import WORKERS, credit, every_trigger, hardware, invoices, open_rig

_SAMPLE = 10_000
_NOTES_PER_INVOICE = 10
_READS = """
SELECT relname, seq_tup_read + coalesce(
    (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = tables.relid), 0) AS rows
FROM pg_stat_user_tables AS tables
"""


async def grow_to(rig, target):
    while (missing := target - await rig.count("notes")) >= _NOTES_PER_INVOICE:
        billed = invoices(min(missing // _NOTES_PER_INVOICE, 5000), 5000)
        credits = [credit(x, "-1.11") for _ in range(_NOTES_PER_INVOICE) for x in billed]
        await rig.send(billed + credits)


async def median_rate(rig):
    rates = []
    for _ in range(3):
        await rig.send(billed := invoices(_SAMPLE, _SAMPLE))
        rates.append(await rig.notes_per_second([credit(x) for x in billed]))
    return statistics.median(rates)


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
        rates, reads = [], []
        for size in (largest // 10, largest):
            await rig.processes.workers(WORKERS)
            await grow_to(rig, size)
            rates.append(await median_rate(rig))
            print(f"{size:,} notes stored: {rates[-1]:,.0f} a second", flush=True)
            rig.stop_workers()
            reads.append(await rows_read_by_every_trigger(rig, 500))
        size = await rig.database.fetchval("SELECT pg_database_size(current_database())")
        print(f"ratio {rates[1] / rates[0]:.0%}; {size // await rig.count('notes'):,} bytes a note")
        print("rows read for 500 invoices and 500 triggers of every kind, at each size:")
        for name in sorted(reads[1], key=reads[1].get, reverse=True)[:10]:
            print(f"  {name:24}{reads[0][name]:10,}{reads[1][name]:10,}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=1_000_000)
    asyncio.run(main(parser.parse_args().notes))
