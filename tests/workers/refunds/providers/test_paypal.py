"""What is PayPal's own: one loss can be told as a refund, a dispute and a reversal."""

import itertools
from datetime import timedelta

import pytest

from tests.workers.refunds.conftest import only

pytestmark = only("paypal")


class Case:
    """A dispute of one capture. Each step happens at PayPal, and returns its callback."""

    def __init__(self, server, capture="CAPTURE1"):
        self.server, self.capture, self.opened_at = server, capture, server.now()

    def told(self, status, cents=10_000, refunded=None, stage="CHARGEBACK", code=None):
        self.server.ahead += timedelta(minutes=1)
        more = {"dispute_id": f"PP-D-{self.capture}", "dispute_life_cycle_stage": stage}
        more |= {"create_time": self.opened_at, "update_time": self.server.now()}
        if refunded:
            money = {"value": self.server.units(refunded), "currency_code": "USD"}
            outcome = {"outcome_code": code or "RESOLVED_BUYER_FAVOUR", "amount_refunded": money}
            more["dispute_outcome"] = outcome
        return self.server.dispute_callback(self.capture, status, cents, **more)

    def reversed(self, cents):
        reversal = self.server.add_refund(self.capture, self.server.units(cents))
        return self.server.event("PAYMENT.CAPTURE.REVERSED", self.server.view(reversal))

    def refunded(self, cents):
        return self.server.callback(self.server.add_refund(self.capture, self.server.units(cents)))


@pytest.mark.parametrize("refund_is_told", [False, True])
async def test_our_refund_settles_an_inquiry_and_counts_once(shop, refund_is_told):
    case = Case(shop.server)
    await shop.call_back(case.told("open", stage="INQUIRY"))
    await shop.refund("40.00")
    if refund_is_told:
        await shop.call_back(shop.server.callback(shop.server.ledger[0]))
    await shop.call_back(case.told("lost", refunded=4000, stage="INQUIRY"))
    assert await shop.due_and_refundable() == ("0.00", "60.00")


async def test_an_inquiry_holds_the_money_once_it_is_a_claim(shop):
    case = Case(shop.server)
    await shop.call_back(case.told("open", stage="INQUIRY"), case.told("open", 4000))
    assert await shop.refundable() == "60.00"


async def test_a_refund_a_dispute_and_a_reversal_end_the_same_in_any_order(shop):
    for number, order in enumerate(itertools.permutations(range(3))):
        await shop.sell(name=f"i{number}", reference=f"C{number}")
        case = Case(shop.server, f"C{number}")
        told = [case.refunded(4000), case.reversed(3000), case.told("lost", refunded=7000)]
        await shop.call_back(*(told[step] for step in order), *told)
        assert await shop.due_and_refundable(f"i{number}") == ("30.00", "30.00"), order


async def test_refunds_before_and_after_a_dispute_are_no_part_of_it(shop):
    await shop.refund("10.00")
    await shop.call_back(Case(shop.server).refunded(1000))
    shop.server.ahead += timedelta(days=1)
    case = Case(shop.server)
    await shop.call_back(case.told("lost", 4000, refunded=4000))
    shop.server.ahead += timedelta(days=1)
    await shop.call_back(case.refunded(1000))
    assert await shop.due_and_refundable() == ("40.00", "30.00")


async def test_a_dispute_counts_whole_again_if_its_refund_fails(shop):
    case = Case(shop.server)
    await shop.refund("40.00")
    await shop.call_back(case.told("lost", refunded=4000))
    shop.server.ledger[0].status = "failed"
    await shop.call_back(shop.server.callback(shop.server.ledger[0]))
    assert await shop.refundable() == "60.00"


async def test_a_chargeback_s_reversal_is_undone_by_winning_it_but_a_later_one_is_not(shop):
    case = Case(shop.server)
    await shop.call_back(case.reversed(10_000))
    assert await shop.due_and_refundable() == ("100.00", "0.00")
    await shop.call_back(case.told("open"), case.told("won"))
    assert await shop.due_and_refundable() == ("0.00", "100.00")
    shop.server.ahead += timedelta(days=1)
    await shop.call_back(case.reversed(10_000))
    assert await shop.due_and_refundable() == ("100.00", "0.00")
    assert await shop.driver.notes() == []


@pytest.mark.parametrize("only_in_version_1", [False, True])
@pytest.mark.parametrize(("event", "due"), [("REFUNDED", "0.00"), ("REVERSED", "25.00")])
async def test_a_sale_is_refunded_or_reversed(shop, only_in_version_1, event, due):
    server = shop.server
    refund = server.add_refund("CAPTURE1", "25.00")
    server.of_sales = {refund.id} if only_in_version_1 else set()
    resource = server.sale_view(refund) | ({"id": "CAPTURE1"} if event == "REVERSED" else {})
    callback = server.event(f"PAYMENT.SALE.{event}", resource)
    await shop.call_back(callback, callback)
    assert await shop.due_and_refundable() == (due, "75.00")


async def test_a_reversal_that_paypal_does_not_show_is_left_to_a_person(shop):
    callback = Case(shop.server).reversed(2500)
    shop.server.ledger.clear()
    await shop.call_back(callback)
    [item] = await shop.unclear()
    assert (item["amount"], item["invoice_id"]) == ("25.00", "inv")


async def test_an_outcome_that_does_not_say_who_paid_is_left_to_a_person(shop):
    await shop.call_back(Case(shop.server).told("won", refunded=4000, code="RESOLVED_WITH_PAYOUT"))
    assert "RESOLVED_WITH_PAYOUT" in (await shop.unclear())[0]["cause"]


@pytest.mark.parametrize("issue", ["PAYEE_ACCOUNT_RESTRICTED", "PAYEE_ACCOUNT_LOCKED_OR_CLOSED"])
async def test_a_barred_account_pauses_and_then_pays(shop, issue):
    shop.server.script(shop.server.error(422, issue))
    await shop.refund()
    assert (await shop.statuses(), await shop.pauses()) == (["pending"], [("paypal", "setup")])
    await shop.later()
    assert (await shop.statuses(), await shop.pauses()) == (["succeeded"], [])
