"""Lease, call, record, retry and pause, whatever the errand."""

import asyncio

import pytest

from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.outbox.obligations import Owed
from creditnotes.adapters.providers import (
    BadCredentials,
    Declined,
    NotYet,
    OutcomeUnknown,
    ProviderError,
)
from creditnotes.workers.operations.retention import prune
from creditnotes.workers.outbox.errand import Errand, Job, LeaseLost
from creditnotes.workers.outbox.sender import Outbox


class Letters(Errand):
    role = "webhooks"
    accounts = ("post",)

    def __init__(self):
        self.sent, self.errors, self.meanwhile = [], [], []

    def owed(self, decisions):
        return []

    async def perform(self, job):
        async def send():
            if self.meanwhile:
                await self.meanwhile.pop()()
            if self.errors:
                raise self.errors.pop(0)
            self.sent.append((job.obligation.subject, job.obligation.payload))

        await job.attempt("Posted the letter", send)


@pytest.fixture
def letters():
    return Letters()


@pytest.fixture
def outbox(driver, letters):
    return Outbox(driver.pool, [letters])


def owe(driver, *subjects, payload=None):
    return obligations.owe(
        driver.pool, [Owed("letter", x, "post", None, payload) for x in subjects]
    )


def states(driver):
    return driver.column("SELECT state FROM obligations ORDER BY subject")


async def test_two_workers_carry_each_out_once(driver, letters, outbox):
    subjects = [f"CN-{x:02}" for x in range(30)]
    await owe(driver, *subjects, payload={"to": "Zoë"})

    await asyncio.gather(outbox.drain(), Outbox(driver.pool, [letters]).drain())

    assert sorted(letters.sent) == [(x, {"to": "Zoë"}) for x in subjects]
    assert set(await states(driver)) == {"done"}


async def test_what_is_owed_again_while_under_way_is_carried_out_again(driver, letters, outbox):
    await owe(driver, "CN-1", payload=1)
    letters.meanwhile.append(lambda: owe(driver, "CN-1", payload=2))

    await outbox.drain()

    assert letters.sent == [("CN-1", 1), ("CN-1", 2)]


@pytest.mark.parametrize(
    ("error", "state", "outcome"),
    [
        (Declined("no such street"), "refused", "declined"),
        (NotYet("it is a holiday"), "due", "unavailable"),
        (OutcomeUnknown("no reply"), "due", "unknown"),
        (KeyError("receipt"), "due", "unknown"),
    ],
)
async def test_a_fault_is_recorded_and_can_be_retried(
    driver, letters, outbox, error, state, outcome
):
    await owe(driver, "CN-1")
    letters.errors.append(error)

    await outbox.drain()
    assert await states(driver) == [state]
    assert await obligations.retry(driver.pool, "letter", None) == ["CN-1"]
    await outbox.drain()

    assert await states(driver) == ["done"]
    outcomes = await driver.column("SELECT outcome FROM obligation_attempts ORDER BY id")
    assert outcomes == [outcome, "answered"]


async def test_a_failing_account_pauses_until_one_try_succeeds(driver, letters, outbox):
    await owe(driver, "CN-1")
    letters.errors += [BadCredentials("the key is revoked")] * 2
    await outbox.drain()
    await owe(driver, "CN-2", "CN-3", "CN-4")

    await outbox.drain()
    assert len(letters.errors) == 1
    await obligations.retry(driver.pool, "letter", None)
    await outbox.drain()
    assert (letters.errors, letters.sent) == ([], [])
    await obligations.retry(driver.pool, "letter", None)
    await outbox.drain()

    assert len(letters.sent) == 4
    assert await driver.column("SELECT account FROM provider_pauses") == []


async def test_a_worker_that_lost_its_lease_sends_and_ends_nothing(driver, letters):
    await owe(driver, "CN-1")
    [stale] = await obligations.lease_due(driver.pool, "post", 1)
    await driver.pool.execute("UPDATE obligations SET due_at = now()")
    await obligations.lease_due(driver.pool, "post", 1)

    with pytest.raises(LeaseLost):
        await letters.perform(Job(driver.pool, stale))
    await obligations.hand_back(driver.pool, stale, "done")

    assert (letters.sent, await states(driver)) == ([], ["due"])


async def test_a_line_keeps_its_order_until_its_first_waits_for_something_else(
    driver, letters, outbox
):
    owed = [Owed("letter", x, "post", line="ada", place=n) for n, x in enumerate("cba")]
    await obligations.owe(driver.pool, owed)
    letters.errors += [ProviderError("the box is jammed"), NotYet("it needs a stamp")]

    await outbox.drain()
    assert letters.sent == []
    await obligations.retry(driver.pool, "letter", None)
    await outbox.drain()

    assert [subject for subject, _ in letters.sent] == ["b", "a"]


async def test_status_lists_what_is_refused_or_late_with_commands_that_work(
    driver, letters, outbox, processes
):
    async def listed():
        groups = await driver.services.status.needs_attention()
        return {x["kind"]: x["items"] for x in groups if x["count"]}

    for subject, error in (
        ("CN-1", Declined("no such street")),
        ("CN-2", BadCredentials("no key")),
    ):
        await owe(driver, subject)
        letters.errors.append(error)
        await outbox.drain()

    [refused], [late] = (await listed()).values()
    assert (refused["cause"], late["cause"]) == ("no such street", "post is paused: no key")
    for command in (refused["commands"][1], *late["commands"]):
        assert processes.run(*command.split()[1:]).returncode == 0
    await outbox.drain()

    assert await listed() == {}
    assert await states(driver) == ["dismissed", "done"]


async def test_only_what_finished_long_ago_is_pruned_and_its_attempts_go_with_it(
    driver, letters, outbox
):
    letters.errors += [Declined("no such street")] * 2
    await owe(driver, "dismissed", "refused")
    await outbox.drain()
    await obligations.dismiss(driver.pool, "letter", ["dismissed"], "ada")
    await owe(driver, "old", "recent")
    await outbox.drain()
    await driver.pool.execute(
        "UPDATE obligations SET ended_at = now() - interval '401 days' WHERE subject <> 'recent'"
    )

    assert (await prune(driver.pool, driver.services.settings))["finished_writes"] == 1

    for table in ("obligations", "obligation_attempts"):
        kept = await driver.column(f"SELECT subject FROM {table} ORDER BY 1")
        assert kept == ["dismissed", "recent", "refused"]
