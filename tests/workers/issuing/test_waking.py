"""A batch decides the messages that it wakes, in the order that separate batches would give."""

import pytest

from creditnotes.adapters.postgres.database import transaction
from creditnotes.adapters.postgres.queue import batches, lanes
from tests.builders import goodwill, invoice, message, refund
from tests.workers.issuing.test_queueing import POISON, verdicts


@pytest.fixture
def reads(monkeypatch):
    """The position of each message that a batch has read."""
    positions, message_of = [], lanes.message_of

    def counted(row):
        positions.append(row["position"])
        return message_of(row)

    monkeypatch.setattr(lanes, "message_of", counted)
    return positions


def payment(name, status="succeeded", amount="100.00"):
    fields = {"amount": amount, "provider": "sandbox", "status": status}
    return message("payment.updated", id=f"pay-{name}", invoice_id=name, **fields)


def credit(name, total="-10.00", **data):
    return message("credit_note.create", invoice_id=name, reason="goodwill", total=total, **data)


async def decided(driver, *messages):
    positions = await driver.store(*messages)
    await driver.issue()
    return await driver.results(positions)


async def test_messages_ahead_of_their_invoices_are_read_once(driver, reads):
    names = [f"inv{n}" for n in range(30)]
    early = await driver.store(*map(credit, names))
    billed = await driver.store(*map(invoice, names))
    await driver.issue()

    assert sorted(reads) == early + billed
    assert {x["invoice"]["amount_due"] for x in await driver.results(early)} == {"90.00"}
    assert not await driver.column("SELECT position FROM pending")


async def test_a_woken_message_wakes_others_and_all_go_before_later_ones(driver, reads):
    dispute = message("payment.disputed", payment_id="pay-inv", status="open", amount="30.00")
    later = [refund(amount="80.00"), refund(amount="70.00")]

    results = await decided(driver, dispute, payment("inv"), invoice(), *later)

    assert verdicts(results) == ["done", "done", "done", "exceeds_refundable", "done"]
    assert len(reads) == 5


async def test_waits_that_begin_and_end_in_one_batch_need_no_other(driver, reads):
    names = [f"inv{n}" for n in range(10)]
    await decided(driver, *map(invoice, names), *(payment(name, "pending") for name in names))
    reads.clear()

    sent = [x for name in names for x in (refund(name, "60.00"), payment(name))]
    results = await decided(driver, *sent, refund("inv0", "60.00"))

    assert verdicts(results) == ["done"] * 20 + ["exceeds_invoice_total"]
    assert len(reads) == 21


async def test_more_waiting_messages_than_a_batch_reads_keep_their_order(driver, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SIZE", 4)
    early = [credit("inv", "-15.00") for _ in range(7)]

    results = await decided(driver, *early, invoice(), credit("inv"), credit("inv"))

    refused = "exceeds_invoice_total"
    assert verdicts(results) == ["done"] * 6 + [refused, "done", "done", refused]


async def test_a_batch_is_told_only_of_waits_for_its_own_invoices(driver):
    names = [f"inv{n}" for n in range(30)]
    await driver.store(*map(credit, names), *map(invoice, names))

    async with transaction(driver.services.batch_pool) as connection:
        rows = await batches.take(connection, await batches.lock_lanes(connection, 2), 2)

    assert sorted(key for key, _, _ in rows[0]["waits"]) == ["invoice:inv0", "invoice:inv1"]


async def test_a_woken_rebill_wakes_what_waits_for_its_replacement(driver):
    lines = [{"id": "l1", "amount": "80.00"}]
    rebill = message("invoice.correction_requested", invoice_id="inv", new_invoice_id="new")
    rebill["data"]["replacement"] = {"lines": lines}
    first, second = credit("new", "-50.00"), credit("new", "-50.00")

    results = await decided(driver, first, rebill, invoice(), second)

    assert verdicts(results) == ["done", "done", "done", "exceeds_invoice_total"]


async def test_an_approved_rebill_wakes_what_waits_for_its_replacement(driver_with):
    driver = await driver_with(approval_above={"USD": "50.00"})
    rebill = message("invoice.correction_requested", invoice_id="inv", new_invoice_id="new")
    rebill["data"]["replacement"] = {"lines": [{"id": "l1", "amount": "10.00"}]}
    await driver.send(invoice(), goodwill("-10.00", credit_note_id="cn"))
    held, early = await driver.store_as("maria", rebill, payment("new", amount="10.00"))
    await driver.issue()
    [request] = await driver.results([held])

    approve = message("credit_note.approve", approval_id=request["approval"]["id"])
    spend = message("credit_note.apply", credit_note_id="cn", invoice_id="new", amount="10.00")
    later = await driver.store_as("jonas", approve, spend)
    await driver.issue()

    assert verdicts(await driver.results([early, *later])) == ["done", "done", "exceeds_amount_due"]


async def test_a_woken_message_that_raises_is_the_one_parked(driver):
    await driver.pool.execute(POISON)
    sent = [credit("a"), credit("b", memo="poison"), invoice("a"), invoice("b"), invoice("c")]

    positions = await driver.store(*sent)
    await driver.issue()

    parked = await driver.column("SELECT position FROM pending WHERE state = 'parked'")
    assert parked == [positions[1]]
    assert verdicts(await driver.results(positions[:4])) == ["done", "dead_letter", "done", "done"]


async def test_an_erasure_is_not_refused_for_a_wait_that_has_ended(driver):
    erasure = message("customer.erase", customer_id="cus")

    assert verdicts(await decided(driver, credit("inv"), invoice(), erasure)) == ["done"] * 3


async def test_the_credit_of_a_woken_message_is_younger_than_what_was_issued_before(driver):
    early = credit("late", credit_note_id="younger")
    older = goodwill(credit_note_id="older")
    await decided(driver, early, older, invoice("late", paid="100.00"))

    await decided(driver, invoice("next", "10.00"))

    notes = [(note["id"], note["amount_remaining"]) for note in await driver.notes()]
    assert notes == [("older", "0.00"), ("younger", "10.00")]
