"""From XADD to the note's result on its stream: `python -m tests.bench.latency`."""

import argparse
import asyncio
import json
import time

from creditnotes.adapters.redis.streams import INCOMING
from tests.bench.rig import WORKERS, credit, hardware, invoices, open_rig, percentile
from tests.harness import eventually

_TICK_SECONDS = 0.005


async def send_steadily(rig, messages, per_second):
    """On schedule whatever the workers do, so that a stall shows in every message behind it."""
    bodies, entries, started = [json.dumps(x) for x in messages], [], time.perf_counter()
    while len(entries) < len(bodies):
        due = int((time.perf_counter() - started) * per_second) + 1
        with rig.redis.pipeline(transaction=False) as pipeline:
            for body in bodies[len(entries) : due]:
                pipeline.xadd(INCOMING, {"message": body})
            entries += pipeline.execute()
        await asyncio.sleep(_TICK_SECONDS)
    return dict(zip((x["id"] for x in messages), entries, strict=True))


async def report(rig, title, sent):
    await rig.settle()
    delays = rig.delays_ms(sent)
    figures = "".join(f"{percentile(delays, percent):8,}" for percent in (50, 99, 100))
    print(f"{title:52}{len(delays):9,}{figures}", flush=True)


async def main(count):
    async with open_rig() as rig:
        print(f"{await hardware(rig)}; {WORKERS} worker processes")
        await rig.processes.workers(WORKERS, stream_length=str(count * 4))
        many, busy = invoices(count, count), invoices(count // 2, 1)
        await rig.send(many + busy)
        full = await rig.notes_per_second([credit(x) for x in many])

        print(f"{'milliseconds':52}{'messages':>9}{'median':>8}{'p99':>8}{'most':>8}")
        lone = await send_steadily(rig, [credit(x) for x in many[: count // 50]], 10)
        await report(rig, "lone messages", lone)
        half = await send_steadily(rig, [credit(x) for x in many], full / 2)
        await report(rig, f"at {full / 2:,.0f} a second, half of full load", half)

        rig.stage(credit(x) for x in busy for _ in range(2))
        started = time.perf_counter()
        rig.release()
        await eventually(lambda: not rig.redis.xlen(INCOMING))
        seconds, others = time.perf_counter() - started, {}
        # In runs of 16, one for each lane or so, for as long as the backlog lasts.
        while await rig.count("pending") > 500 and len(others) < count:
            probes = [credit(x) for x in many[len(others) : len(others) + 16]]
            others |= await send_steadily(rig, probes, 50)
        await report(rig, f"others, beside one customer's backlog of {count:,}", others)
        print(f"That backlog took {seconds:.1f} s to pass from the stream to the inbox.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=15_000)
    asyncio.run(main(parser.parse_args().notes))
