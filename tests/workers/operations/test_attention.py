"""What needs a person is found, with its cause and its money, and goes once it is settled."""

import json

import pytest

from creditnotes.adapters.postgres.queue import dead_letters
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.reads import timeline
from creditnotes.adapters.redis.streams import INCOMING
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.workers.operations import status
from creditnotes.workers.refunds.provider_messages import provider_sender
from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import dispute, outside
from tests.workers.operations.helpers import faults, outside_refund, park


async def attention(driver, **options):
    groups = await driver.services.status.needs_attention(**options)
    assert [group["kind"] for group in groups] == list(status.KINDS)
    return {group["kind"]: group for group in groups if group["count"]}


async def test_ordinary_work_needs_no_attention(driver):
    await driver.send(invoice(paid="100.00"), refund(amount="30.00"), goodwill())
    assert await attention(driver) == {}


async def test_failed_refunds_are_totalled_by_currency_until_resolved(driver):
    await driver.send(
        invoice("a", paid="100.00", reference="decline"),
        invoice("b", paid="100.00", reference="decline"),
        invoice("c", "500", paid="500", reference="decline", currency="JPY"),
        refund("a", "30.00", credit_note_id="it's; a"),
        refund("b", "0.05"),
        refund("c"),
    )
    group = (await attention(driver))["failed_refund"]
    assert (group["count"], group["amounts"]) == (3, {"JPY": "500", "USD": "30.05"})
    (item,) = [x for x in group["items"] if x["invoice_id"] == "a"]
    assert (item["amount"], item["currency"], item["customer_id"]) == ("30.00", "USD", "cus")
    assert "declin" in item["cause"]
    assert """'it'"'"'s; a'""" in item["commands"][0]

    await driver.send(message("refund.resolve", credit_note_id="it's; a", action="out_of_band"))
    group = (await attention(driver, most=1))["failed_refund"]
    assert (group["count"], len(group["items"]), group["amounts"]["USD"]) == (2, 1, "0.05")


async def test_a_failed_refunds_command_settles_only_that_refund(driver, processes):
    card = {"amount": "50.00", "provider": "sandbox"}
    paid = [card | {"id": name, "reference": f"decline-{name}"} for name in "ab"]
    await driver.send(invoice(payments=paid), refund(credit_note_id="-cn"))
    first, second = (await attention(driver))["failed_refund"]["items"]
    assert processes.run(*first["commands"][2].split()[1:]).returncode == 0
    (left,) = (await attention(driver))["failed_refund"]["items"]
    assert (left["refund_id"], left["amount"]) == (second["refund_id"], "50.00")


async def test_a_failed_refund_can_be_set_against_a_refund_that_is_owed_back(driver, processes):
    await driver.send(invoice(paid="100.00"), refund())
    (ours,) = await driver.column("SELECT provider_refund_id FROM refunds")
    owed_back = {"invoice_id": "inv", "provider_refund_id": "re_1", "action": "owed_back"}
    await driver.send(
        outside_refund("100.00"),
        message("unlinked_refund.resolve", **owed_back),
        outside_refund("100.00", ours, status="failed"),
    )
    (item,) = (await attention(driver))["failed_refund"]["items"]
    assert processes.run(*item["commands"][-1].split()[1:]).returncode == 0
    assert await attention(driver) == {}


@pytest.mark.parametrize(
    ("meanwhile", "ways"),
    [
        pytest.param([], ["retry", "credit_balance", "out_of_band", "bank"], id="nothing"),
        pytest.param([dispute("lost")], ["applied_to_invoice"], id="a chargeback"),
        pytest.param([dispute("open")], [], id="an open dispute"),
        pytest.param(
            [outside("40.00", "pending", payment_reference="decline-inv", issue_note=False)],
            [],
            id="a pending refund at the provider",
        ),
    ],
)
async def test_only_what_the_books_would_accept_is_offered(driver, meanwhile, ways):
    await driver.send(invoice(paid="100.00", reference="decline"), refund(), *meanwhile)
    (item,) = (await attention(driver))["failed_refund"]["items"]
    assert item["ways"] == ways
    assert [x.split()[-1] for x in item["commands"]] == [x for x in ways if x != "bank"]
    assert bool(item["obstacle"]) == (not ways)
    named = {name: item[name] for name in ("credit_note_id", "refund_id")}
    for action in {"retry", "credit_balance", "out_of_band", "applied_to_invoice"} - set(ways):
        (result,) = await driver.send(message("refund.resolve", action=action, **named))
        assert result["status"] == "rejected"


