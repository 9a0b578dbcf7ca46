import asyncio

import pytest

from creditnotes.adapters.postgres.refunds import unclear_events
from creditnotes.adapters.postgres.refunds.callback_targets import Scope
from creditnotes.adapters.providers import UnclearNotice
from creditnotes.workers.web.common import submit
from creditnotes.workers.web.console import actions
from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import credit, dispute, outside
from tests.workers.web.console import troubles

VAT = [{"rate": "20"}]
LINES = [
    {"id": "seats", "amount": "100.00", "quantity": "4", "taxes": VAT},
    {"id": "support", "amount": "50.00", "taxes": VAT},
    {"id": "coupon", "amount": "-10.00", "taxes": VAT},
]


async def confirm(operator, driver, review):
    outcome = await operator.press(review, "Confirm")
    await driver.drain()
    return await operator.open(str(outcome.url))


async def test_what_is_typed_is_what_is_credited(driver, operator):
    for n, (fields, total) in enumerate(
        [
            ({"what": "lines", "all-1": "on"}, "60.00"),
            ({"what": "lines", "quantity-0": "1"}, "30.00"),
            ({"what": "lines", "amount-0": " 10.5 "}, "12.60"),
            ({"what": "lines", "all-1": "on", "amount-2": "5"}, "54.00"),
            ({"what": "amount", "total": "0.99", "all-0": "on"}, "0.99"),
            ({"what": "all"}, "168.00"),
        ]
    ):
        await driver.send(invoice(f"i/{n}?", lines=LINES, customer=f"c{n}"))
        review = await operator.preview_credit(f"i/{n}?", fields)
        assert f"Off the amount due {total} USD" in review.text
        assert await driver.notes(f"c{n}") == []
        await confirm(operator, driver, review)
        assert [note["total"] for note in await driver.notes(f"c{n}")] == [f"-{total}"]


async def test_a_mistake_is_named_and_the_form_is_kept(driver, operator):
    await driver.send(invoice(lines=LINES))
    for fields, cause in [
        *(({"total": x}, "number above zero") for x in ("-5", "0", "1e2", "€30")),
        ({"total": ""}, "is missing"),
        ({"total": "0.001"}, "only 2 decimals"),
        ({"total": "168.01"}, "168.00 USD"),
        ({"outcome": "refund"}, "refund"),
        ({"outcome": "elsewhere"}, "must be one of"),
        ({"reason": ""}, "Choose a reason"),
        ({"what": "lines"}, "Give a line"),
        ({"what": "lines", "all-0": "on", "amount-0": "5"}, "only one of"),
        ({"what": "lines", "amount-0": "5", "quantity-0": "1"}, "only one of"),
    ]:
        page = await operator.preview_credit(fields=fields, memo="Sorry")
        assert page.status == 422
        assert cause in page.tree.xpath("string(//*[@role='alert'])")
        assert page.forms("Preview")[0].fields["memo"] == "Sorry"
    assert (await operator.preview_credit(memo="\0")).status == 400


async def test_change_goes_back_to_the_form_as_it_was(driver, operator):
    await driver.send(invoice())
    review = await operator.preview_credit(total="12.34", outcome="hold")
    fields = (await operator.open(review.link("Change"))).forms("Preview")[0].fields
    assert (fields["what"], fields["total"], fields["outcome"]) == ("amount", "12.34", "hold")


async def test_a_confirmation_counts_once_however_often_it_is_sent(driver, operator):
    await driver.send(invoice(paid="100.00"))
    review = await operator.preview_credit(outcome="refund")
    pages = await asyncio.gather(*(operator.press(review, "Confirm") for _ in range(5)))
    assert all("not carried out yet" in page.text for page in pages)
    await driver.drain()
    assert "Done" in (await confirm(operator, driver, review)).text
    assert await driver.column("SELECT amount FROM sandbox_refunds") == [1000]

    await confirm(operator, driver, await operator.preview_credit(outcome="refund"))
    assert len(await driver.notes()) == 2, "the same credit, entered again, is a new one"


