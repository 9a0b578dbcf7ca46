"""Notes a second, beside a worker with no rules: `python -m tests.bench.throughput`."""

import argparse
import asyncio
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import dramatiq
from dramatiq.brokers.redis import RedisBroker

from tests.bench.rig import WORKERS, credit, every_trigger, hardware, invoices, open_rig
from tests.harness import COMMAND, logged, write_lines

PLAIN_TABLES = """
CREATE TABLE public.plain_counter AS SELECT 0::bigint AS last;
CREATE TABLE public.plain_notes (number bigint PRIMARY KEY, body json NOT NULL);
CREATE TABLE public.plain_events (id bigserial PRIMARY KEY, body json NOT NULL);
"""


async def baseline(rig, name, count):
    """Timed from the first acknowledgement, so that dramatiq's idle polling does not count."""
    staging = RedisBroker(client=rig.redis, namespace="staged", middleware=[])
    for invoice in invoices(count, count):
        staging.enqueue(dramatiq.Message(name, name, (credit(invoice)["data"],), {}, {}))
    messages = f"dramatiq:{name}.msgs"
    rig.redis.rename(f"staged:{name}.msgs", messages)
    rig.redis.rename(f"staged:{name}", f"dramatiq:{name}")
    while (left := rig.redis.hlen(messages)) == count:  # noqa: ASYNC110
        await asyncio.sleep(0.005)
    started = time.perf_counter()
    while rig.redis.hlen(messages):  # noqa: ASYNC110
        await asyncio.sleep(0.025)
    return left / (time.perf_counter() - started)


async def measure_baselines(rig, count):
    options = ("--processes", str(WORKERS), "--path", str(Path(__file__).parent))
    command = [sys.executable, "-m", "dramatiq"]
    await logged(rig.processes.start("baseline_actors", *options, command=command), "is ready")
    await baseline(rig, "plain", 100)
    before = await rig.count("public.plain_events")
    rates = {"empty": await baseline(rig, "empty", count // 2)}
    rates["plain"] = await baseline(rig, "plain", count // 5)
    assert await rig.count("public.plain_events") - before == count // 5
    rig.stop_workers()
    return rates


async def measure_product(rig, count):
    await rig.start_workers()
    many, one, for_run = invoices(count, count), invoices(count // 2, 1), invoices(count, count)
    mixed, triggers = every_trigger(count // 10 * 5)
    rates = {"storing invoices (no notes)": count / await rig.send(many)}
    await rig.send(one + for_run + mixed)
    rates["stream, many customers"] = await rig.notes_per_second([credit(x) for x in many])
    rates["stream, one customer"] = await rig.notes_per_second([credit(x) for x in one])
    rates["stream, all triggers"] = await rig.notes_per_second(triggers)
    rig.stop_workers()

    file = write_lines(rig.folder / "credits.jsonl", *map(credit, for_run))
    started = time.perf_counter()
    await rig.run("run", file)
    rates["run, many customers"] = count / (time.perf_counter() - started)
    return rates


def installed(commit):
    """The command of that commit, installed beside this checkout's own."""
    folder = Path(sys.prefix, f"release-{commit}")
    if not (program := folder / "bin" / "creditnotes").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        source = f"git+{Path(__file__).parents[2].as_uri()}@{commit}"
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", source], check=True)
    return [str(program)]


async def main(count, rounds, commit):
    rates, earlier = defaultdict(list), defaultdict(list)
    release = installed(commit)
    for turn in range(rounds):
        # Each starts on empty books, with servers of its own, and they take turns to go first.
        for command, found in [(COMMAND, rates), (release, earlier)][:: -1 if turn % 2 else 1]:
            async with open_rig(command) as rig:
                measured = await measure_product(rig, count)
                if found is rates:
                    print(f"{await hardware(rig)}; {WORKERS} worker processes", flush=True)
                    await rig.database.execute(PLAIN_TABLES)
                    measured = await measure_baselines(rig, count) | measured
            for name, rate in measured.items():
                found[name].append(rate)
    median = {name: statistics.median(values) for name, values in rates.items()}
    titles = f"{'/ plain':>8} {'/ empty':>8} {f'/ {commit}':>10}"
    print(f"{f'median of {rounds}':30} {'a second':>9} {'range':>14} {titles}")
    for name, rate in median.items():
        spread = f"{min(rates[name]):,.0f}-{max(rates[name]):,.0f}"
        ratios = f"{rate / median['plain']:8.2f} {rate / median['empty']:8.2f}"
        if name in earlier:
            ratios += f" {rate / statistics.median(earlier[name]):10.2f}"
        print(f"{name:30} {rate:9,.0f} {spread:>14} {ratios}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--against", default="5898b93", help="the commit to compare with")
    options = parser.parse_args()
    asyncio.run(main(options.notes, options.rounds, options.against))
