"""Settling refunds without a callback: by asking the provider, or by a person's word."""

import asyncio
import json
import threading
from datetime import timedelta

from creditnotes.adapters.postgres.database import transaction
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds import refund_calls
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.workers.refunds.reconcile import Reconciliation
from tests import builders
from tests.harness import eventually
from tests.workers.refunds.conftest import only

TEN_MINUTES = timedelta(minutes=10)


async def reconcile(shop, interval=None):
    asking = Reconciliation(
        shop.driver.services.intake, shop.driver.services.accounts, shop.driver.services.settings
    )
    await asking.check_accepted(interval)
    await shop.driver.drain()
    return [finding.status for finding in asking.findings]


async def record(shop, status, index=0, **data):
    refund_id = (await shop.refunds())[index]["id"]
    command = builders.message("refund.record", refund_id=refund_id, status=status, **data)
    [result] = await shop.driver.send(command)
    return result["code"] or result["status"]


async def come_to_rest(shop):
    await shop.pool.execute(
        "UPDATE refund_attempts SET started_at = started_at - $1::interval", TEN_MINUTES
    )


async def leave_unknown(shop):
    shop.server.script("drop", "429", "429")
    await shop.refund()


@only("stripe", "paypal", "http")
async def test_pending_refunds_are_settled_as_the_provider_shows_them(shop):
    shop.server.first_status = "pending"
    for _ in range(3):
        await shop.refund()
    shop.server.ledger[0].status, shop.server.ledger[1].status = "succeeded", "failed"
    assert sorted(await reconcile(shop)) == ["failed", "pending", "succeeded"]
    assert await shop.statuses() == ["succeeded", "failed", "pending"]
    assert (await reconcile(shop), len(shop.server.refund_requests)) == (["pending"], 3)


@only("stripe")
async def test_the_schedule_asks_more_seldom_as_a_refund_ages(shop):
    shop.server.first_status = "pending"
    await shop.refund()
    assert await reconcile(shop, TEN_MINUTES) == []
    asked = []
    for age, since in (("11 min", "11 min"), ("8 h", "1 h"), ("8 h", "2 h"), ("40 d", "6 h")):
        await shop.pool.execute(
            f"UPDATE refund_checks SET pending_since = now() - interval '{age}' + interval '1 min',"
            f" checked_at = now() - interval '{since}'"
        )
        asked.append(len(await reconcile(shop, TEN_MINUTES)))
    assert asked == [1, 0, 1, 1]


@only("stripe")
async def test_one_refund_that_cannot_be_read_does_not_end_the_round(shop):
    shop.server.first_status = "pending"
    for _ in range(3):
        await shop.refund()
    for refund in shop.server.ledger:
        refund.amount = -1
    assert await reconcile(shop) == ["unchecked"] * 3
    assert len(shop.server.requests) == 6
    shop.server.accepts_credentials = False
    assert (await reconcile(shop), len(shop.server.requests)) == (["unchecked"] * 3, 7)


@only("adyen")
async def test_recording_can_be_previewed(shop):
    await shop.refund()
    [refund] = await shop.refunds()
    command = builders.message("refund.record", refund_id=refund["id"], status="succeeded")
    [preview] = await shop.driver.store(command | {"preview": True})
    assert (preview["status"], await shop.statuses()) == ("done", ["pending"])


@only("stripe", "paypal")
async def test_a_pending_dashboard_refund_is_followed_too(shop):
    server = shop.server
    refund = server.add_refund(server.reference, server.units(2500), status="pending")
    elsewhere = server.add_refund("pi_other", server.units(100), status="pending")
    await shop.call_back(server.callback(refund), server.callback(elsewhere))
    refund.status = "succeeded"
    assert await reconcile(shop) == ["succeeded"]
    assert [note["total"] for note in await shop.driver.notes()] == ["-25.00"]
    await shop.pool.execute("UPDATE refund_checks SET pending_since = now() - interval '4 days'")
    assert await reconcile(shop) == []
    assert await shop.driver.column("SELECT provider FROM refund_checks") == []


@only("adyen")
async def test_an_overdue_callback_that_cannot_be_looked_up_is_flagged(shop):
    await shop.refund()
    assert (await reconcile(shop), await shop.states()) == (["unchecked"], ["accepted"])
    await shop.pool.execute("UPDATE refund_checks SET pending_since = now() - interval '25 hours'")
    assert (await reconcile(shop), await shop.states()) == (["unchecked"], ["flagged"])
    assert await record(shop, "succeeded", provider_refund_id="mistyped") == "invalid_message"
    assert await record(shop, "succeeded") == "done"
    await shop.confirm()
    assert (await shop.statuses(), await shop.refundable()) == (["succeeded"], "90.00")
    assert await record(shop, "succeeded") == "invalid_transition"
    assert await record(shop, "failed", provider_refund_id=shop.server.ledger[0].id) == "done"
    assert await record(shop, "succeeded") == "invalid_transition"