async def test_a_refund_that_may_have_been_paid_is_told_from_one_that_was_not_sent(driver):
    await driver.store(invoice(paid="100.00"), refund(amount="30.00"))
    await driver.issue()
    assert await attention(driver) == {}

    await driver.pool.execute("UPDATE refund_calls SET last_error = 'HTTP 503'")
    attempt = "INSERT INTO refund_attempts (refund_id, outcome) SELECT id, $1 FROM refunds"
    await driver.pool.execute(attempt, "unavailable")
    found = await attention(driver)
    assert list(found) == ["delayed_refund"]
    assert found["delayed_refund"]["items"][0]["cause"] == "HTTP 503"

    await driver.pool.execute(attempt, "unknown")
    found = await attention(driver)
    assert list(found) == ["unknown_refund"]
    assert found["unknown_refund"]["amounts"] == {"USD": "30.00"}


async def test_a_refund_is_delayed_once_the_provider_has_kept_it_for_days(driver):
    await driver.set_clock("2030-01-01Z")
    await driver.send(invoice(paid="100.00", reference="stuck"), refund())
    await driver.set_clock("2030-01-05Z")
    assert await attention(driver) == {}
    await driver.set_clock("2030-01-07Z")
    assert (await attention(driver))["delayed_refund"]["amounts"] == {"USD": "100.00"}


async def test_disputes_and_unlinked_refunds_show_until_they_are_settled(driver):
    await driver.send(
        invoice(paid="100.00"),
        outside_refund("10.00", issue_note=False),
        message("payment.disputed", payment_id="pay-inv", id="d1", status="open", amount="20.00"),
        message("payment.disputed", payment_id="pay-inv", id="d2", status="won", amount="5.00"),
    )
    found = await attention(driver)
    assert {kind: group["amounts"] for kind, group in found.items()} == {
        "unlinked_refund": {"USD": "10.00"},
        "open_dispute": {"USD": "20.00"},
    }
    assert found["unlinked_refund"]["items"][0]["provider_refund_id"] == "re_1"

    link = {"reason": "refund", "total": "-10.00", "outcome": {"link_refund": "re_1"}}
    await driver.send(
        message("payment.disputed", payment_id="pay-inv", id="d1", status="won"),
        message("credit_note.create", invoice_id="inv", **link),
    )
    assert await attention(driver) == {}


async def test_a_chargeback_of_refunded_money_is_listed_and_is_no_fault_of_ours(driver, processes):
    def lost(amount):
        return message("payment.disputed", payment_id="pay-inv", status="lost", amount=amount)

    await driver.send(invoice(paid="100.00"), refund(amount="60.00"))
    await driver.send(lost("70.00"))
    (item,) = (await attention(driver))["returned_in_excess"]["items"]
    assert (item["subject"], item["amount"]) == ("charge:sandbox:USD:ok-inv", "30.00")
    assert await faults(driver) == []

    assert processes.run(*item["commands"][0].split()[1:]).returncode == 0
    assert await attention(driver) == {}
    await driver.send(lost("100.00"))
    assert (await attention(driver))["returned_in_excess"]["amounts"] == {"USD": "60.00"}


async def test_an_invoice_whose_credit_was_charged_back_is_listed_until_that_is_applied(driver):
    given = {"invoice_id": "inv", "credit_note_id": "cn"}
    await driver.send(
        invoice(paid="100.00"),
        message("credit_note.create", reason="waiver", outcome="credit_balance", **given),
        message("payment.disputed", payment_id="pay-inv", status="lost"),
    )
    (item,) = (await attention(driver))["returned_in_excess"]["items"]
    assert (item["subject"], item["amount"]) == ("invoice:inv", "100.00")
    await driver.send(message("credit_note.apply", **given))
    assert await attention(driver) == {}


async def test_a_dead_letter_shows_what_it_asks_for_and_what_it_holds_up(driver):
    await driver.send(invoice(paid="100.00"))
    position = await park(driver, refund(amount="7.5"), goodwill(), goodwill())
    await driver.drain()
    await driver.set_clock("2099-01-01Z")
    found = await attention(driver)
    assert list(found) == ["dead_letter"], "held messages are no stalled queue"
    (item,) = found["dead_letter"]["items"]
    assert (item["position"], item["amount"], item["currency"]) == (position, "7.50", "USD")
    assert item["cause"] == "Boom: why (holds up 2 more)"

    await dead_letters.discard(driver.pool, position, "someone")
    await driver.drain()
    assert await attention(driver) == {}


async def test_a_waiting_message_names_what_it_waits_for(driver):
    await driver.send(refund("late", "5.00"))
    (item,) = (await attention(driver))["waiting_message"]["items"]
    assert "'late'" in item["cause"]
    assert (item["amount"], item["currency"]) == ("5.00", None)
    await driver.send(invoice("late", paid="100.00"))
    assert await attention(driver) == {}


