from creditnotes.adapters.postgres.reads import approval_queue
from tests.builders import invoice
from tests.domain.phrases import credit
from tests.workers.cli.test_approvals import OUTAGE, send_file
from tests.workers.web.console.test_actions import confirm
from tests.workers.web.console.test_honesty import status
from tests.workers.web.console.visitor import Visitor, gateway, with_provider

GUARDED = {"approval_above": {"USD": "50.00"}}


async def signed_in(app, provider, name, role):
    visitor = Visitor(app, provider)
    await visitor.sign_in(sub=name, roles=[f"creditnotes:{role}"])
    return visitor


async def test_a_waiting_note_says_so_and_an_approver_has_a_queue(
    installation, driver_with, provider
):
    driver = await driver_with(**GUARDED)
    await driver.send(invoice(paid="100.00"))
    async with gateway(installation, **GUARDED, **with_provider(provider)) as app:
        ana = await signed_in(app, provider, "ana", "write")
        bo = await signed_in(app, provider, "bo", "approve")
        review = await ana.preview_credit(total="80.00", outcome="refund", comment="Ticket 4411")
        assert "needs a second person's approval" in review.text
        assert "takes the next number" not in review.text
        outcome = await confirm(ana, driver, review)
        assert ("Sent for approval" in outcome.text, "Done" in outcome.text) == (True, False)
        note = await ana.open(outcome.link("Open the note"))
        assert "Pending approval" in note.text
        assert "someone else must decide it" in note.text
        assert not note.forms("Approve")
        assert "Waiting for approval" in (await ana.open("attention")).text

        queue = await bo.open("approvals")
        assert "As a refund 80.00 USD" in queue.text
        assert "Ticket 4411" in queue.text
        fields = dict(queue.forms("Approve")[0].form_values())
        fields["csrf"] = note.forms("Withdraw")[0].fields["csrf"]
        assert (await ana.post("/console/review", fields)).status == 403
        await bo.press(await bo.press(queue, "Approve"), "Confirm")
        assert not (await bo.open("approvals")).forms("Approve")
        await driver.drain()
        assert "asked by ana , approved by bo" in (await bo.open(str(note.url))).text
        assert "Nothing waits" in (await bo.open("approvals")).text
    assert [x["refund_status"] for x in await driver.notes()] == ["succeeded"]


async def test_changed_figures_are_shown_and_files_are_decided_whole(
    installation, driver_with, tmp_path
):
    driver = await driver_with(**GUARDED)
    await driver.send(invoice(), credit(None))
    await driver.send_as("bob", credit("-10.00", "meanwhile"))
    async with gateway(installation, **GUARDED) as app:
        approver = Visitor(app)
        await approver.sign_in()
        review = await approver.press(await approver.open("approvals"), "Approve")
        assert "have changed since this was asked for" in review.text
        await confirm(approver, driver, review)
        assert sorted(x["total"] for x in await driver.notes()) == ["-10.00", "-90.00"]

        await send_file(driver, tmp_path, OUTAGE)
        review = await approver.press(await approver.open("approvals"), "Reject")
        assert "3 rows 60.00 USD" in review.text
        assert "3 had yet to be decided" in (await confirm(approver, driver, review)).text
    assert (await approval_queue.queue(driver.pool, 10))["files"] == []
    assert [x["status"] for x in await driver.notes("c1")] == ["void"]


async def test_without_approvals_the_console_does_not_mention_them(operator):
    assert "pproval" not in (await operator.open("notes")).text


async def test_an_action_says_what_came_of_its_approval(installation, driver_with, provider):
    driver = await driver_with(**GUARDED)
    await driver.send(invoice(amount="540.00", paid="540.00", reference="decline"))
    async with gateway(installation, **GUARDED, **with_provider(provider)) as app:
        ana = await signed_in(app, provider, "ana", "write")
        bo = await signed_in(app, provider, "bo", "approve")
        for button, outcome, to_approver, to_requester in [
            ("Reject", "refund", "Done", "The request was rejected"),
            ("Approve", "credit_balance", "Done", "Done"),
            ("Approve", "refund", "The refund failed", "The refund failed"),
        ]:
            asked = await confirm(
                ana, driver, await ana.preview_credit(total="80", outcome=outcome)
            )
            ruled = await confirm(bo, driver, await bo.press(await bo.open("approvals"), button))
            assert status(ruled)[1] == to_approver
            assert status(await ana.open(str(asked.url)))[1] == to_requester