async def test_a_stale_preview_is_shown_again_and_not_carried_out(driver, operator):
    await driver.send(invoice(paid="100.00"))
    review = await operator.preview_credit(what="all", outcome="refund")
    await driver.send(refund(amount="30.00"))

    again = await confirm(operator, driver, review)
    assert ("figures have changed" in again.text, "As a refund 70.00" in again.text) == (True, True)
    assert len(await driver.notes()) == 1
    await confirm(operator, driver, again)
    assert [note["total"] for note in await driver.notes()] == ["-30.00", "-70.00"]


async def test_a_change_that_is_queued_ahead_refuses_the_confirmation(driver, operator):
    await driver.send(invoice())
    review = await operator.preview_credit()
    assert "Off the amount due 10.00" in review.text
    paid = {"id": "p", "invoice_id": "inv", "amount": "100.00", "status": "succeeded"}
    await driver.store(message("payment.updated", **paid))

    refused = await confirm(operator, driver, review)
    assert "changed since the preview" in refused.text
    assert await driver.notes() == []
    again = await operator.press(refused, "Preview it again")
    await confirm(operator, driver, again)
    assert (await driver.notes())[0]["outcome"]["credit"] == "10.00"
    # After going back to the refusal.
    assert (await operator.press(refused, "Preview it again")).url == again.url


async def test_a_draft_is_issued_only_as_it_was_reviewed(driver, operator):
    await driver.send(invoice())
    await confirm(operator, driver, await operator.preview_credit(draft="on"))
    drafts = await operator.open("notes", status="draft")
    page = await operator.open(drafts.tree.xpath("//tbody//a/@href")[0])
    review = await operator.press(page, "Review and issue")
    edit = message("credit_note.edit", credit_note_id=page.url.params["id"], total="-99.00")
    await driver.send(edit)

    again = await confirm(operator, driver, review)
    assert (await driver.notes())[0]["status"] == "draft"
    await confirm(operator, driver, again)
    assert [(x["status"], x["total"]) for x in await driver.notes()] == [("issued", "-99.00")]


async def test_each_way_to_settle_a_failed_refund(driver, operator):
    for n, (button, part) in enumerate(
        [
            ("Retry refund", "amount_refunded"),
            ("Give as credit", "credit"),
            ("Paid another way", "out_of_band"),
        ]
    ):
        await troubles.failed_refund(driver, "decline_once", f"i{n}")
        page = await operator.open("attention")
        assert "40.00 USD" in page.text
        assert "the card was declined" in page.text
        assert "Refund failed" in (await operator.open("notes")).text
        review, other_tab = await operator.press(page, button), await operator.press(page, button)
        assert "To settle 40.00 USD" in review.text
        await confirm(operator, driver, review)
        assert "cannot be done now" in (await confirm(operator, driver, other_tab)).text
        assert (await driver.notes())[-1]["outcome"][part] == "40.00"
        assert "still owed" not in (await operator.open("note", id=f"cn_i{n}")).text
        assert "Refund failed" not in (await operator.open("notes")).text


async def test_a_refund_in_doubt_is_recorded_as_the_provider_shows_it(driver, operator):
    await troubles.refund_in_doubt(driver)
    page = await operator.open("attention")
    review = await operator.press(page, "Preview", status="succeeded", provider_refund_id="re_1")
    await confirm(operator, driver, review)
    ((recorded,),) = (note["refunds"] for note in await driver.notes("unsure"))
    assert (recorded["status"], recorded["provider_refund_id"]) == ("succeeded", "re_1")
    assert await driver.column("SELECT amount FROM sandbox_refunds") == []


