"""Messages that pile up on one record (Linux): `python -m tests.bench.shapes`.

Each shape is set against the same messages spread over many records, or sent in order. Cost is
processor time, of the workers and both servers, as other work on the machine does not add to it.
"""

import argparse
import asyncio
import itertools
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from creditnotes.adapters.redis.streams import EVENTS, RESULTS
from tests.bench.footprint import peak_megabytes
from tests.bench.rig import credit, hardware, invoices, open_rig
from tests.builders import goodwill, invoice, message, refund
from tests.harness import write_lines

MOST_RATIO = 1.5
_groups = itertools.count()


class Cost(NamedTuple):
    worker_seconds: float
    server_seconds: float
    worker_megabytes: int
    stream_megabytes: float

    @property
    def seconds(self):
        return self.worker_seconds + self.server_seconds


def _names(count, piled):
    """A record for each message, or the same one for all."""
    group = next(_groups)
    return [f"s{group}-{0 if piled else n}" for n in range(count)]


def _billed(names, **fields):
    return [invoice(x, "1000000.00", customer=f"cus-{x}", **fields) for x in dict.fromkeys(names)]


def early_credits(count, piled):
    billed = invoices(count // 2, 1)
    credits = [credit(x) for x in billed]
    return [], credits + billed if piled else billed + credits


def refunds(count, piled):
    names = _names(count, piled)
    return _billed(names, paid="1000000.00"), [refund(name, "4.99") for name in names]


def provider_refunds(count, piled):
    names, fields = _names(count, piled), {"provider": "sandbox", "status": "succeeded"}
    return _billed(names, paid="1000000.00"), [
        message(
            "provider.refund_updated",
            payment_reference=f"ok-{name}",
            provider_refund_id=f"re_{name}_{n}",
            amount="4.99",
            **fields,
        )
        for n, name in enumerate(names)
    ]


def payments(count, piled):
    names, fields = _names(count, piled), {"provider": "sandbox", "status": "succeeded"}
    return _billed(names), [
        message("payment.updated", id=f"pay-{name}-{n}", invoice_id=name, amount="4.99", **fields)
        for n, name in enumerate(names)
    ]


def spent_credit(count, piled):
    names = _names(count, piled)
    given = [goodwill("-1000000.00", customer=f"cus-{name}") for name in dict.fromkeys(names)]
    return given, [invoice(f"{x}-{n}", "4.99", customer=f"cus-{x}") for n, x in enumerate(names)]


# Each gives the messages that prepare the books, and those that are measured.
SHAPES = {x.__name__: x for x in (early_credits, refunds, provider_refunds, payments, spent_credit)}


def _stat(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _family_seconds(pid):
    """Of a process and its children, living or ended."""
    ticks = sum(map(int, _stat(pid)[11:15]))
    for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        with suppress(OSError):
            ticks += sum(map(int, _stat(child)[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


async def _seconds(rig, workers):
    postmaster = _stat(await rig.database.fetchval("SELECT pg_backend_pid()"))[1]
    redis = rig.redis.info("cpu")
    servers = _family_seconds(postmaster) + redis["used_cpu_sys"] + redis["used_cpu_user"]
    return sum(_family_seconds(worker.pid) for worker in workers), servers


async def _publish(rig, messages):
    """The stream takes no provider's news. This command's own time is left out of the cost."""
    source = {"source": f"shapes-{next(_groups)}"}
    numbered = (sent | source | {"id": f"m{n}"} for n, sent in enumerate(messages))
    file = write_lines(rig.folder / "messages.jsonl", *numbered)
    done = rig.processes.run("publish", file)
    assert done.returncode == 0, done.stdout + done.stderr
    await rig.settle()


async def measure(rig, prepared, measured, options):
    """On new workers, so that their peak of memory is this case's."""
    workers = await rig.processes.workers(options.workers)
    try:
        if prepared:
            await _publish(rig, prepared)
        rig.redis.delete(EVENTS, RESULTS)
        # Or autovacuum would add what earlier cases left to this one's cost.
        await rig.database.execute("VACUUM ANALYZE")
        before = await _seconds(rig, workers)
        async with asyncio.timeout(options.seconds):
            await _publish(rig, measured)
        after = await _seconds(rig, workers)
        undone = await rig.database.fetchval("SELECT count(*) FROM results WHERE status <> 'done'")
        assert not undone, f"{undone} messages were not carried out"
        streams = sum(rig.redis.memory_usage(name, samples=0) or 0 for name in (EVENTS, RESULTS))
        memory = max(map(peak_megabytes, workers))
        return Cost(after[0] - before[0], after[1] - before[1], memory, streams / 10**6)
    finally:
        rig.stop_workers()


def _report(name, count, ordinary, piled):
    """Prints both costs, and returns the worst ratio."""
    ratios = [
        getattr(piled, x) / getattr(ordinary, x)
        for x in ("seconds", "worker_megabytes", "stream_megabytes")
    ]
    for title, cost in (("ordinary", ordinary), ("piled up", piled)):
        print(
            f"{name:17} {count:7,} {title}: workers {cost.worker_seconds:6.2f} s,"
            f" servers {cost.server_seconds:6.2f} s, {cost.worker_megabytes:4} MB,"
            f" streams {cost.stream_megabytes:6.1f} MB"
        )
    print("{:34} time × {:.2f}, memory × {:.2f}, streams × {:.2f}".format("", *ratios), flush=True)  # noqa: RUF001
    return max(ratios)


async def main(options):
    worst = 0
    for count in options.sizes:
        async with open_rig() as rig:
            print(f"{await hardware(rig)}; {options.workers} worker processes", flush=True)
            for name in options.shapes:
                costs = [
                    await measure(rig, *SHAPES[name](count, piled), options)
                    for piled in (False, True)
                ]
                worst = max(worst, _report(name, count, *costs))
    return worst <= MOST_RATIO


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[2000, 20_000])
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seconds", type=int, default=300, help="the most that a case may take")
    sys.exit(not asyncio.run(main(parser.parse_args())))
