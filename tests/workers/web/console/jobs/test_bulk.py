import asyncio
import io

import openpyxl

from tests.builders import invoice
from tests.domain.phrases import credit
from tests.workers.cli.test_approvals import OUTAGE, send_file
from tests.workers.web.console.test_actions import confirm
from tests.workers.web.console.test_approvals import GUARDED, signed_in
from tests.workers.web.console.test_honesty import status
from tests.workers.web.console.visitor import Visitor, gateway, with_provider

ROWS = """Invoice number;Credit;Reason
A-17;12,50;goodwill
A-18;900,00;goodwill
A-99;1,00;goodwill
A-18;20,00;service_outage
"""
TOTALS = "SELECT total FROM notes WHERE number IS NOT NULL ORDER BY total"


async def billed(driver):
    await driver.send(invoice("in_4be1", number="A-17"), invoice("in_90c2", number="A-18"))


def outcomes(page):
    return [" ".join(" ".join(row.itertext()).split()) for row in page.tree.xpath("//tbody/tr")]


async def test_each_row_is_shown_and_then_credited_once(driver, operator):
    await billed(driver)
    review = await operator.upload(ROWS)
    too_much, unknown, *credited = outcomes(review)
    assert too_much.startswith("A-18 Line 3 Would be refused")
    assert unknown == "A-99 Line 4 Would be refused No invoice has the number 'A-99'."
    assert credited == [
        "A-17 Line 2 Would be credited 12.50 USD",
        "A-18 Line 5 Would be credited 20.00 USD",
    ]
    assert await driver.column("SELECT position FROM bulk_rows") == []

    await asyncio.gather(*(operator.press(review, "Confirm") for _ in range(2)))
    assert "not carried out yet" in (await operator.open(str(review.url))).text
    await driver.drain()
    outcome = await operator.open(str(review.url))
    assert "Not all was credited 2 of 4 rows credited" in outcome.text
    assert "Credited CN-" in outcomes(outcome)[2]
    assert await driver.column(TOTALS) == [1250, 2000]
    assert await driver.column("SELECT content FROM console_files") == [None]
    assert "Send a bulk file outage.csv" in (await operator.open("activity")).text

    again = await operator.upload(ROWS, "copy.csv")
    assert ("Already credited: 2" in again.text, again.forms("Confirm")) == (True, [])


async def test_it_shares_its_rows_with_the_command_line(driver, operator, tmp_path):
    await send_file(driver, tmp_path, OUTAGE)
    book, longer = openpyxl.Workbook(), OUTAGE + "c4,USD,5.00,goodwill\n"
    for row in longer.splitlines():
        book.active.append(row.split(","))
    book.save(saved := io.BytesIO())
    await confirm(operator, driver, await operator.upload(saved.getvalue(), "outage.xlsx"))
    assert (await send_file(driver, tmp_path, longer))["credited_before"] == 4
    await confirm(operator, driver, await operator.upload(OUTAGE, batch="Second Outage"))
    assert await driver.column(TOTALS) == [500, *[2000] * 6]


async def test_a_replaced_or_outdated_review_sends_nothing(driver, operator):
    await billed(driver)
    first = await operator.upload("invoice_id,credit,reason\nin_4be1,90%,goodwill\n")
    second = await operator.upload("invoice_id,credit,reason\nin_4be1,80,goodwill\n")
    assert (await operator.press(first, "Confirm")).status == 410
    await driver.send(credit("-30.00", "cn", "in_4be1"))
    assert "nothing to send" in (await operator.press(second, "Confirm")).text
    assert await driver.column("SELECT position FROM bulk_rows") == []


async def test_a_row_does_what_was_shown_or_nothing(driver, operator):
    await billed(driver)
    review = await operator.upload("invoice_id,credit,reason\nin_4be1,80,goodwill\n")
    # It is still queued when the file is confirmed, and turns the row's outcome into credit.
    paid = {"id": "pay", "invoice_id": "in_4be1", "amount": "100.00", "status": "succeeded"}
    await driver.store({"id": "paid", "type": "payment.updated", "data": paid})
    outcome = await confirm(operator, driver, review)
    assert "changed since the preview" in outcomes(outcome)[0]
    assert await driver.column(TOTALS) == []
    await confirm(
        operator, driver, await operator.upload("invoice_id,credit,reason\nin_4be1,80,goodwill\n")
    )
    assert await driver.column(TOTALS) == [8000]