async def test_a_refund_made_at_the_provider_gets_its_note(driver, operator):
    made = {"provider": "sandbox", "payment_reference": "ok-inv", "provider_refund_id": "re_9"}
    provider_message = {"amount": "25.00", "status": "succeeded", "issue_note": False}
    await driver.send(
        invoice(paid="100.00"), message("provider.refund_updated", **made, **provider_message)
    )
    form = await operator.open((await operator.open("attention")).link("Issue its note"))
    review = await operator.press(form, "Preview")
    assert "No more money moves" in review.text
    await confirm(operator, driver, review)

    assert [x["outcome"]["amount_refunded"] for x in await driver.notes()] == ["25.00"]
    assert await driver.column("SELECT amount FROM sandbox_refunds") == []
    assert "Nothing needs attention" in (await operator.open("attention")).text


@pytest.mark.parametrize(
    ("button", "due", "refunded"),
    [
        ("Same as paid another way", "0.00", "100.00"),
        ("Owed back", "100.00", "0.00"),
        ("Write off", "0.00", "0.00"),
    ],
)
async def test_a_refund_with_no_room_for_a_note_leaves_the_list(
    driver, operator, button, due, refunded
):
    await driver.send(invoice(paid="100.00"), credit(outcome="out_of_band"), outside("100.00"))
    page = await operator.open("attention")
    assert "Issue its note" not in page.text
    review, other_tab = await operator.press(page, button), await operator.press(page, button)
    assert "Refund re_1 100.00 USD" in review.text
    await confirm(operator, driver, review)
    assert "cannot be done now" in (await confirm(operator, driver, other_tab)).text

    assert (await driver.invoices())["inv"]["amount_due"] == due
    assert [x["outcome"]["amount_refunded"] for x in await driver.notes()] == [refunded]
    assert "Nothing needs attention" in (await operator.open("attention")).text


async def test_a_listed_failed_refund_is_settled_without_its_sibling(driver, operator):
    card = {"amount": "50.00", "provider": "sandbox"}
    paid = [card | {"id": name, "reference": f"decline-{name}"} for name in "ab"]
    await driver.send(invoice(payments=paid), refund())
    review = await operator.press(await operator.open("attention"), "Paid another way")
    assert "To settle 50.00 USD" in review.text
    await confirm(operator, driver, review)
    assert await driver.column("SELECT owed FROM refunds ORDER BY 1") == [0, 5000]


async def test_a_failed_refund_is_set_against_its_chargeback(driver, operator):
    await driver.send(invoice(paid="100.00", reference="decline"), refund())
    await driver.send(dispute("lost"))
    review = await operator.press(await operator.open("attention"), "Set against amount due")
    assert "Due 100.00 USD 0.00 USD" in review.text
    await confirm(operator, driver, review)
    assert "Nothing needs attention" in (await operator.open("attention")).text


async def test_an_excess_is_dismissed(driver, operator):
    await driver.send(invoice(paid="100.00"), refund())
    await driver.send(dispute("lost"))
    review = await operator.press(await operator.open("attention"), "Dismiss")
    assert "Excess on inv" in review.text
    assert "The excess was taken off" in (await confirm(operator, driver, review)).text
    assert "Nothing needs attention" in (await operator.open("attention")).text


@pytest.mark.parametrize(("button", "code"), [("Replay", None), ("Discard", "discarded")])
async def test_a_dead_letter_is_released_and_the_record_names_who(driver, operator, button, code):
    position = await troubles.dead_letter(driver)
    review = await operator.press(await operator.open("attention"), button)
    assert "poisoned" in review.text
    await confirm(operator, driver, review)
    assert "Nothing was changed" not in (await confirm(operator, driver, review)).text

    assert (await driver.results([position]))[0]["code"] == code
    assert f"dead letter message {position} Developer" in (await operator.open("activity")).text


