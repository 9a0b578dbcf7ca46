"""No statement of a worker may be planned as a scan of a table that can grow.

A plan is kept while a backlog builds, so it must be right even if it was made for empty queues.
"""

import json
import re
from contextlib import AsyncExitStack

import pytest

from creditnotes.adapters.postgres.database import Lock, own_connection, try_session_lock
from creditnotes.adapters.postgres.queue import lanes
from creditnotes.adapters.postgres.refunds import refund_calls
from creditnotes.workers.sweeper import sweep
from creditnotes.workers.webhooks.sender import WebhookSender
from tests.builders import invoice, refund
from tests.harness import eventually, worked_cases
from tests.workers.webhooks.hooked import Hooked
from tests.workers.webhooks.receiver import Receiver

# A row for each lane, series, endpoint or provider account; and dead letters.
FEW_ROWS = {"lanes", "counters", "webhook_endpoints", "provider_pauses", "provider_turns"}
FEW_ROWS |= {"pending_parked"}
QUEUES = {"pending", "claims", "outbox", "refund_calls", "webhook_deliveries"}
# What the planner may last have seen. Each follows from the one before.
STATISTICS = {
    "none": "SELECT",
    "some of everything": "ANALYZE",
    "one customer's backlog": """
        INSERT INTO pending (position, customer_id, lane, state, size, wait_key, look_at)
        SELECT n, 'busy', 3, CASE WHEN n % 2 = 0 THEN 'queued' ELSE 'waiting' END, 1, 'key', now()
        FROM generate_series(100001, 105000) AS n;
        INSERT INTO claims SELECT generate_series(100001, 105000), 'key';
        ANALYZE""",
    "emptied queues": """
        DELETE FROM pending; DELETE FROM claims; DELETE FROM outbox; DELETE FROM refund_calls;
        UPDATE webhook_deliveries SET state = 'delivered';
        ANALYZE""",
    "vacuumed queues": "VACUUM ANALYZE",
}
INDEXES = """
SELECT indexrelid::regclass::text, indrelid::regclass::text, pg_get_indexdef(indexrelid, 1, true)
FROM pg_index
"""
# Leasing refunds of any account, as the driver does.
ONLY_IN_TESTS = "$3::text IS NULL"
SET_VALID = "UPDATE pg_index SET indisvalid = $2 WHERE indexrelid = $1::text::regclass"
# Before a COPY, asyncpg prepares a SELECT to learn the types, and never runs it.
PREPARED = """
SELECT statement, cardinality(parameter_types) FROM pg_prepared_statements
WHERE statement !~ 'pg_catalog|pg_stat_activity|^SHOW|^SELECT ".*" LIMIT 1$'
"""


async def work_through_everything(driver, receiver):
    services = driver.services
    hooked, refunds = (
        Hooked(services, WebhookSender(services.endpoints, services.settings)),
        services.refunds,
    )
    await hooked.register()
    for case in worked_cases():
        for step in case["steps"]:
            await driver.store(step["send"])
            await driver.drain()
    await driver.store(refund("late"), refund("never"))
    await driver.store(invoice("late", paid="100.00"))
    await driver.issue()
    await lanes.look_again_now(driver.pool, 0, 2**62)
    await refunds.start_due_calls()
    await hooked.deliver_until(lambda: receiver.events)

    async def refunded():
        return not await refund_calls.any_due(driver.pool)

    await eventually(refunded)
    await refunds.stop(30)
    await hooked.sender.stop(30)
    async with services.batch_pool.acquire() as connection:
        await sweep(services, connection)


async def statements_of(pool):
    async with AsyncExitStack() as stack:
        held = [await stack.enter_async_context(pool.acquire()) for _ in range(pool.get_size())]
        return {tuple(row) for connection in held for row in await connection.fetch(PREPARED)}


async def plan_of(connection, statement, parameters):
    await connection.execute(f"DEALLOCATE ALL; PREPARE hot AS {statement}")
    values = f"({', '.join(['NULL'] * parameters)})" if parameters else ""
    explain = await connection.prepare(f"EXPLAIN (FORMAT JSON) EXECUTE hot{values}")
    return json.loads(await explain.fetchval())[0]["Plan"]


def scans(node, indexes, above=()):
    """Reads that do not seek by an index's first column, and sorts of a queue for its head."""
    kind, table, index = node["Node Type"], node.get("Relation Name"), node.get("Index Name")
    if kind == "Seq Scan" and table not in FEW_ROWS:
        yield table
    if table in QUEUES and above[-2:] == ("Limit", "Sort"):
        yield f"sorted {table}"
    if index and not FEW_ROWS & {index, indexes[index][0]}:
        condition = node.get("Index Cond", "")
        takes_the_first = above[-1:] == ("Limit",) and not (condition or "Filter" in node)
        if not (takes_the_first or re.search(rf"\({re.escape(indexes[index][1])} ", condition)):
            yield index
    for child in node.get("Plans", ()):
        yield from scans(child, indexes, above if kind == "LockRows" else (*above, kind))


