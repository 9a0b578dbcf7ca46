"""From when a message is due until its result is out: `python -m tests.bench.latency`."""

import argparse
import asyncio
import json
import statistics
import time

from creditnotes.adapters.redis.streams import INCOMING
from tests.bench.rig import WORKERS, chunks, credit, hardware, invoices, open_rig, percentile
from tests.harness import write_lines

_TICK_SECONDS = 0.005


async def send_steadily(rig, messages, per_second):
    """Returns when each was due, so that any stall shows in every message behind it."""
    bodies, sent, started = [json.dumps(x) for x in messages], 0, time.time()
    while sent < len(bodies):
        due = int((time.time() - started) * per_second) + 1
        with rig.redis.pipeline(transaction=False) as pipeline:
            for body in bodies[sent:due]:
                pipeline.xadd(INCOMING, {"message": body})
            sent += len(pipeline.execute())
        await asyncio.sleep(_TICK_SECONDS)
    return {x["id"]: int((started + n / per_second) * 1000) for n, x in enumerate(messages)}


def show(title, delays):
    figures = "".join(f"{percentile(sorted(delays), percent):8,}" for percent in (50, 99, 100))
    print(f"{title:58}{len(delays):9,}{figures}", flush=True)


async def delays(rig, sent):
    await rig.settle()
    return rig.delays_ms(sent)


async def at_half_load(rig, billed, rounds):
    """Full load is measured just before each round, as a shared machine's speed drifts."""
    pooled, rates = [], []
    for _ in range(rounds):
        started = time.time()
        rates.append(await rig.notes_per_second([credit(x, "-1.11") for x in billed]))
        sent = await send_steadily(rig, [credit(x, "-1.11") for x in billed], rates[-1] / 2)
        pooled += (measured := await delays(rig, sent))
        show(f"at {rates[-1] / 2:,.0f} a second, half of full load", measured)
        print(f"  ({rig.core_speed.describe(started)})")
    show("those rounds together", pooled)
    return statistics.median(rates)


async def others_while(rig, sending, billed):
    """In runs of 16, one for each lane or so, from the first message to the backlog's end."""
    busy, sent = asyncio.ensure_future(sending), {}
    for run in chunks(billed, 16):
        sent |= await send_steadily(rig, [credit(x, "-1.11") for x in run], 50)
        if busy.done() and not rig.redis.xlen(INCOMING) and await rig.count("pending") < 500:
            break
    await busy
    return await delays(rig, sent)


async def publish(rig, file):
    done = await asyncio.to_thread(rig.processes.run, "publish", file)
    assert done.returncode == 0, done.stdout + done.stderr


async def main(count, rounds):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes")
        await rig.processes.workers(WORKERS, stream_length=str(count * 4))
        many, busy = invoices(count, count), invoices(count, 1)
        await rig.send(many + busy)

        print(f"{'milliseconds':58}{'messages':>9}{'median':>8}{'p99':>8}{'most':>8}")
        lone = await send_steadily(rig, [credit(x) for x in many[: count // 30]], 10)
        show("lone messages", await delays(rig, lone))
        full = await at_half_load(rig, many, rounds)

        flood = send_steadily(rig, [credit(x) for x in busy], full * 2)
        title = f"others, while one customer sends {full * 2:,.0f} a second"
        show(title, await others_while(rig, flood, many))

        file = write_lines(rig.folder / "credits.jsonl", *map(credit, busy))
        title = f"others, while `publish` stores one customer's {count:,}"
        show(title, await others_while(rig, publish(rig, file), many))

        rig.stage(credit(x) for x in busy)
        rig.release()
        title = f"others, behind one customer's {count:,} at one instant"
        show(title, await others_while(rig, asyncio.sleep(0), many))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=15_000)
    parser.add_argument("--rounds", type=int, default=4)
    options = parser.parse_args()
    asyncio.run(main(options.notes, options.rounds))
