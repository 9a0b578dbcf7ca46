import asyncio

import lxml.etree
import pytest

from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import dispute
from tests.domain.stories import ACCOUNT
from tests.workers.web.console.test_actions import confirm
from tests.workers.web.console.test_approvals import signed_in
from tests.workers.web.console.test_honesty import status
from tests.workers.web.console.visitor import Visitor, gateway, with_provider

SELLER = {"name": "Nordlicht & Söhne GmbH", "iban": "DE02120300000000202051"}
BANKED = {"entities": {"default": {"bank_account": SELLER}}}


@pytest.fixture
async def payer(installation):
    async with gateway(installation, **BANKED) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        yield visitor


def owed(amount, **data):
    return goodwill(
        amount, **{"currency": "EUR", "outcome": "refund", "bank_account": ACCOUNT} | data
    )


async def preview(visitor, **fields):
    return await visitor.press(await visitor.open("transfers"), "Preview the file", **fields)


async def download(visitor, page):
    (form,) = page.tree.xpath("//form[contains(@action, 'download')]")
    return await visitor.client.post(form.action, data=dict(form.form_values()))


def amounts(response):
    return lxml.etree.fromstring(response.content).xpath("//*[local-name()='InstdAmt']/text()")


async def test_a_transfer_is_listed_and_recorded(driver, operator):
    await driver.send(goodwill(credit_note_id="cn", outcome="refund", bank_account=ACCOUNT))
    assert "DE89370400440532013000" in (await operator.open("note", id="cn")).text
    seen = {"status": "succeeded", "paid_at": "2026-01-05", "reference": "EREF 4471"}
    review = await operator.press(await operator.open("attention"), "Preview", seen)
    await confirm(operator, driver, review)
    (note,) = await driver.notes()
    assert (note["refund_status"], note["refunds"][0]["transfer"]["reference"]) == (
        "succeeded",
        "EREF 4471",
    )


async def test_a_file_is_made_once_and_says_who_has_it(driver, payer):
    await driver.send(owed("-12.50"), owed("-30.00"), owed("-7.00", currency="USD"))
    assert "(7.00 USD) is no SEPA transfer" in (await payer.open("transfers")).text
    review = await preview(payer)
    assert "2 transfers, 42.50 EUR" in review.text
    await asyncio.gather(*(payer.press(review, "Confirm") for _ in range(2)))
    early = await payer.open(str(review.url))
    assert "not complete yet" in early.text
    assert (await download(payer, early)).is_redirect
    assert not (await payer.open("transfers")).forms("Preview the file")

    await driver.drain()
    ready = await payer.open(str(early.url))
    assert "The file is ready" in ready.text
    tries = await asyncio.gather(*(download(payer, ready) for _ in range(2)))
    (first,) = (x for x in tries if not x.is_redirect)
    assert amounts(first) == ["12.50", "30.00"]
    taken = await payer.open(str(ready.url))
    assert "may already have this file" in taken.text
    assert "Downloaded by Developer" in taken.text
    assert (await download(payer, taken)).content == first.content
    assert "No transfer waits" in (await payer.open("transfers")).text
    assert len(await driver.column("SELECT id FROM transfer_files")) == 1

    # A rejected transfer can be paid another way, so its file must not be payable any more.
    last = await payer.open(str(ready.url))
    (rejected,) = await driver.column("SELECT id FROM refunds WHERE amount = 1250")
    await driver.send(
        message("refund.record", refund_id=rejected, status="failed", reference="AC04")
    )
    assert (await download(payer, last)).is_redirect
    assert "must not go to the bank again" in (await payer.open(str(ready.url))).text


async def test_only_the_transfers_that_were_shown_go_into_a_file(driver, payer):
    await driver.send(owed("-12.50"))
    assert "lies in the past" in (await preview(payer, on="2020-01-01")).text
    replaced, review = await preview(payer), await preview(payer)
    assert (await payer.press(replaced, "Confirm")).status == 410
    await driver.send(owed("-30.00"))
    changed = await payer.press(review, "Confirm")
    assert "the figures have changed" in changed.text
    assert await driver.column("SELECT id FROM transfer_files") == []
    assert "2 transfers" in (await confirm(payer, driver, changed)).text


async def test_a_transfer_whose_payment_was_charged_back_is_not_offered(driver, payer):
    paid = invoice(paid="100.00", currency="EUR")
    await driver.send(paid, refund(bank_account=ACCOUNT), dispute("lost"))
    page = await payer.open("transfers")
    assert ("Cannot go into a file" in page.text, page.forms("Preview the file")) == (True, [])
    assert "Put it into a file" not in (await payer.open("attention")).text


async def test_a_file_needs_a_writer_with_a_second_factor(installation, driver, provider):
    await driver.send(owed("-12.50"))
    settings = BANKED | with_provider(provider) | {"require_aal2": True}
    async with gateway(installation, **settings) as app:
        weak = Visitor(app, provider)
        await weak.sign_in(sub="cy", amr=["pwd"])
        review = await preview(weak)
        (form,) = review.tree.xpath("//form[contains(@action, 'confirm')]")
        await weak.post(form.action, dict(form.form_values()))
        assert await driver.column("SELECT id FROM transfer_files") == []

        ana = await signed_in(app, provider, "ana", "write")
        address = str((await confirm(ana, driver, await preview(ana))).url)
        assert (await download(weak, await weak.open(address))).is_redirect
        reader = await signed_in(app, provider, "bo", "read")
        assert (await download(reader, await reader.open(address))).status_code == 403


async def test_a_failed_step_up_returns_to_the_file_and_says_why(installation, driver, provider):
    await driver.send(owed("-12.50"))
    settings = BANKED | with_provider(provider) | {"require_aal2": True}
    async with gateway(installation, **settings) as app:
        ana = await signed_in(app, provider, "ana", "write")
        file = (await confirm(ana, driver, await preview(ana))).url
        await ana.sign_in(amr=["pwd"])
        step_up = (await ana.open(str(file))).link("Sign in with a second factor")
        weak = await ana.open(step_up)
        assert (weak.url.path, "recent second factor" in weak.alert()) == (file.path, True)
        provider.signs_in = {}
        assert (await ana.open(step_up)).forms("Download")


async def test_a_file_warns_of_a_chargeback_that_came_after_it(driver, payer):
    await driver.send(invoice(paid="100.00", currency="EUR"), refund(bank_account=ACCOUNT))
    ready = await confirm(payer, driver, await preview(payer))
    await driver.send(dispute("lost"))
    assert (await download(payer, ready)).is_redirect
    page = await payer.open(str(ready.url))
    assert status(page) == ("bad", "This file would pay a customer twice")
    assert "Must not be paid: 100.00 EUR is more than" in page.text
    assert "Not possible now: 100.00 EUR is more than" in (await payer.open("attention")).text
    assert amounts(await download(payer, page)) == ["100.00"]


async def test_a_replaced_record_of_a_transfer_is_dead(driver, operator):
    await driver.send(owed("-12.50"))
    page = await operator.open("attention")
    slip = await operator.press(page, "Preview", status="failed", reference="EREF 4471")
    seen = {"status": "succeeded", "paid_at": "2026-01-05", "reference": "EREF 4471"}
    await confirm(operator, driver, await operator.press(page, "Preview", seen))
    assert (await operator.press(slip, "Confirm")).status == 410
