"""A message that computes for so long that its worker is taken for frozen."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import pytest

from creditnotes.adapters.postgres.database import (
    UNREACHABLE,
    Lock,
    end_frozen_sessions,
    lock,
    own_connection,
)
from creditnotes.adapters.postgres.queue import dead_letters
from creditnotes.adapters.redis import streams
from creditnotes.domain.engine import decide
from creditnotes.domain.messages import CreateNote
from creditnotes.workers.issuing.issue import issue_batch
from creditnotes.workers.issuing.stream_reader import read_stream
from tests.builders import goodwill
from tests.workers.issuing.test_queueing import NEIGHBOUR, verdicts


@pytest.fixture
def stalls(installation, monkeypatch):
    """Notes whose memo is "computes" or "freezes" stall once, until their sessions are ended."""
    create, stalled = decide._HANDLERS[CreateNote], set()

    async def sweep():
        async with own_connection(installation.database_url) as connection:
            assert await end_frozen_sessions(connection, 1)

    def create_slowly(work, data):
        if data.memo and data.memo not in stalled:
            stalled.add(data.memo)
            until = time.thread_time() + 1.2
            while data.memo == "computes" and time.thread_time() < until:
                pass
            time.sleep(1.2 * (data.memo == "freezes"))
            with ThreadPoolExecutor() as elsewhere:
                elsewhere.submit(asyncio.run, sweep()).result()
        create(work, data)

    monkeypatch.setitem(decide._HANDLERS, CreateNote, create_slowly)


async def test_it_is_parked_and_frees_its_lane(driver_with, stalls):
    driver = await driver_with(frozen_after_seconds=1)
    other = goodwill(customer=NEIGHBOUR)

    results = await driver.send(goodwill(), goodwill(memo="computes"), goodwill(), other)

    assert verdicts(results) == ["held", "dead_letter", "held", "done"]
    (letter,) = await dead_letters.parked(driver.pool)
    assert "raise frozen_after_seconds" in letter["error"]

    await dead_letters.replay(driver.pool, letter["position"])
    await driver.drain()
    assert await driver.column("SELECT position FROM notes ORDER BY number") == [4, 1, 2, 3]


async def test_slow_messages_do_not_add_up_to_the_limit(driver_with, monkeypatch):
    driver, create = await driver_with(frozen_after_seconds=1), decide._HANDLERS[CreateNote]

    def create_slowly(work, data):
        time.sleep(0.3)
        create(work, data)

    monkeypatch.setitem(decide._HANDLERS, CreateNote, create_slowly)
    positions = await driver.store(*(goodwill() for _ in range(4)))

    assert (await issue_batch(driver.services.issuer)).more_messages
    assert await driver.column("SELECT position FROM notes") == positions[:1]
    await driver.drain()
    assert await driver.column("SELECT position FROM notes ORDER BY number") == positions


async def test_a_worker_that_really_froze_blames_no_message(driver_with, stalls):
    driver = await driver_with(frozen_after_seconds=1)
    positions = await driver.store(goodwill(memo="freezes"))

    with pytest.raises(UNREACHABLE):
        await issue_batch(driver.services.issuer)
    await driver.drain()

    assert verdicts(await driver.results(positions)) == ["done"]


async def test_such_a_preview_is_answered_and_leaves_the_stream(driver, stalls):
    redis, behind = driver.services.redis, goodwill()
    for message in (goodwill(memo="computes") | {"preview": True}, behind):
        await redis.xadd(streams.INCOMING, {streams.FIELD: json.dumps(message)})

    with pytest.raises(UNREACHABLE):
        await asyncio.wait_for(
            read_stream(
                driver.services.intake, driver.services.redis, driver.services.installation
            ),
            60,
        )

    async def on(stream):
        return [json.loads(fields[streams.FIELD]) for _, fields in await redis.xrange(stream)]

    assert await on(streams.INCOMING) == [behind]
    assert [(x["status"], x["preview"]) for x in await on(streams.RESULTS)] == [("done", True)]


async def test_a_frozen_worker_s_waiting_sessions_end_with_it_and_a_live_one_goes_on(installation):
    async with AsyncExitStack() as stack:
        sweeper, holder, second, third, live = [
            await stack.enter_async_context(own_connection(installation.database_url))
            for _ in range(5)
        ]

        async def take_lock(connection):
            await connection.execute("BEGIN")
            await lock(connection, Lock.INBOX)

        async def work():
            await take_lock(live)
            await live.execute("COMMIT")

        await take_lock(holder)
        waiting = asyncio.gather(take_lock(second), take_lock(third), work())
        await asyncio.sleep(3.1)

        ended = await end_frozen_sessions(sweeper, 3)

        assert sorted(ended) == sorted(x.get_server_pid() for x in (holder, second, third))
        await waiting
