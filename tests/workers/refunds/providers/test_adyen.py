"""What is Adyen's own: arbitration, failed captures, line items and error codes."""

import itertools
import json

import pytest

from tests.adapters.providers.loopback import Reply
from tests.workers.refunds.conftest import only

pytestmark = only("adyen")
DEFENDED = ("CHARGEBACK", "CHARGEBACK_REVERSED")


@pytest.mark.parametrize(
    ("steps", "due", "refundable"),
    [
        (("DISPUTE_OPENED_WITH_CHARGEBACK",), "0.00", "60.00"),
        (("open", "DISPUTE_DEFENSE_PERIOD_ENDED"), "40.00", "60.00"),
        (("CHARGEBACK", "ISSUER_RESPONSE_TIMEFRAME_EXPIRED"), "0.00", "100.00"),
        ((*DEFENDED, "PREARBITRATION_OPEN"), "0.00", "60.00"),
        (("PREARBITRATION_OPEN", "PREARBITRATION_DECLINED"), "0.00", "60.00"),
        (("PREARBITRATION_OPEN", "PREARBITRATION_ISSUER_WITHDRAWN"), "0.00", "100.00"),
        (("PREARBITRATION_OPEN", "PREARBITRATION_ACCEPTED"), "40.00", "60.00"),
        (("CHARGEBACK", "SCHEME_ARBITRATION", "SCHEME_ARBITRATION_WON"), "0.00", "100.00"),
        (("won", "SCHEME_ARBITRATION", "SCHEME_ARBITRATION_LOST"), "40.00", "60.00"),
    ],
)
async def test_arbitration_ends_the_same_in_any_order(shop, steps, due, refundable):
    for number, order in enumerate(itertools.permutations(steps)):
        await shop.pool.execute("DELETE FROM provider_disputes")
        await shop.sell(name=f"i{number}", reference=f"P{number}")
        await shop.call_back(*(shop.server.dispute_callback(f"P{number}", x, 4000) for x in order))
        assert await shop.due_and_refundable(f"i{number}") == (due, refundable), order


async def test_a_failed_capture_takes_the_payment_back_until_it_is_recaptured(shop):
    def capture(event, day, **more):
        item = {"pspReference": "CAP1", "originalReference": "PSP1", "merchantReference": "17"}
        item |= {"amount": {"value": 10_000, "currency": "USD"}, "eventCode": event}
        return shop.server.batch(item | {"eventDate": f"2026-05-0{day}T10:00:00+02:00"} | more)

    await shop.call_back(failed := capture("CAPTURE_FAILED", 2), capture("CAPTURE", 1))
    assert await shop.due_and_refundable() == ("100.00", "0.00")
    await shop.call_back(capture("CAPTURE", 3, reason="Transaction Recaptured"), failed)
    assert await shop.due_and_refundable() == ("0.00", "100.00")


async def test_a_refund_carries_the_lines_of_its_note(shop):
    lines = [
        {"id": "mug", "description": "Mug", "amount": "30.00", "quantity": "3"},
        {"id": "post", "description": "Shipping", "amount": "5.00"},
    ]
    taxed = [line | {"taxes": [{"rate": "19"}]} for line in lines]
    await shop.sell("41.65", "order", "PSP2", lines=taxed)
    await shop.refund(None, "order")
    [request] = shop.server.refund_requests
    names = ("id", "description", "quantity", "amountIncludingTax", "taxAmount", "taxPercentage")
    assert [tuple(map(x.get, names)) for x in json.loads(request.body)["lineItems"]] == [
        ("mug", "Mug", 3, 1190, 190, 1900),
        ("post", "Shipping", 1, 595, 95, 1900),
    ]


async def test_each_refund_of_a_note_carries_its_share_of_the_lines(shop):
    lines = [{"id": "a", "amount": "70.01", "quantity": "7"}, {"id": "b", "amount": "-10.00"}]
    payments = [
        {"id": name, "amount": amount, "provider": "adyen", "reference": name}
        for name, amount in (("PSP2", "40.00"), ("PSP3", "20.01"))
    ]
    sale = shop.invoice(name="order")
    sale["data"] |= {"lines": lines, "payments": payments}
    await shop.driver.send(sale)
    await shop.refund(None, "order")
    # The server checks that the items add up.
    assert sorted(shop.server.paid()) == [("PSP2", 4000, "USD"), ("PSP3", 2001, "USD")]


@pytest.mark.parametrize(
    ("error", "state", "pauses"),
    [
        ({"errorCode": "905", "errorType": "configuration"}, "failed", []),
        ({"errorCode": "905_1", "errorType": "configuration"}, "failed", []),
        ({"errorCode": "905"}, "unknown", []),
        ({"errorCode": "901", "errorType": "security"}, "queued", [("adyen", "setup")]),
    ],
)
async def test_only_a_fault_of_the_account_pauses_it(shop, error, state, pauses):
    shop.server.choose_fault = lambda: Reply(500, {"status": 500} | error)
    await shop.refund()
    assert (await shop.states(), await shop.pauses()) == ([state], pauses)
