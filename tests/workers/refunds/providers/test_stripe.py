"""What is Stripe's own: released authorisations, Connect, and methods that need an email."""

import pytest

from creditnotes.workers.refunds.reconcile import Reconciliation
from tests import builders
from tests.adapters.providers.loopback import Reply
from tests.workers.refunds.conftest import only


async def sell_with(shop, options, **data):
    payment = {"id": "pay", "amount": "100.00", "provider": "stripe", "reference": "pi_1"}
    await shop.driver.send(
        builders.invoice(payments=[payment | {"refund_options": options}], **data)
    )


async def totals(shop):
    return [note["total"] for note in await shop.driver.notes()]


@only("stripe")
@pytest.mark.parametrize("kind", ["refund.created", "charge.refunded"])
@pytest.mark.parametrize("cents", [5000, 2000])
async def test_releasing_what_was_not_captured_is_no_refund(shop, kind, cents):
    server = shop.server

    def told(refund):
        listed = {"refunds": {"data": [server.view(x) for x in reversed(server.ledger)]}}
        is_charge = kind == "charge.refunded"
        return server.event(
            kind, server.charge("pi_1") | listed if is_charge else server.view(refund)
        )

    await shop.call_back(told(server.capture("pi_1", 15_000, 10_000)))
    assert (await totals(shop), await shop.refundable(), await shop.unclear()) == ([], "100.00", [])
    await shop.call_back(told(server.add_refund("pi_1", cents)))
    assert await totals(shop) == [f"-{cents // 100}.00"]


@only("stripe")
async def test_a_first_refund_of_just_the_uncaptured_amount_is_a_refund(shop):
    shop.server.captures["pi_1"] = (15_000, 10_000)
    await shop.call_back(shop.server.callback(shop.server.add_refund("pi_1", 5000)))
    assert await totals(shop) == ["-50.00"]


@only("stripe")
async def test_a_cancelled_authorisation_gets_no_note(shop):
    await shop.call_back(shop.server.callback(shop.server.capture("pi_1", 10_000, 0)))
    assert await totals(shop) == []


@only("stripe")
async def test_what_may_be_a_release_is_left_to_a_person(shop):
    server = shop.server
    server.hidden = {"balance_transactions"}
    release, refund = server.capture("pi_1", 15_000, 10_000), server.add_refund("pi_1", 5000)
    await shop.call_back(server.callback(release), server.callback(refund))
    assert await totals(shop) == ["-50.00"]
    assert [x["subject"] for x in await shop.unclear()] == [f"refund.updated {release.id}"]


@only("stripe")
async def test_a_key_for_refunds_alone_still_takes_dashboard_refunds(shop):
    callback = shop.server.callback(shop.server.add_refund("pi_1", 2500))
    shop.server.accepts_credentials = False
    assert (await shop.post(callback)).status_code == 503
    shop.server.accepts_credentials, shop.server.hidden = True, {"charges"}
    await shop.call_back(callback)
    assert await totals(shop) == ["-25.00"]


@only("stripe")
@pytest.mark.parametrize(("moved", "refundable"), [([], "100.00"), ([{"amount": -4000}], "60.00")])
async def test_a_prevented_dispute_is_lost_if_it_took_the_money(shop, moved, refundable):
    told = shop.server.dispute_callback("pi_1", "prevented", 4000, balance_transactions=moved)
    await shop.call_back(told)
    assert await shop.refundable() == refundable


async def test_every_request_about_a_direct_charge_names_its_account(shop_with):
    shop = await shop_with("stripe")
    server = shop.server
    server.connected["pi_1"], server.first_status = "acct_1Nv0", "pending"
    await sell_with(shop, {"connected_account": "acct_1Nv0", "refund_application_fee": True})
    server.script("500")
    await shop.refund()
    await shop.call_back(server.callback(server.add_refund("pi_1", 2500)))
    for refund in server.ledger:
        refund.status = "succeeded"
    await Reconciliation(
        shop.driver.services.intake, shop.driver.services.accounts, shop.driver.services.settings
    ).check_accepted()
    await shop.driver.drain()
    assert (await shop.statuses(), await shop.refundable()) == (["succeeded"] * 2, "65.00")
    assert {request.headers.get("stripe-account") for request in server.requests} == {"acct_1Nv0"}
    assert server.forms[0]["refund_application_fee"] is True


async def test_a_destination_charge_is_refunded_on_the_platform(shop_with):
    shop = await shop_with("stripe")
    await sell_with(shop, {"reverse_transfer": True, "refund_application_fee": False})
    await shop.refund()
    [form] = shop.server.forms
    assert (form["reverse_transfer"], form["refund_application_fee"]) == (True, False)
    assert await shop.statuses() == ["succeeded"]


@pytest.mark.parametrize("account", ["acct_gone", "acct ü"])
async def test_a_lost_connected_account_fails_only_its_own_refund(shop_with, account):
    shop = await shop_with("stripe")
    await sell_with(shop, {"connected_account": account})
    await shop.refund()
    assert (await shop.statuses(), await shop.pauses()) == (["failed"], [])


@only("stripe")
async def test_a_connected_account_does_not_speak_for_the_platform_s_refund(shop):
    server = shop.server
    server.script("503", "503", "503")
    await shop.refund()
    [ours] = await shop.refunds()
    server.connected["pi_theirs"] = "acct_2"
    await shop.call_back(server.callback(server.add_refund("pi_theirs", 1000, our_id=ours["id"])))
    assert await shop.statuses() == ["pending"]


@pytest.mark.parametrize("keeps_refusals", [False, True])
@pytest.mark.parametrize("fault", [None, "drop"])
async def test_the_customer_s_email_goes_only_where_it_is_needed(shop_with, keeps_refusals, fault):
    shop = await shop_with("stripe")
    server, customer = shop.server, {"email": "aiko@example.jp"}
    server.need_email, server.keeps_refusals = {"pi_konbini"}, keeps_refusals
    for name in ("card", "konbini"):
        sale = shop.invoice(name=name, reference=f"pi_{name}")
        sale["data"]["customer"] = customer
        await shop.driver.send(sale)
        server.script(fault)
        await shop.refund(name=name)
    assert await shop.statuses() == ["succeeded"] * 2
    assert server.paid() == [("pi_card", 1000, "USD"), ("pi_konbini", 1000, "USD")]
    sent = {
        (x["payment_intent"], x["instructions_email"])
        for x in server.forms
        if "instructions_email" in x
    }
    assert sent == {("pi_konbini", "aiko@example.jp")}


async def test_the_payment_s_own_email_is_sent_at_once(shop_with):
    shop = await shop_with("stripe")
    await sell_with(shop, {"instructions_email": "keiri@example.jp"})
    await shop.refund()
    assert [form["instructions_email"] for form in shop.server.forms] == ["keiri@example.jp"]


@pytest.mark.parametrize(
    ("env", "message", "statuses"),
    [
        ("production", "No such payment_intent: 'pi_1'", ["pending"]),
        ("staging", "No such payment_intent: 'pi_1'", ["failed"]),
        (
            "staging",
            "A similar object exists in live mode, but a test mode key was used",
            ["pending"],
        ),
    ],
)
async def test_a_test_key_for_live_payments_pauses_the_account(shop_with, env, message, statuses):
    shop = await shop_with("stripe", env=env)
    await shop.sell()
    error = {"type": "invalid_request_error", "code": "resource_missing", "message": message}
    shop.server.script(Reply(400, {"error": error}))
    await shop.refund()
    assert await shop.statuses() == statuses
    assert await shop.pauses() == [("stripe", "setup")] * (statuses == ["pending"])
