"""Driving the product in tests: in this process step by step, or as real processes."""

import asyncio
import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from creditnotes.adapters.postgres.queue import batches
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.postgres.refunds import refund_calls
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.workers.cli.runner.run import Run, command_line_sender
from creditnotes.workers.issuing.issue import issue_batch
from tests.forking import Fork, can_fork

COMMAND = [sys.executable, "-m", "creditnotes.workers.cli"]
SHARED = Path(os.environ.get("SHARED_DIR") or Path(__file__).parents[2] / "shared")


class Driver:
    """Does by hand what the actors do, so that a test decides what happens when."""

    def __init__(self, services):
        self.services = services
        self.pool = services.pool

    async def store(self, *messages):
        """Put messages in the inbox, as the command line does, and return their positions."""
        run = Run(self.services, can_wait=False)
        await run.send(
            Incoming(x if isinstance(x, bytes) else jsontext.dumps(x).encode()) for x in messages
        )
        return run.sent

    async def store_as(self, caller, *messages):
        """As `store`, for another user of the command line."""
        sender = replace(command_line_sender(), caller=caller)
        sent = [ValidatedMessage.of(Incoming(jsontext.dumps(x).encode()), sender) for x in messages]
        return (await self.services.intake.accept(sent, sender)).positions

    async def send_as(self, caller, *messages):
        positions = await self.store_as(caller, *messages)
        await self.drain()
        return await self.results(positions)

    async def issue(self):
        while (await batches.any_queued_or_expiring(self.services.batch_pool))[0]:
            await issue_batch(self.services.issuer)

    async def drain(self):
        """Decide, refund and publish until nothing is due."""
        await self.issue()
        while calls := await refund_calls.lease_due(self.pool, 100):
            for call in calls:
                await self.services.refunds.send(call)
            await self.issue()
        while await self.services.publisher.publish_batch():
            pass

    async def send(self, *messages):
        positions = await self.store(*messages)
        await self.drain()
        return await self.results(positions)

    async def results(self, positions):
        found = await reports.results_at(self.pool, positions)
        return [found[position][1] for position in positions]

    async def decided(self, positions):
        """Wait for running workers to give each message a final result."""
        query = "SELECT count(*) = 0 FROM pending WHERE position = ANY($1)"
        await eventually(lambda: self.pool.fetchval(query, positions))
        return await self.results(positions)

    async def notes(self, customer="cus"):
        return await reports.notes_of(self.pool, [customer])

    async def invoices(self, customer="cus"):
        return {x["id"]: x for x in await reports.invoices_of(self.pool, [customer])}

    async def events(self, customer="cus"):
        return await reports.events_of(self.pool, [customer])

    async def column(self, query, *values):
        return [row[0] for row in await self.pool.fetch(query, *values)]

    async def set_clock(self, moment):
        await self.pool.execute(
            "CREATE OR REPLACE FUNCTION clock() RETURNS timestamptz LANGUAGE sql"
            f" AS $$ SELECT timestamptz '{moment}' $$"
        )


class Processes:
    """Starts real processes against a test's servers, and ends those that it started."""

    def __init__(self, installation, folder):
        self.folder = folder
        self.started = []
        self.variables = {
            "CREDITNOTES_DATABASE_URL": installation.database_url,
            "CREDITNOTES_REDIS_URL": installation.redis_url,
        }

    def environment(self, **settings):
        chosen = {f"CREDITNOTES_{name.upper()}": value for name, value in settings.items()}
        return os.environ | self.variables | chosen

    def run(self, *arguments, stdin=None, **settings):
        arguments, environment = list(map(str, arguments)), self.environment(**settings)
        if not can_fork(environment):
            where = {"env": environment, "cwd": self.folder, "timeout": 120}
            command = [*COMMAND, *arguments]
            return subprocess.run(command, input=stdin, capture_output=True, text=True, **where)
        with tempfile.TemporaryDirectory() as folder:
            streams = [Path(folder, name) for name in ("stdin", "stdout", "stderr")]
            streams[0].write_text(stdin or "")
            process = Fork(arguments, environment, self.folder, *streams)
            try:
                status = process.wait(120)
            finally:
                process.kill()
            output = (stream.read_text() for stream in streams[1:])
            return subprocess.CompletedProcess(arguments, status, *output)

    def start(self, *arguments, command=COMMAND, **settings):
        """The process's `log` is the file that holds its output."""
        arguments, environment = list(map(str, arguments)), self.environment(**settings)
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as output:
            if command == COMMAND and can_fork(environment):
                process = Fork(arguments, environment, self.folder, os.devnull, log, log)
            else:
                process = subprocess.Popen(
                    [*command, *arguments],
                    env=environment,
                    cwd=self.folder,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                )
        process.log = log
        self.started.append(process)
        return process

    async def workers(self, count=1, *arguments, **settings):
        started = [self.start("worker", *arguments, **settings) for _ in range(count)]
        for process in started:
            await logged(process, "worker started")
        return started

    def end(self, *, quietly=False):
        for process in self.started:
            process.kill()
            process.wait()
            if not quietly:
                print(process.log.read_text()[-3000:])


def forget_outside_settings():
    """A developer's own settings must never point a test at real servers or providers."""
    for name in [name for name in os.environ if name.upper().startswith("CREDITNOTES_")]:
        del os.environ[name]


async def logged(process, text):
    def found():
        ended = process.poll() is not None
        output = process.log.read_text()
        assert text in output or not ended, output
        return text in output

    await eventually(found)


async def eventually(check, seconds=60, pause=0.03):
    """Wait until `check` gives something true. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while True:
        value = check()
        if value := (await value if inspect.isawaitable(value) else value):
            return value
        assert time.monotonic() < deadline, "it did not come about"
        await asyncio.sleep(pause)


def write_lines(path, *messages):
    path.write_text("".join(json.dumps(message) + "\n" for message in messages))
    return path


def worked_cases():
    files = sorted((Path(__file__).parent / "cases").glob("*.json"))
    return [case for file in files for case in json.loads(file.read_text())]


def like(actual, expected):
    """`actual`, cut down to the fields that `expected` names."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        return {name: like(actual.get(name), value) for name, value in expected.items()}
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return [like(*pair) for pair in zip(actual, expected, strict=True)]
    return actual
