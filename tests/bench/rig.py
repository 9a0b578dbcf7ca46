"""What the speed benchmarks share: servers, workers, messages and the clock."""

import asyncio
import itertools
import json
import os
import platform
import tempfile
import time
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import redis

from creditnotes.adapters.embedded import embedded_servers
from creditnotes.adapters.postgres.database import own_connection
from creditnotes.adapters.redis.streams import INCOMING, RESULTS
from tests.bench.core_speed import CoreSpeed
from tests.harness import COMMAND, Processes, forget_outside_settings, logged

WORKERS = min(os.cpu_count() or 1, 4)
_SETTLE_SECONDS = 1800
_IDLE = """
SELECT (SELECT true FROM pending ORDER BY position LIMIT 1) IS NULL
    AND (SELECT true FROM outbox ORDER BY id LIMIT 1) IS NULL
    AND (SELECT true FROM refund_calls ORDER BY due_at LIMIT 1) IS NULL
"""
_names = itertools.count()


class Rig:
    def __init__(self, urls, database, client, folder, command):
        self.urls, self.database, self.redis, self.folder = urls, database, client, folder
        self.processes, self.command = Processes(urls, folder), command
        self.core_speed = CoreSpeed()

    async def start_workers(self, count=WORKERS, *arguments, **settings):
        start = partial(self.processes.start, "worker", *arguments, command=self.command)
        started = [start(**settings) for _ in range(count)]
        for process in started:
            await logged(process, "worker started")
        return started

    async def run(self, *arguments):
        process = self.processes.start(*arguments, command=self.command)
        assert await asyncio.to_thread(process.wait) == 0, process.log.read_text()[-3000:]

    def stage(self, messages):
        """Fill a stream on the side, so that the producer's own cost is not timed."""
        for chunk in chunks(messages, 5000):
            with self.redis.pipeline(transaction=False) as pipeline:
                for message in chunk:
                    pipeline.xadd("staged", {"message": json.dumps(message)})
                pipeline.execute()

    def release(self):
        self.redis.rename("staged", INCOMING)

    async def settle(self):
        """Until every message is decided, every refund answered and every event published."""
        deadline, quiet = time.monotonic() + _SETTLE_SECONDS, False
        while not quiet:
            assert time.monotonic() < deadline, "the workers did not finish"
            await asyncio.sleep(0.025)
            quiet = not self.redis.xlen(INCOMING) and await self.database.fetchval(_IDLE)

    async def send(self, messages):
        """The seconds from the stream to the end."""
        self.stage(messages)
        started = time.perf_counter()
        self.release()
        await self.settle()
        return time.perf_counter() - started

    async def notes_per_second(self, messages):
        before = await self.count("notes")
        seconds = await self.send(messages)
        assert await self.count("notes") - before == len(messages), "not every message made a note"
        return len(messages) / seconds

    async def count(self, table):
        return await self.database.fetchval(f"SELECT count(*) FROM {table}")

    def delays_ms(self, sent):
        """From the time given for each message to that in its result's entry id."""
        answered, first = {}, min(sent.values())
        for entry, fields in self.redis.xrange(RESULTS, min=first):
            result = json.loads(fields[b"message"])
            if result["id"] in sent:
                assert result["credit_note_id"], result
                answered.setdefault(result["id"], entry_ms(entry))
        return sorted(answered[name] - due for name, due in sent.items())

    def stop_workers(self):
        for process in self.processes.started:
            process.terminate()
        for process in self.processes.started:
            process.wait(60)


@asynccontextmanager
async def open_rig(command=COMMAND):
    """Servers of its own, for this checkout or for another release's `command`."""
    forget_outside_settings()
    with embedded_servers(temporary=True) as servers, tempfile.TemporaryDirectory() as folder:
        urls = SimpleNamespace(database_url=servers.database_url, redis_url=servers.redis_url)
        async with own_connection(servers.database_url, long_running=True) as database:
            for setting in ("fsync", "synchronous_commit", "full_page_writes"):
                assert await database.fetchval(f"SHOW {setting}") == "on", setting
            with redis.Redis.from_url(servers.redis_url, socket_timeout=120) as client:
                rig = Rig(urls, database, client, Path(folder), command)
                try:
                    await rig.run("migrate")
                    with rig.core_speed.sampling():
                        yield rig
                    print(f"({rig.core_speed.describe()})", flush=True)
                finally:
                    rig.stop_workers()


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((x.partition(": ")[2] for x in lines if x.startswith("model name")), "unknown CPU")


async def hardware(rig):
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 30
    return (
        f"{os.cpu_count()} cores of {_processor()}, {memory} GiB;"
        f" Python {platform.python_version()},"
        f" PostgreSQL {(await rig.database.fetchval('SHOW server_version')).split()[0]},"
        f" Redis {rig.redis.info('server')['redis_version']}; load {os.getloadavg()[0]:.1f}"
    )


def entry_ms(entry_id):
    return int(entry_id.partition(b"-")[0])


def percentile(ordered, percent):
    return ordered[-(-len(ordered) * percent // 100) - 1]


def chunks(items, size):
    items = iter(items)
    while chunk := list(itertools.islice(items, size)):
        yield chunk


def _message(kind, **data):
    return {"id": f"m{next(_names)}", "type": kind, "data": data}


def invoices(count, customers, *, paid=False):
    """Three taxed lines each. Every call has its own customers."""
    group = next(_names)
    return [_invoice(f"{group}-{n}", f"cus{group}-{n % customers}", paid) for n in range(count)]


def _invoice(name, customer, paid):
    period = {"start": "2026-05-01T00:00:00Z", "end": "2026-06-01T00:00:00Z"}
    standard, reduced = [{"rate": "19"}], [{"rate": "7"}]
    lines = [
        {"id": "plan", "description": "Pro plan", "amount": "49.00", "taxes": standard}
        | {"period": period},
        {"id": "usage", "description": "API calls", "amount": "31.20", "taxes": standard}
        | {"quantity": 1040},
        {"id": "book", "description": "Handbook", "amount": "19.99", "taxes": reduced},
    ]
    fields = {"id": f"inv{name}", "customer_id": customer, "currency": "EUR", "lines": lines}
    if paid:
        fields["payments"] = [{"id": f"pay{name}", "amount": "116.83", "provider": "sandbox"}]
    return _message("invoice.finalized", **fields)


def credit(invoice, total="-11.11"):
    """Spread over all the invoice's lines, with their tax."""
    name = invoice["data"]["id"]
    return _message("credit_note.create", invoice_id=name, reason="service_outage", total=total)


def every_trigger(count):
    """Invoices, and a trigger for each: the five kinds in turn."""
    paid = invoices(count // 5, count, paid=True)
    unpaid = invoices(count - len(paid), count)
    change = {"change": "downgrade", "effective_at": "2026-05-11T00:00:00Z", "new_amount": "19.00"}
    usage = {"late_events": "rebill", "usage": [{"line_id": "usage", "quantity": 75}]}
    triggers = []
    for refunded, others in zip(paid, chunks(unpaid, 4), strict=True):
        a, b, c, d = (x["data"]["id"] for x in (refunded, *others[:3]))
        triggers += [
            _message("refund.requested", invoice_id=a, amount="20.00"),
            _message("invoice.void_requested", invoice_id=b, line_ids=["book"]),
            _message("subscription.changed", invoice_id=c, line_id="plan", **change),
            _message("usage.late", invoice_id=d, **usage),
            credit(others[3]),
        ]
    return paid + unpaid, triggers
