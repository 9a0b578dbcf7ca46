"""No page says that something happened which did not, or drops something without a word."""

from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import credit, dispute, outside
from tests.workers.web.api.serving import TOKEN
from tests.workers.web.console import troubles
from tests.workers.web.console.test_actions import confirm


def status(page):
    (notice,) = page.tree.xpath("//*[@role='status']")
    return notice.get("class").split()[-1], notice.findtext("h2")


async def test_a_retry_that_is_declined_again_is_not_done(driver, operator):
    await troubles.failed_refund(driver)
    review = await operator.press(await operator.open("attention"), "Retry refund")
    await operator.press(review, "Confirm")
    for page in (await operator.open("attention"), await operator.open("note", id="cn_declined")):
        assert ("Confirmed, and queued" in page.text, page.forms("Retry refund")) == (True, [])
    await driver.issue()
    assert status(await operator.open(str(review.url))) == ("warn", "The refund is under way")
    await driver.drain()
    assert status(await operator.open(str(review.url))) == ("bad", "The refund failed")
    (note,), text = await driver.notes(), (await operator.open("activity")).text
    assert f"Retry the refund {note['number']} cus 40.00 USD" in text
    assert ("The refund failed" in text, "Done" in text) == (True, False)


async def test_a_notes_failed_refunds_are_settled_one_by_one(driver, operator):
    card = {"amount": "50.00", "provider": "sandbox"}
    paid = [card | {"id": name, "reference": f"decline-{name}"} for name in "ab"]
    await driver.send(invoice(payments=paid), refund(credit_note_id="cn"))
    review = await operator.press(await operator.open("note", id="cn"), "Paid another way")
    assert "matched by itself" in review.text
    await confirm(operator, driver, review)
    assert await driver.column("SELECT owed FROM refunds ORDER BY 1") == [0, 5000]


async def test_resuming_says_how_the_endpoint_stands(driver, operator):
    await driver.send(goodwill())
    await troubles.paused_endpoint(driver)
    review = await operator.press(await operator.open("attention"), "Resume")
    assert status(await operator.press(review, "Confirm")) == ("warn", "No worker is sending")
    await driver.pool.execute(
        "UPDATE webhook_endpoints SET paused_at = now(), pause_reason = '410'"
    )
    assert status(await operator.open(str(review.url))) == ("bad", "The endpoint is paused")


async def test_a_paused_providers_queue_is_held_up_and_its_refund_counted_once(driver, operator):
    await troubles.refund_in_doubt(driver)
    await driver.pool.execute(
        """
        UPDATE refund_calls SET account = 'sandbox';
        INSERT INTO provider_pauses (account, cause, detail, next_try_at)
        VALUES ('sandbox', 'credentials', 'the key was refused', now() + interval '1 hour')
        """
    )
    await troubles.live_worker(driver)
    text = (await operator.open()).text
    assert ("Refunds Held up" in text, "Paused providers" in text) == (True, True)
    assert text.partition("Notes and refunds")[0].count("100.00 USD") == 1


async def test_a_dispute_is_named_and_its_chargeback_explained(driver, operator):
    await driver.send(
        invoice(paid="100.00"),
        dispute("open", id="dp_1", amount="30"),
        outside("5", issue_note=False),
    )
    assert (await operator.open("attention")).text.count(" ago") == 2
    review = await operator.press(await operator.open("invoice", id="inv"), "Dispute lost")
    assert "Dispute dp_1 30.00 USD of payment ok-inv" in review.text
    await confirm(operator, driver, review)
    assert "A chargeback took back 30.00 USD" in (await operator.open("invoice", id="inv")).text


async def test_dismiss_all_leaves_what_came_after_its_review(driver, operator):
    await driver.send(message("no.such_type"), message("no.such_type"))
    review = await operator.press(await operator.open("attention"), "Dismiss all")
    await driver.send(message("later.type"))
    assert "2 refusals taken off" in (await operator.press(review, "Confirm")).text
    assert "later.type" in (await operator.open("attention")).text


async def test_a_review_outlives_its_session(driver, operator):
    await driver.send(invoice())
    review = await operator.preview_credit()
    await driver.pool.execute("UPDATE console_sessions SET expires_at = now()")
    page = await operator.press(review, "Confirm")
    assert "nothing was done" in page.alert()
    again = await operator.press(page, "Sign in", token=TOKEN)
    assert ("nothing was done" in again.alert(), await driver.notes()) == (True, [])
    assert status(await confirm(operator, driver, again)) == ("good", "Done")


async def test_a_refused_write_is_retried_or_dismissed(driver, operator):
    await driver.send(goodwill(credit_note_id="cn"))
    await driver.pool.execute(
        "INSERT INTO obligations (kind, subject, note_id, account)"
        " VALUES ('write-back', 'cn', 'cn', 'stripe')"
    )
    for button, title, state in [
        ("Retry", "Queued again", "due"),
        ("Dismiss", "Done", "dismissed"),
    ]:
        await driver.pool.execute("UPDATE obligations SET state = 'refused', last_error = 'locked'")
        review = await operator.press(await operator.open("attention"), button)
        assert status(await operator.press(review, "Confirm"))[1] == title
        assert await driver.column("SELECT state FROM obligations") == [state]


async def test_going_back_does_not_say_that_nothing_was_done(driver, operator):
    await driver.send(invoice())
    rows = "invoice_id,credit,reason\ninv,12.50,goodwill\n"
    for begin in (operator.preview_credit, lambda: operator.upload(rows)):
        review = await begin()
        await driver.pool.execute("UPDATE console_sessions SET expires_at = now()")
        signing_in = await operator.press(review, "Confirm")
        again = await operator.press(signing_in, "Sign in", token=TOKEN)
        assert (again.url.path, "nothing was done" in again.alert()) == (review.url.path, True)
        await confirm(operator, driver, again)
        back = await operator.open(str(again.url))
        assert (status(back)[0], back.alert()) == ("good", "")


async def test_a_credit_that_someone_gave_since_the_review_is_shown_first(driver, operator):
    await driver.send(invoice(paid="100.00"))
    review = await operator.preview_credit(total="30.00", outcome="refund")
    await driver.send(refund(amount="30.00"))
    again = await confirm(operator, driver, review)
    assert "figures have changed" in again.text
    assert "Credited 30.00 USD 60.00 USD" in again.text
    assert len(await driver.notes()) == 1


async def test_a_write_off_says_that_it_is_a_loss(driver, operator):
    await driver.send(invoice(paid="100.00"), credit(outcome="out_of_band"), outside("100.00"))
    review = await operator.press(await operator.open("attention"), "Write off")
    assert "Write the refund off" in review.text
    assert "It is booked as a loss." in review.text
