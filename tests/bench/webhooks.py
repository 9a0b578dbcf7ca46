"""Webhook delivery: its rate, beside dead endpoints, and after a worker dies or freezes.

python -m tests.bench.webhooks [--notes 3000] [--backlog 500000] [--no-takeover]
"""

import argparse
import asyncio
import os
import signal
import socket
import time
from pathlib import Path

from creditnotes.adapters.postgres.webhooks import webhook_reports
from tests.bench.rig import credit, hardware, invoices, open_rig
from tests.harness import eventually
from tests.workers.webhooks.receiver import Answer, Receiver


def endpoint(name, url, secret):
    return {f"webhooks__{name}__url": url, f"webhooks__{name}__secret": secret}


def worker_cpu_seconds(rig):
    """Unlike a rate, this hardly moves with the machine's other load. Linux only."""
    fields = Path(f"/proc/{rig.processes.started[-1].pid}/stat").read_text().rpartition(")")[2]
    return sum(map(int, fields.split()[11:13])) / os.sysconf("SC_CLK_TCK")


async def notes_through(rig, receiver, count):
    """Notes issued per second, and events delivered per second, from the same start."""
    bills = invoices(count, count)
    await rig.send(bills)
    rig.stage(credit(bill) for bill in bills)
    wanted, started = len(receiver.events) + 2 * count, time.perf_counter()
    cpu_before = worker_cpu_seconds(rig)
    rig.release()
    await rig.settle()
    issued = time.perf_counter() - started
    await eventually(lambda: len(receiver.events) >= wanted, 600)
    assert not receiver.unverified
    delivered = time.perf_counter() - started
    cpu_ms = (worker_cpu_seconds(rig) - cpu_before) * 1000 / count
    return (
        f"{count / issued:,.0f} notes/s, {2 * count / delivered:,.0f} deliveries/s,"
        f" {cpu_ms:.1f} ms of worker CPU for a note and its two deliveries"
    )


async def pile_up(rig, name, count):
    """A backlog of small events, which the other endpoints have gone past."""
    await rig.database.execute(
        """
        WITH made AS (
            INSERT INTO single_events (sequence, id, type, customer_id, position, plain, created_at)
            SELECT nextval('event_sequence'), 'evt_' || n, 'message.rejected', '', 0, '{}', now()
            FROM generate_series(1, $2) AS n RETURNING sequence
        )
        INSERT INTO webhook_deliveries (sequence, endpoint) SELECT sequence, $1 FROM made
        """,
        name,
        count,
    )


async def rates(notes, backlog):
    with Receiver() as healthy, Receiver(Answer(hold=True)) as hanging, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        refusing = f"http://127.0.0.1:{closed.getsockname()[1]}"
        async with open_rig() as rig:
            await rig.processes.workers(1, **healthy.settings)
            await notes_through(rig, healthy, 200)
            print("One endpoint:", await notes_through(rig, healthy, notes))
            rig.stop_workers()
            others = endpoint("hangs", hanging.url, hanging.secret)
            others |= endpoint("refuses", refusing, healthy.secret)
            await pile_up(rig, "refuses", backlog)
            await rig.processes.workers(1, **healthy.settings, **others)
            await notes_through(rig, healthy, 200)
            print(
                f"Beside one that hangs, and one that refuses with {backlog:,} owed:",
                await notes_through(rig, healthy, notes),
            )
            query = "SELECT count(*) FROM webhook_attempts WHERE endpoint = 'refuses'"
            print("Attempts at the one that refuses:", await rig.database.fetchval(query))
            started = time.perf_counter()
            await webhook_reports.endpoints(rig.database)
            print(f"Listing the endpoints: {(time.perf_counter() - started) * 1000:.0f} ms")
            hanging.release()
            print(await hardware(rig))


async def takeover(ending):
    with Receiver(Answer(hold=True)) as receiver:
        async with open_rig() as rig:
            [first] = await rig.processes.workers(1, **receiver.settings)
            bills = invoices(50, 50)
            await rig.send(bills + [credit(bill) for bill in bills])
            await eventually(lambda: receiver.open_requests == 16)
            first.send_signal(ending)
            started, receiver.answer = time.perf_counter(), 200
            await rig.processes.workers(1, **receiver.settings)
            await eventually(lambda: len(receiver.events) == 100)
            print(f"All delivered {time.perf_counter() - started:.1f} s after {ending.name}")
            first.kill()


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=3000)
    parser.add_argument("--backlog", type=int, default=500_000)
    parser.add_argument("--takeover", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    await rates(options.notes, options.backlog)
    if options.takeover:
        await asyncio.gather(takeover(signal.SIGKILL), takeover(signal.SIGSTOP))


if __name__ == "__main__":
    asyncio.run(main())