async def test_refusals_are_dismissed_or_lapse(driver):
    await driver.set_clock("2030-01-01T00:00Z")
    done, too_much, _ = await driver.store(invoice(paid="100.00"), refund(amount="101"), b"\xff{")
    await driver.drain()
    items = (await attention(driver))["refused_message"]["items"]
    assert {x["cause"].partition(":")[0] for x in items} == {
        "exceeds_invoice_total",
        "invalid_message",
    }

    assert await driver.services.status.dismiss_refusals([done, too_much], "ann") == [too_much]
    await driver.set_clock("2030-01-01T23:59Z")
    (item,) = (await attention(driver))["refused_message"]["items"]
    assert item["subject"] == "unreadable message"
    await driver.set_clock("2030-01-02T00:01Z")
    assert await attention(driver) == {}


async def test_work_that_no_worker_takes_is_a_stalled_queue(driver):
    await driver.set_clock("2030-01-01T00:00:00Z")
    await driver.store(goodwill(), goodwill())
    assert await attention(driver) == {}
    await driver.set_clock("2030-01-01T00:00:42Z")
    await driver.services.redis.xadd(INCOMING, {"message": "{}"}, id="1000-0")
    intake, issue = (await attention(driver))["stalled_queue"]["items"]
    assert intake["subject"] == "intake"
    assert issue["cause"] == "2 queued, the oldest for 42 s, with no live worker(s)"


async def test_a_paused_provider_is_one_item_with_all_that_it_holds_up(driver):
    await driver.store(invoice(paid="100.00"), refund(amount="30.00"), refund(amount="1.00"))
    await driver.issue()
    await driver.pool.execute(
        """
        DELETE FROM outbox;
        UPDATE refund_calls
        SET account = 'sandbox', last_error = 'HTTP 401', due_at = now() - interval '1 hour';
        INSERT INTO provider_pauses (account, cause, detail, next_try_at)
        VALUES ('sandbox', 'credentials', 'HTTP 401', now())
        """
    )
    found = await attention(driver)
    assert list(found) == ["paused_provider"]
    (item,) = found["paused_provider"]["items"]
    assert (item["amount"], item["cause"]) == ("31.00", "credentials: HTTP 401 (holds up 2)")


async def test_a_refund_flagged_at_the_provider_is_unknown_and_not_also_delayed(driver):
    await driver.send(invoice(paid="100.00", reference="stuck"), refund())
    await driver.set_clock("2099-01-01Z")
    await driver.pool.execute(
        """
        INSERT INTO refund_checks
            (provider, provider_refund_id, payment_reference, pending_since, last_error, flagged_at)
        SELECT provider, provider_refund_id, payment_reference, now(), 'no word', now() FROM refunds
        """
    )
    found = await attention(driver)
    assert list(found) == ["unknown_refund"]
    assert found["unknown_refund"]["items"][0]["cause"] == "no word"


async def test_a_callback_about_a_payment_that_is_not_ours_stays_quiet(driver):
    sender = provider_sender("sandbox")
    callback = ValidatedMessage.of(Incoming(json.dumps(outside_refund("5.00")).encode()), sender)
    await driver.set_clock("2030-01-01Z")
    await driver.services.intake.accept([callback], sender)
    await driver.drain()
    assert await driver.column("SELECT status FROM results") == ["waiting"]
    assert await attention(driver) == {}

    await driver.set_clock("2030-01-05Z")
    await driver.pool.execute("UPDATE pending SET state = 'queued'")
    await driver.drain()
    assert await driver.column("SELECT code FROM results") == ["not_found"]
    assert await attention(driver) == {}


async def test_an_endpoint_needs_attention_until_its_events_are_delivered(hooked_with, receiver):
    receiver.answer = 500
    hooked = await hooked_with(
        **receiver.settings, webhook_events=["credit_note.issued"], webhook_retry_seconds=[]
    )
    await hooked.send(goodwill(credit_note_id="cn"))
    await hooked.deliver()
    (item,) = (await attention(hooked))["failing_endpoint"]["items"]
    assert "1 given up" in item["cause"]
    assert item["commands"] == ["creditnotes webhooks replay --endpoint default --failed"]
    steps = [x for x in await timeline.of_note(hooked.pool, "cn") if x["kind"] == "delivery"]
    assert [(x["title"], x["is_fault"], "500" in x["detail"]) for x in steps] == [
        ("Could not deliver credit_note.issued to default", True, True),
        ("Gave up delivering credit_note.issued to default", True, True),
    ]

    receiver.answer = 200
    await hooked.services.endpoints.replay(["default"], failed_only=True)
    await hooked.deliver()
    assert await attention(hooked) == {}
    last = (await timeline.of_note(hooked.pool, "cn"))[-1]
    assert last["title"] == "Delivered credit_note.issued to default"
