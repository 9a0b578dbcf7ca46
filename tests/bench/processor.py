"""Where the processor's time goes (Linux): `python -m tests.bench.processor`."""

import argparse
import asyncio
import os
import time
from pathlib import Path

from creditnotes.adapters.redis.streams import INCOMING
from tests.bench.footprint import cpu_seconds
from tests.bench.latency import send_steadily
from tests.bench.rig import WORKERS, credit, hardware, invoices, open_rig


def seconds_used(rig, workers):
    user, nice, system, idle, waiting, *interrupts = map(
        int, Path("/proc/stat").read_text().split()[1:8]
    )
    redis, tick = rig.redis.info("cpu"), os.sysconf("SC_CLK_TCK")
    used = {
        "workers": sum(map(cpu_seconds, workers)),
        "Redis": redis["used_cpu_sys"] + redis["used_cpu_user"],
        "this benchmark": time.process_time(),
    }
    rest = (user + nice + system + sum(interrupts)) / tick - sum(used.values())
    return used | {"PostgreSQL and the kernel": rest, "idle": (idle + waiting) / tick}


async def profile(rig, workers, title, count, work):
    """Prints microseconds for each message, and returns the rate."""
    before, started = seconds_used(rig, workers), time.perf_counter()
    await work
    rate, after = count / (time.perf_counter() - started), seconds_used(rig, workers)
    shares = (f"{name} {(after[name] - before[name]) * 10**6 / count:,.0f}" for name in after)
    print(f"{title}, {rate:,.0f} a second: {', '.join(shares)}", flush=True)
    return rate


async def drained(rig):
    rig.release()
    while rig.redis.xlen(INCOMING):  # noqa: ASYNC110
        await asyncio.sleep(0.01)


async def main(count):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes; microseconds a message")
        workers = await rig.processes.workers(WORKERS)
        await rig.send(billed := invoices(count, count))

        rig.stage(map(credit, billed))
        rig.release()
        full = await profile(rig, workers, "full load", count, rig.settle())
        steadily = send_steadily(rig, list(map(credit, billed)), full / 2)
        await profile(rig, workers, "half load", count, steadily)
        await rig.settle()
        lone = send_steadily(rig, list(map(credit, billed[:200])), 20)
        await profile(rig, workers, "lone messages", 200, lone)

        rig.stage(map(credit, billed))
        await profile(rig, workers, "intake beside issuing", count, drained(rig))
        await rig.settle()
        rig.stop_workers()
        workers = await rig.processes.workers(1, "--queues", "intake")
        rig.stage(map(credit, billed))
        await profile(rig, workers, "intake alone", count, drained(rig))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=20_000)
    asyncio.run(main(parser.parse_args().notes))
