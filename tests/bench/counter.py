"""Where the time goes while a series' counter is held: `python -m tests.bench.counter`."""

import argparse
import asyncio
from collections import Counter

from creditnotes.adapters.postgres.database import own_connection
from tests.bench.rig import WORKERS, credit, hardware, invoices, open_rig

# Of the sessions that have asked for the counter, the one that is not queueing.
_HOLDER = """
SELECT CASE
    WHEN wait_event_type = 'Client' THEN 'waiting for the worker'
    WHEN wait_event_type IN ('IO', 'LWLock') THEN 'waiting for the disk'
    ELSE 'PostgreSQL computing' END
FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE relation = 'counters'::regclass AND mode = 'RowExclusiveLock'
    AND wait_event_type IS DISTINCT FROM 'Lock'
"""


async def sample(url, seen):
    async with own_connection(url, long_running=True) as connection:
        while True:
            seen[await connection.fetchval(_HOLDER) or "free"] += 1
            await asyncio.sleep(0.02)


async def main(count, rounds):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes")
        await rig.processes.workers(WORKERS)
        await rig.send(billed := invoices(count, count))
        for _ in range(rounds):
            seen = Counter()
            sampling = asyncio.create_task(sample(rig.urls.database_url, seen))
            rate = await rig.notes_per_second([credit(x, "-1.11") for x in billed])
            sampling.cancel()
            shares = ", ".join(f"{name} {n / seen.total():.0%}" for name, n in sorted(seen.items()))
            print(f"{rate:,.0f} a second: {shares}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    asyncio.run(main(options.notes, options.rounds))
