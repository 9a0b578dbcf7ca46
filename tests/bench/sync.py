"""`sync` against a stand-in for Stripe: its speed, its requests and its memory (Linux).

python -m tests.bench.sync [--invoices 100000] [--limit 25]
"""

import argparse
import asyncio
import os
import resource
import sys
import time
from pathlib import Path

from tests.adapters.billing.stripe_stand_in import StripeStandIn
from tests.bench.footprint import peak_megabytes
from tests.bench.rig import hardware, open_rig

_MOST_GROWTH = 1.25


class LongHistory(StripeStandIn):
    """Makes each paid invoice when it is asked for."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def newest_first(self, kind, after):
        if kind != "invoices":
            return super().newest_first(kind, after)
        return map(self._invoice, range(int(after[3:]) - 1 if after else self.count, 0, -1))

    def _invoice(self, number):
        invoice = self.draft(f"in_{number:08}", f"cus_{number % 10_000}", (4900, 3120), 19)
        self.collect(invoice)
        return invoice


async def measure(count, limit):
    with LongHistory(count) as stripe:
        async with open_rig() as rig:
            started, peaks, before = time.time(), {}, await cpu_used(rig)
            process = rig.processes.start("sync", **stripe.settings(), stripe_rate_limit=str(limit))
            while process.poll() is None:
                peaks[time.time() - started] = peak_megabytes_or_none(process)
                await asyncio.sleep(0.5)
            seconds = time.time() - started
            after = await cpu_used(rig)
            assert process.returncode == 0, process.log.read_text()[-2000:]
            assert await rig.count("invoices") == await rig.count("payments") == count
            print(await hardware(rig))
    assert not stripe.violations, stripe.violations
    early = max(x for at, x in peaks.items() if x and at <= seconds / 5)
    peak, most = max(filter(None, peaks.values())), stripe.most_in_a_second()
    reading = stripe.requests[-1].at - stripe.requests[0].at
    print(f"{count:,} invoices loaded and compared in {seconds:.0f} s: {count / seconds:,.0f}/s")
    print(
        f"{len(stripe.requests):,} requests in {reading:.0f} s; the limit alone would take"
        f" {len(stripe.requests) / limit:.0f} s; at most {most} in a second, of {limit}"
    )
    print(f"memory: {early} MB in the first fifth of the time, {peak} MB at the most")
    shares = (f"{name} {(after[name] - before[name]) * 10**6 / count:,.0f}" for name in after)
    print(f"microseconds of processor time for each invoice: {', '.join(shares)}")
    return most <= limit and peak <= early * _MOST_GROWTH


async def cpu_used(rig):
    """In seconds. A process that has ended counts toward its parent."""
    backend = await rig.database.fetchval("SELECT pg_backend_pid()")
    ticks = family_ticks(process_stat(backend)[1])
    ended, redis = resource.getrusage(resource.RUSAGE_CHILDREN), rig.redis.info("cpu")
    return {
        "sync and its workers": ended.ru_utime + ended.ru_stime,
        "PostgreSQL": ticks / os.sysconf("SC_CLK_TCK"),
        "Redis": redis["used_cpu_sys"] + redis["used_cpu_user"],
        "the stand-in": time.process_time(),
    }


def family_ticks(parent):
    children = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
    return sum(int(x) for pid in (parent, *children) for x in process_stat(pid)[11:15])


def process_stat(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def peak_megabytes_or_none(process):
    try:
        return peak_megabytes(process)
    except (OSError, IndexError):
        return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--invoices", type=int, default=100_000)
    parser.add_argument("--limit", type=int, default=25)
    given = parser.parse_args()
    met = asyncio.run(measure(given.invoices, given.limit))
    print("in flat memory, and never above the limit" if met else "MISSED")
    sys.exit(not met)


if __name__ == "__main__":
    main()
