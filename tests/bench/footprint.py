"""A worker's memory and processor time (Linux): `python -m tests.bench.footprint`."""

import argparse
import asyncio
import os
import statistics
import time
from pathlib import Path

from creditnotes.adapters.redis.streams import INCOMING
from tests.bench.rig import credit, hardware, invoices, open_rig

_IDLE_SECONDS = 30
_DRAIN_SECONDS = 30


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 // 10**6


async def idle(worker):
    await asyncio.sleep(3)
    before = cpu_seconds(worker)
    await asyncio.sleep(_IDLE_SECONDS)
    share = (cpu_seconds(worker) - before) / _IDLE_SECONDS
    print(f"idle: {share:.1%} of a core, {peak_megabytes(worker)} MB", flush=True)


async def long_invoice_seconds(rig, lines):
    (invoice,) = invoices(1, 1)
    invoice["data"]["lines"] = [
        {"id": f"l{n}", "amount": f"1{n % 997}.37", "taxes": [{"rate": ("7", "19")[n % 2]}]}
        for n in range(lines)
    ]
    before = await rig.count("notes")
    seconds = await rig.send([invoice, credit(invoice, "-5000.00"), credit(invoice, None)])
    assert await rig.count("notes") == before + 2
    return seconds


async def long_invoices(rig, worker):
    short, long = [
        statistics.median([await long_invoice_seconds(rig, lines) for _ in range(5)])
        for lines in (1000, 10_000)
    ]
    print(
        f"an invoice and two notes: {short:.2f} s at 1,000 lines, {long:.2f} s at 10,000"
        f" ({long / short:.1f} times), peak {peak_megabytes(worker)} MB",
        flush=True,
    )


async def backlog(rig, count):
    """The whole backlog passes through one worker's intake while it issues."""
    (worker,) = await rig.processes.workers()
    billed = invoices(count // 50, count // 50)
    await rig.send(billed)
    rig.stage(credit(x, "-1.11") for _ in range(50) for x in billed)
    rig.release()
    deadline = time.monotonic() + 900
    while rig.redis.xlen(INCOMING):
        assert time.monotonic() < deadline, "the worker did not take the backlog in"
        await asyncio.sleep(1)
    deepest, before = await rig.count("pending"), await rig.count("notes")
    await asyncio.sleep(_DRAIN_SECONDS)
    rate = (await rig.count("notes") - before) / _DRAIN_SECONDS
    print(
        f"a backlog of {count:,}: peak {peak_megabytes(worker)} MB; with {deepest:,} in the"
        f" inbox, one worker issues {rate:,.0f} a second"
    )


async def main(count):
    async with open_rig() as rig:
        print(await hardware(rig))
        (worker,) = await rig.processes.workers()
        await idle(worker)
        await long_invoices(rig, worker)
        rig.stop_workers()
        await backlog(rig, count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backlog", type=int, default=1_000_000)
    asyncio.run(main(parser.parse_args().backlog))
