"""Comparing a provider's lists with the books, in both directions."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from creditnotes.workers.refunds.comparison import Comparison
from creditnotes.workers.refunds.daily_comparison import compare_due
from tests import builders
from tests.workers.refunds.conftest import only

DAY = timedelta(days=1)


async def compare(shop, days=2, go_live=None):
    services, now = shop.driver.services, datetime.now(UTC)
    span = (now - days * DAY, now + timedelta(minutes=1))
    comparison = Comparison.of(services.intake, services.accounts, shop.server.name, span, go_live)
    await comparison.run()
    await shop.driver.drain()
    return comparison


def findings(comparison):
    assert comparison.errors == []
    return sorted((x["kind"], x["finding"]) for x in comparison.differences)


def in_dashboard(shop, cents, payment=None):
    return shop.server.add_refund(payment or shop.server.reference, shop.server.units(cents))


@only("stripe", "paypal")
async def test_what_we_never_heard_of_is_booked_once(shop):
    await shop.refund("10.00")
    unheard = in_dashboard(shop, 2500)
    # PayPal counts a refund that is made during a dispute as paying it.
    later = (datetime.now(UTC) + timedelta(seconds=5)).isoformat()
    dispute = shop.server.dispute_callback(shop.server.reference, "lost", 3000, create_time=later)
    in_dashboard(shop, 700, "pi_of_another_shop")

    first = await compare(shop)

    assert findings(first) == [("dispute", "missing_here"), ("refund", "missing_here")]
    assert (first.agreed, first.not_ours) == (1, 1)
    assert await shop.due_and_refundable() == ("30.00", "35.00")
    await shop.call_back(shop.server.callback(unheard), dispute)
    second = await compare(shop)
    assert (findings(second), second.agreed) == ([], 3)
    assert await shop.due_and_refundable() == ("30.00", "35.00")
    assert [x["total"] for x in await shop.driver.notes()] == ["-10.00", "-25.00"]


@only("stripe", "paypal")
async def test_what_differs_or_is_missing_there_is_named(shop):
    for amount in ("10.00", "11.00", "12.00", "13.00"):
        await shop.refund(amount)
    _, failed, smaller, _ = shop.server.ledger
    failed.status = "failed"
    smaller.amount = "9.00" if isinstance(smaller.amount, str) else 900
    lost = shop.server.ledger.pop()

    found = await compare(shop)

    by_id = {x["id"]: x["finding"] for x in found.differences}
    assert by_id == {
        failed.id: "status_differs",
        smaller.id: "amount_differs",
        lost.id: "missing_there",
    }
    assert (await shop.statuses())[:2] == ["succeeded", "failed"]
    assert len(shop.server.refund_requests) == 4


@only("stripe")
async def test_every_page_of_stripes_is_read(shop):
    in_dashboard(shop, 100)
    for n in range(120):
        shop.server.add_refund(f"pi_other{n}", 100, our_id=f"theirs-{n}")
    found = await compare(shop)
    assert (findings(found), found.not_ours) == ([("refund", "missing_here")], 120)


@only("paypal")
async def test_every_page_and_month_of_paypals_is_read(shop):
    shop.server.largest_page = 2
    for days in (70, 40, 40, 40, 0):
        shop.server.ahead = -days * DAY
        in_dashboard(shop, 100)
    for n in range(3):
        shop.server.dispute_callback("CAPTURE1", "open", 200, dispute_id=f"PP-D-{n}")
    assert len(findings(await compare(shop, days=90))) == 8
    assert await shop.refundable() == "89.00"


@only("paypal")
async def test_a_search_that_finds_too_much_for_paypal_is_split(shop):
    shop.server.largest_search = 2
    for days in (20, 19, 12, 11, 1):
        shop.server.ahead = -days * DAY
        in_dashboard(shop, 100)
    assert len(findings(await compare(shop, days=25))) == 5


@only("paypal")
async def test_hours_that_paypal_cannot_search_yet_are_no_error(shop):
    await shop.refund()
    found = await compare(shop, days=31.02)
    assert (findings(found), found.agreed) == ([], 1)


@only("paypal")
async def test_a_refund_that_the_list_lags_behind_is_not_missing(shop):
    await shop.refund()
    shop.server.lagging.add(shop.server.ledger[0].id)
    found = await compare(shop)
    assert (findings(found), found.agreed) == ([], 1)


@only("stripe", "paypal")
async def test_a_dispute_that_the_provider_lacks_is_missing_there(shop):
    await shop.call_back(shop.server.dispute_callback(shop.server.reference, "open", 3000))
    shop.server.disputes.clear()
    assert findings(await compare(shop)) == [("dispute", "missing_there")]


@only("stripe")
async def test_a_chargeback_that_upstream_reported_is_not_booked_again(shop):
    report = {"payment_id": "pay-inv", "status": "lost", "amount": "30.00"}
    await shop.driver.send(builders.message("payment.disputed", **report))
    shop.server.dispute_callback("pi_1", "lost", 3000)
    assert findings(await compare(shop)) == []
    shop.server.dispute_callback("pi_1", "lost", 4000)
    assert findings(await compare(shop)) == [("dispute", "amount_differs")]
    assert await shop.due_and_refundable() == ("30.00", "70.00")


@only("paypal")
async def test_one_reported_chargeback_does_not_stand_for_two(shop):
    report = {"payment_id": "pay-inv", "status": "lost", "amount": "30.00"}
    await shop.driver.send(builders.message("payment.disputed", **report))
    for name in ("PP-D-1", "PP-D-2"):
        shop.server.dispute_callback("CAPTURE1", "lost", 3000, dispute_id=name)
    found = await compare(shop)
    assert (findings(found), found.agreed) == ([("dispute", "missing_here")], 1)
    assert await shop.due_and_refundable() == ("30.00", "70.00")


@only("stripe")
async def test_what_came_before_go_live_is_only_listed(shop):
    old, _ = in_dashboard(shop, 2000), in_dashboard(shop, 500)
    shop.server.made_at[old.id] = shop.server.started - 5 * 86_400
    found = await compare(shop, days=10, go_live=datetime.now(UTC) - DAY)
    assert findings(found) == [("refund", "before_go_live"), ("refund", "missing_here")]
    assert (len(found.faults), await shop.refundable()) == (1, "95.00")


@only("stripe")
async def test_imported_refunds_and_released_holds_are_no_difference(shop):
    old = in_dashboard(shop, 2000)
    fields = {"number": "OLD-1", "issued_at": "2025-01-10", "reason": "refund", "total": "-20.00"}
    fields |= {"invoice_id": "inv", "outcome": "refund", "provider_refund_ids": [old.id]}
    await shop.driver.send(builders.message("credit_note.import", **fields))
    shop.server.capture("pi_1", 13_000, 10_000)
    assert findings(await compare(shop)) == []


async def test_the_lists_of_connected_accounts_are_read(shop_with):
    shop = await shop_with("stripe")
    shop.server.connected["pi_1"] = "acct_seller"
    sale = shop.invoice()
    sale["data"]["payments"][0]["refund_options"] = {"connected_account": "acct_seller"}
    await shop.driver.send(sale)
    in_dashboard(shop, 500)
    assert findings(await compare(shop)) == [("refund", "missing_here")]


@only("http")
async def test_without_a_list_each_of_ours_is_looked_up(shop):
    for _ in range(3):
        await shop.refund()
    shop.server.ledger[0].status = "failed"
    shop.server.ledger.pop()
    found = await compare(shop)
    assert findings(found) == [("refund", "missing_there"), ("refund", "status_differs")]
    assert (found.agreed, found.unlisted) == (1, ["refund", "dispute"])


@only("adyen")
async def test_a_provider_without_lists_or_look_ups_is_said_to_be_so(shop):
    await shop.refund()
    found = await compare(shop)
    assert (findings(found), found.unlisted, found.unchecked) == ([], ["refund", "dispute"], 1)


@only("stripe")
async def test_a_list_that_cannot_be_read_makes_nothing_missing(shop):
    await shop.refund()
    shop.server.hidden.add("refunds")
    found = await compare(shop)
    assert found.differences == []
    assert found.errors == ["refunds: Stripe answered 403: the API key may not list refunds"]


async def test_workers_compare_once_a_day_and_list_what_they_cannot_mend(shop_with):
    shop = await shop_with("stripe", reconcile_days=3)
    services = shop.driver.services
    await shop.sell()
    await shop.refund()
    lost = shop.server.ledger.pop()
    for refundable, is_due in (("85.00", False), ("85.00", True), ("75.00", False)):
        in_dashboard(shop, 500)
        await compare_due(services.intake, services.accounts, services.settings)
        await shop.driver.drain()
        assert await shop.refundable() == refundable
        if is_due:
            await shop.pool.execute("UPDATE comparisons SET due_at = now()")
    assert [x["subject"] for x in await shop.unclear()] == [f"refund.missing_there {lost.id}"]


@pytest.mark.slow
@only("stripe")
async def test_the_command(shop, processes):
    def run(*arguments):
        return processes.run("reconcile", *arguments, **shop.server.settings())

    since = ("--from", f"{datetime.now(UTC) - DAY:%Y-%m-%d}")
    unheard = in_dashboard(shop, 2500)
    first = run(*since)
    assert first.returncode == 1, first.stderr
    assert f"missing_here: stripe refund {unheard.id} of pi_1" in first.stdout
    assert "; booked" in " ".join(first.stdout.split())
    second = run(*since, "--json")
    assert (second.returncode, json.loads(second.stdout)["counts"]) == (0, {})
    assert await shop.refundable() == "75.00"
    assert run("--to", "2026-01-01").returncode == 2