@only("adyen")
async def test_a_refund_wrongly_recorded_as_failed_is_put_right_by_its_callback(shop):
    await leave_unknown(shop)
    assert await record(shop, "failed") == "refund_in_progress"
    await come_to_rest(shop)
    assert await record(shop, "failed") == "done"
    await shop.later()
    assert (await shop.states(), len(shop.server.refund_requests)) == (["failed"], 3)
    await shop.confirm()
    assert (await shop.states(), await shop.refundable()) == ([], "90.00")
    assert len(await shop.driver.notes()) == 1


@only("stripe")
async def test_a_refund_under_way_cannot_be_failed_and_paid_again(shop):
    release = threading.Event()
    shop.server.script(lambda _: release.wait(60))
    await shop.driver.store(builders.refund("inv", "10.00"))
    sending = asyncio.create_task(shop.driver.drain())
    await eventually(lambda: shop.server.ledger)
    [refund] = await shop.refunds()
    give_up = builders.message("refund.record", refund_id=refund["id"], status="failed")
    retry = builders.message("refund.resolve", credit_note_id=refund["note_id"], action="retry")
    results = await shop.driver.store(give_up | {"preview": True})
    results += await shop.driver.send(give_up, retry)
    release.set()
    await sending
    assert len(shop.server.paid()) == 1
    assert [x["code"] for x in results] == [*["refund_in_progress"] * 2, "invalid_transition"]
    # The person looked before the reply came, and typed after it.
    assert await record(shop, "failed") == "refund_in_progress"
    assert await shop.statuses() == ["succeeded"]


@only("stripe")
async def test_no_request_begins_while_a_refund_is_being_failed(shop):
    await shop.driver.store(builders.refund("inv", "10.00"))
    await shop.driver.issue()
    [call] = await refund_calls.lease_due(shop.pool, 1)
    async with transaction(shop.pool) as deciding:
        assert await refund_calls.last_sent(deciding, [call.refund_id]) == {}
        assert await shop.driver.column("SELECT 1 FROM refund_calls FOR UPDATE SKIP LOCKED") == []
    assert await record(shop, "failed") == "done"
    assert await refund_calls.begin_attempts(shop.pool, [call]) == [None]


@only("adyen")
async def test_what_a_person_records_is_checked(shop):
    await shop.refund()
    await leave_unknown(shop)
    taken, own = (refund.id for refund in shop.server.ledger)
    assert await record(shop, "succeeded", 1, provider_refund_id=taken) == "id_taken"
    assert await record(shop, "pending", 1) == "invalid_message"
    assert await record(shop, "succeeded", 1, provider_refund_id=own, amount="7.00") == "done"
    shown = [(refund["status"], refund["amount"]) for refund in await shop.refunds()]
    assert shown == [("pending", 1000), ("succeeded", 700), ("failed", 300)]


def test_recording_is_for_operators_only():
    command = builders.message("refund.record", refund_id="ref_1", status="failed")
    checked = ValidatedMessage.of(
        Incoming(json.dumps(command).encode()), Sender("stream", "upstream")
    )
    assert checked.envelope.refusal.code == "aal2_required"


@only("stripe")
async def test_the_commands(shop, processes):
    def run(*arguments, status=0):
        done = processes.run(*arguments, **shop.server.settings())
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr

    await leave_unknown(shop)
    shop.server.script("drop_unpaid", "429", "429")
    await shop.refund("20.00")
    await shop.pool.execute("UPDATE refund_calls SET due_at = now() + interval '1 hour'")
    assert run("reconcile", "--json")["counts"] == {"succeeded": 1, "not_found": 1}
    [unknown] = run("refunds", "list", "--json")["refunds"]
    assert (unknown["state"], unknown["amount"], unknown["attempts"]) == ("unknown", "20.00", 3)
    assert "'ref_x' is not" in run("refunds", "record", "ref_x", "--status", "failed", status=1)
    await come_to_rest(shop)
    assert run("refunds", "record", unknown["id"], "--status", "failed").strip() == "done"
    await shop.pool.execute("DELETE FROM provider_pauses")
    assert (
        run("refunds", "resolve", unknown["credit_note_number"], "retry", "--json")["status"]
        == "done"
    )
    assert shop.server.paid() == [("pi_1", 1000, "USD"), ("pi_1", 2000, "USD")]
    assert await shop.statuses() == ["succeeded", "failed", "succeeded"]
    inlets = await shop.driver.column("SELECT inlet FROM inbox WHERE type = 'refund.record'")
    assert inlets == ["cli"]