async def test_a_file_that_cannot_be_read_says_why(operator):
    unclear = "customer_id;currency;credit;reason\nc1;EUR;1.250;goodwill\n"
    many = OUTAGE + "".join(f"d{n},USD,1,goodwill\n" for n in range(5000))
    for content, fields, cause in [
        (unclear, {}, "choose the decimal mark"),
        (b"", {}, "no CSV file or workbook"),
        (b"%PDF-1.7", {}, "no CSV file or workbook"),
        ('{"type": "credit_note.create"}', {}, "no CSV file or workbook"),
        (many, {}, "5,003 rows"),
        (OUTAGE, {"encoding": "klingon"}, "such as cp1252"),
    ]:
        page = await operator.upload(content, **fields)
        assert cause in page.alert()
        assert page.fields_at_fault() == (set(fields) or {"file"})
    assert "1,250.00 EUR" in (await operator.upload(unclear, mark="comma")).text


async def test_roles_step_up_and_approvals_hold(installation, driver_with, provider):
    driver = await driver_with(**GUARDED)
    settings = GUARDED | with_provider(provider) | {"require_aal2": True}
    async with gateway(installation, **settings) as app:
        bo = await signed_in(app, provider, "bo", "approve")
        assert (await bo.open("bulk")).status == 403
        ana = Visitor(app, provider)
        await ana.sign_in(sub="ana", amr=["pwd"])
        review = await ana.upload(OUTAGE)
        assert "needs a second person's approval 3 rows 60.00 USD" in review.text
        assert (await bo.open(str(review.url))).status == 404
        (form,) = review.tree.xpath("//form[contains(@action, 'confirm')]")
        await ana.post(form.action, dict(form.form_values()))
        assert await driver.column("SELECT position FROM bulk_rows") == []

        provider.signs_in = {"sub": "ana"}
        review = await ana.open(review.link("Sign in with a second factor"))
        assert "Sent for approval" in (await confirm(ana, driver, review)).text
        assert await driver.column(TOTALS) == []
        await confirm(bo, driver, await bo.press(await bo.open("approvals"), "Approve"))
        assert "3 of 3 rows credited" in (await ana.open(str(review.url))).text
    assert await driver.column(TOTALS) == [2000] * 3
    senders = (
        "SELECT DISTINCT (caller, inlet, assurance) FROM inbox JOIN bulk_rows USING (position)"
    )
    assert await driver.column(senders) == [("user:ana", "console", "aal2")]


async def test_rows_that_wait_show_what_they_will_give(driver, operator):
    review = await operator.upload(
        "invoice_id,credit,reason\nin_7d10,100%,goodwill\nin_7d11,€1250.50,goodwill\n"
    )
    assert [row.rpartition("known. ")[2] for row in outcomes(review)] == ["100%", "1,250.5 EUR"]
    assert "2 rows would be credited later, with no further review" in review.text
    assert "Do not enter them again" in (await confirm(operator, driver, review)).text


async def test_a_file_is_not_green_while_its_refunds_are_unpaid(driver, operator):
    await driver.send(invoice(paid="100.00", reference="decline"))
    review = await operator.upload("invoice_id,credit,reason,outcome\ninv,10,goodwill,refund\n")
    await operator.press(review, "Confirm")
    await driver.issue()
    assert status(await operator.open(str(review.url))) == ("warn", "Not all is refunded yet")
    await driver.drain()
    assert status(await operator.open(str(review.url))) == ("bad", "1 refund failed")


async def test_a_file_that_is_too_large_gets_a_page(operator):
    page = await operator.upload(ROWS * 60_000)
    assert (page.status, "up to 5 MB" in page.text) == (413, True)
    assert page.link("Choose another file") == "/console/bulk"