async def scans_among(statements, url, *, for_batches):
    async with own_connection(url, for_batches=for_batches) as connection:
        await connection.execute("SET plan_cache_mode = force_generic_plan")
        indexes = {row[0]: tuple(row[1:]) for row in await connection.fetch(INDEXES)}
        return [
            f"{scanned} in {' '.join(text.split())[:120]}"
            for text, parameters in sorted(statements)
            for scanned in set(scans(await plan_of(connection, text, parameters), indexes))
        ]


@pytest.fixture
async def worked(driver_with):
    """A driver, the statements of its batches, and its other ones."""
    with Receiver() as receiver:
        driver = await driver_with(**receiver.settings)
        await work_through_everything(driver, receiver)
    of_batches = await statements_of(driver.services.batch_pool)
    others = await statements_of(driver.pool)
    assert all(any(name in text for text, _ in of_batches | others) for name in QUEUES)
    return driver, of_batches, others


async def test_tables_that_grow_with_each_note_are_analysed_from_a_small_sample(driver):
    """One column without `SET STATISTICS 10` is enough to stall issuing at each analysis."""
    tables = ["inbox", "results", "journal", "invoices", "notes"]
    tables += ["single_events", "event_pairs", "feed_runs"]
    query = """
        SELECT attrelid::regclass || '.' || attname FROM pg_attribute
        WHERE attrelid = ANY($1::text[]::regclass[]) AND attnum > 0 AND NOT attisdropped
            AND coalesce(attstattarget, -1) NOT BETWEEN 0 AND 10"""

    assert await driver.column(query, tables) == []


async def test_no_plan_scans_a_table(worked, installation):
    """Three checks in one test, as the work before them is most of its time."""
    await no_second_best_plan_scans_an_index_of_a_queue(worked, installation)
    await no_best_plan_scans_whatever_the_statistics(worked, installation)
    await no_batch_can_read_all_unsettled_refunds(worked, installation)


async def no_best_plan_scans_whatever_the_statistics(worked, installation):
    driver, of_batches, others = worked
    for seen, change in STATISTICS.items():
        await driver.pool.execute(change)
        found = await scans_among(of_batches, installation.database_url, for_batches=True)
        found += await scans_among(others, installation.database_url, for_batches=False)
        assert not found, f"with statistics of {seen}:\n" + "\n".join(found)


async def no_second_best_plan_scans_an_index_of_a_queue(worked, installation):
    """In a queue that was seen empty, the lowest index looks cheapest, even to scan whole.

    Heights follow past backlogs, so each index is hidden in turn to see what else could serve.
    """
    driver, of_batches, others = worked
    # Deliveries are kept once they are made, so their table is not seen empty.
    emptied = QUEUES - {"webhook_deliveries"}
    of_queues = {x[0]: x[1] for x in await driver.pool.fetch(INDEXES) if x[1] in emptied}
    found = set()
    for hidden, table in of_queues.items():
        await driver.pool.execute(SET_VALID, hidden, False)
        for statements, for_batches in ((of_batches, True), (others, False)):
            # ON CONFLICT cannot be planned without its index.
            chosen = {x for x in statements if table in x[0] and "ON CONFLICT" not in x[0]}
            chosen = {x for x in chosen if ONLY_IN_TESTS not in x[0]}
            found.update(
                await scans_among(chosen, installation.database_url, for_batches=for_batches)
            )
        await driver.pool.execute(SET_VALID, hidden, True)

    scanned = sorted(x for x in found if x.split()[0] in of_queues)
    assert not scanned, "\n".join(scanned)


async def no_batch_can_read_all_unsettled_refunds(worked, installation):
    """Their index empties as a queue's does, and can then look cheaper than the right one."""
    driver, of_batches, _ = worked
    await driver.pool.execute(
        """
        UPDATE refunds SET status = 'failed', owed = 0 WHERE status = 'pending' OR owed > 0;
        REINDEX TABLE refunds; ANALYZE refunds"""
    )
    for hidden in ("refunds_unanswered", "refunds_payment"):
        await driver.pool.execute(SET_VALID, hidden, False)
    chosen = {x for x in of_batches if "AS unanswered" in x[0]}

    found = await scans_among(chosen, installation.database_url, for_batches=True)

    assert chosen
    assert not [x for x in found if x.startswith("refunds_unsettled")]


async def test_a_batch_connection_keeps_its_settings_but_no_lock_or_transaction(driver):
    async with driver.services.batch_pool.acquire() as connection:
        first = connection.get_server_pid()
        assert await try_session_lock(connection, Lock.PUBLISHER)
        await connection.execute("BEGIN")

    async with driver.services.batch_pool.acquire() as connection:
        assert connection.get_server_pid() == first
        assert not connection.is_in_transaction()
        assert await try_session_lock(driver.pool, Lock.PUBLISHER)
        # Set by the session: a pooler would refuse it as a start-up parameter.
        query = "SELECT setting, source FROM pg_settings WHERE name = 'plan_cache_mode'"
        assert tuple(await connection.fetchrow(query)) == ("force_generic_plan", "session")