async def test_credit_on_a_note_is_applied_paid_out_or_voided(driver, operator):
    held = {"invoice_id": "inv", "outcome": "hold"}
    await driver.send(
        invoice(paid="105.00"),
        invoice("next"),
        *(goodwill(**held, credit_note_id=name) for name in "abc"),
    )
    for name, button, fields in [
        ("a", "Apply the credit", {"invoice": "next", "amount": "10"}),
        ("b", "Pay out the credit", {"amount": "10"}),
        ("c", "Undo", None),
    ]:
        page = await operator.open("note", id=name)
        if fields:
            page, button = await operator.open(page.link(button)), "Preview"
        review = await operator.press(page, button, fields)
        assert ("10.00 USD now, 0.00 USD" if fields else "reversed in full") in review.text
        await confirm(operator, driver, review)
    page = await operator.open("invoice", id="inv")
    await confirm(operator, driver, await operator.press(page, "Refund the overpayment"))

    assert (await driver.invoices())["next"]["amount_due"] == "90.00"
    assert await driver.column("SELECT amount FROM sandbox_refunds ORDER BY 1") == [500, 1000]
    assert await driver.column("SELECT id FROM notes WHERE voided") == ["c"]


async def test_a_dispute_is_closed_once(driver, operator):
    disputed = message("payment.disputed", payment_id="pay-inv", status="open", amount="30", id="d")
    await driver.send(invoice(paid="100.00"), disputed)
    page = await operator.open((await operator.open("attention")).link("Record the result"))
    won, lost = [await operator.press(page, f"Dispute {result}") for result in ("won", "lost")]
    assert "Due 0.00 USD 30.00 USD" in lost.text
    await confirm(operator, driver, lost)
    assert "The dispute is not open" in (await confirm(operator, driver, won)).text
    assert (await driver.invoices())["inv"]["amount_due"] == "30.00"


async def test_refusals_are_dismissed_together(driver, operator):
    await driver.send(*(message("no.such_type") for _ in range(7)))
    page = await operator.open("attention")
    assert len((await operator.open(page.link("Show all (2 more)"))).forms("Dismiss")) == 7
    outcome = await confirm(operator, driver, await operator.press(page, "Dismiss all"))
    assert "7 refusals taken off" in outcome.text
    assert "Dismiss every refusal" in (await operator.open("activity")).text


async def test_an_unclear_event_leads_to_its_invoice_and_is_dismissed(driver, operator):
    await driver.send(invoice(paid="100.00"))
    notice = UnclearNotice(kind="CAPTURE_UNDONE", id="E1", payment_references=["ok-inv"])
    await unclear_events.store(driver.pool, Scope("sandbox", [], []), notice, ["ok-inv"])
    page = await operator.open("attention")
    assert "Invoice inv" in (await operator.open(page.link("CAPTURE_UNDONE E1"))).text
    outcome = await confirm(operator, driver, await operator.press(page, "Dismiss"))
    assert "The event was taken off" in outcome.text
    assert "CAPTURE_UNDONE" not in (await operator.open("attention")).text


async def test_events_that_were_given_up_are_sent_again(driver, operator):
    await driver.send(goodwill())
    await troubles.paused_endpoint(driver)
    await driver.pool.execute(
        """
        INSERT INTO webhook_deliveries (sequence, endpoint, state, ended_at)
        SELECT sequence, 'ledger', 'failed', now() FROM events
        """
    )
    review = await operator.press(await operator.open("attention"), "Resend failed events")
    assert "2 events queued again" in (await confirm(operator, driver, review)).text
    assert await driver.column("SELECT state FROM webhook_deliveries") == ["pending"] * 2


async def test_a_confirmation_whose_answer_was_lost_is_safe_to_repeat(
    driver, operator, monkeypatch
):
    async def stored_then_lost(*arguments, **options):
        await submit.submit(*arguments, **options)
        raise ConnectionResetError

    await driver.send(invoice())
    review = await operator.preview_credit()
    with monkeypatch.context() as patch:
        patch.setattr(actions, "submit", stored_then_lost)
        page = await operator.press(review, "Confirm")
    assert (page.status, "do not enter it anew" in page.text) == (503, True)
    assert "Done" in (await confirm(operator, driver, review)).text
    assert len(await driver.notes()) == 1
