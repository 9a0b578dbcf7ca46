"""Jobs that take a form, on invoices whose ids are not their numbers."""

import pytest

from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import credit, outside
from tests.workers.web.console.test_actions import confirm
from tests.workers.web.console.visitor import Visitor, gateway

VAT = [{"rate": "20"}]
LINES = [
    {"id": "li_8f2a", "description": "Seats", "amount": "360", "quantity": "12", "taxes": VAT},
    {"id": "li_91c0", "description": "Support", "amount": "90", "taxes": VAT},
]
ACCOUNT = {"holder": "Ada Byron", "iban": "GB82 WEST 1234 5698 7654 32"}


def sale(name="inv", number="INV-7", **fields):
    return invoice(name, number=number, lines=LINES, **fields)


def note_on_invoice(note_id, **fields):
    usual = {"invoice_id": "inv", "reason": "goodwill", "credit_note_id": note_id}
    return message("credit_note.create", **usual | fields)


async def fill(operator, page, link, **fields):
    return await operator.press(await operator.open(page.link(link)), "Preview", fields)


async def totals(driver):
    return [note["total"] for note in await driver.notes()]


async def test_an_empty_line_credits_nothing_and_its_hint_says_what_is_left(driver, operator):
    await driver.send(sale())
    await confirm(
        operator, driver, await operator.preview_credit(fields={"what": "lines", "quantity-0": "2"})
    )
    page = await operator.preview_credit(fields={"what": "lines", "quantity-0": ""})
    assert ("Give a line" in page.alert(), "10 of 12 left" in page.text) == (True, True)
    assert await totals(driver) == ["-72.00"]


async def test_a_replaced_review_is_dead(driver, operator):
    await driver.send(sale(paid="540.00"), sale("other", "INV-8"))
    elsewhere = await operator.preview_credit("other")
    first = await operator.preview_credit(total="300", outcome="refund")
    await confirm(operator, driver, await fill(operator, first, "Change", total="30"))
    assert "review was replaced" in (await operator.open(str(first.url))).text
    assert (await operator.press(first, "Confirm")).status == 410
    await confirm(operator, driver, elsewhere)
    assert await totals(driver) == ["-30.00", "-10.00"]


async def test_a_review_whose_confirmation_was_lost_is_dead_once_replaced(driver, operator):
    await driver.send(sale(paid="540.00"))
    first = await operator.preview_credit(total="300", outcome="refund")
    # As a database failure leaves it, between the confirmation and its message.
    await driver.pool.execute("UPDATE console_actions SET confirmed_at = now()")
    assert "review was replaced" not in (await operator.open(str(first.url))).text
    second = await fill(operator, first, "Change", total="30")

    assert (await operator.press(first, "Confirm")).status == 410
    assert "review was replaced" in (await operator.open(str(first.url))).text
    await confirm(operator, driver, second)
    assert await totals(driver) == ["-30.00"]


async def test_amounts_are_read_as_people_write_them(driver, operator):
    for currency in ("EUR", "JPY"):
        lines = [{"id": "l", "amount": "9000"}]
        await driver.send(invoice(currency, currency=currency, lines=lines))
    for currency, typed, read in [
        ("JPY", "3.000", "3,000"),
        ("JPY", "3,000", "3,000"),
        ("EUR", "1,250.50", "1,250.50"),
        ("EUR", "12,50", "12.50"),
        ("EUR", "€30", "30.00"),
    ]:
        review = await operator.preview_credit(currency, total=typed)
        assert f"Off the amount due {read} {currency}" in review.text
    page = await operator.preview_credit("EUR", total="1.250")
    assert ("1250 or 1.25?" in page.alert(), page.fields_at_fault()) == (True, {"total"})
    page = await operator.preview_credit("JPY", total="30,5")
    assert page.alert() == "The amount: JPY has no decimals."


async def test_a_refusal_is_in_the_forms_words_on_a_page_that_can_be_loaded_again(driver, operator):
    await driver.send(sale())
    page = await operator.preview_credit(fields={"what": "lines", "amount-1": "0.001"})
    page = await operator.open(str(page.url))
    assert page.alert().startswith("The amount for “Support”:")
    assert page.fields_at_fault() == {"amount-1"}
    page = await operator.preview_credit(fields={"what": "lines", "amount-1": "91"})
    assert ("Support" in page.alert(), "li_91c0" in page.text) == (True, False)
    assert page.fields_at_fault() == {"amount-1"}


async def test_a_draft_that_is_too_large_is_warned_of_and_edited(driver, operator):
    await driver.send(sale())
    review = await operator.preview_credit(total="5400", draft="on", memo="Sorry")
    assert "could not be issued" in review.alert()
    page = await operator.open((await confirm(operator, driver, review)).link("Open the note"))
    assert ("cannot be issued" in page.text, page.forms("Review and issue")) == (True, [])
    assert "could not be issued" in (await fill(operator, page, "Edit", memo="")).alert()

    review = await fill(operator, page, "Edit", what="amount", total="54")
    assert not review.alert()
    await confirm(operator, driver, review)
    page = await operator.open(str(page.url))
    await confirm(operator, driver, await operator.press(page, "Review and issue"))
    ((total, status, memo),) = [(x["total"], x["status"], x["memo"]) for x in await driver.notes()]
    assert (total, status, memo) == ("-54.00", "issued", "Sorry")


@pytest.mark.parametrize(
    ("paid", "asked", "due"),
    [
        (None, {}, "540.00"),
        ("500.00", {"lines": [{"invoice_line_id": "li_91c0"}]}, "40.00"),
        ("540.00", {"outcome": "out_of_band"}, "540.00"),
    ],
)
async def test_undoing_reverses_the_whole_note(driver, operator, paid, asked, due):
    await driver.send(sale(paid=paid), note_on_invoice("cn_f1d7", **asked))
    review = await operator.press(await operator.open("note", id="cn_f1d7"), "Undo")
    assert "reversed in full" in review.text
    await confirm(operator, driver, review)
    assert (await driver.invoices())["inv"]["amount_due"] == due

    note, debit = await driver.notes()
    page = await operator.open("note", id="cn_f1d7")
    assert not page.forms("Undo")
    back = await operator.open(page.link(debit["number"]))
    assert (back.link(note["number"]).endswith("cn_f1d7"), "cn_f1d7" in back.text) == (True, False)


async def test_undoing_says_what_stays(driver, operator):
    await driver.send(goodwill("-600.00", credit_note_id="cn"), sale())
    review = await operator.press(await operator.open("note", id="cn"), "Undo")
    assert "What stays 540.00 USD" in review.text


async def test_a_part_is_applied_to_an_invoice_named_by_number_or_id(driver, operator):
    await driver.send(goodwill("-50.00", credit_note_id="cn", outcome="hold"), sale("in_3Kd"))
    page = await operator.open("note", id="cn")
    assert "INV-7 540.00 USD due" in (await operator.open(page.link("Apply the credit"))).text
    for typed in ("inv-7", " in_3Kd "):
        review = await fill(operator, page, "Apply the credit", invoice=typed, amount="20")
        assert "To apply 20.00 USD to invoice INV-7" in review.text
        await confirm(operator, driver, review)
    assert (await driver.invoices())["in_3Kd"]["amount_due"] == "500.00"
    unknown = await fill(operator, page, "Apply the credit", invoice="INV-9")
    assert unknown.fields_at_fault() == {"invoice"}


async def test_a_part_is_paid_out_and_only_of_what_was_paid(driver, operator):
    held = {"outcome": "hold", "total": "-50.00"}
    await driver.send(sale(paid="540.00"), note_on_invoice("paid", **held))
    review = await fill(
        operator, await operator.open("note", id="paid"), "Pay out the credit", amount="20"
    )
    assert "To pay out 20.00 USD" in review.text
    await confirm(operator, driver, review)
    assert await driver.column("SELECT amount FROM sandbox_refunds") == [2000]

    await driver.send(sale("open"), note_on_invoice("no", invoice_id="open", **held))
    assert "Pay out" not in (await operator.open("note", id="no")).text


async def test_an_invoice_with_no_room_offers_what_settles_a_providers_refund(driver, operator):
    await driver.send(invoice(paid="100.00"), credit(outcome="out_of_band"), outside("100.00"))
    page = await operator.open("invoice", id="inv")
    assert "Issue its note" not in page.text
    await confirm(operator, driver, await operator.press(page, "Same as paid another way"))
    assert (await driver.invoices())["inv"]["unlinked_refunds"] == []


async def test_a_split_must_add_up(driver, operator):
    await driver.send(sale(paid="540.00"))
    asked = {"total": "100", "outcome": "split", "refund": "60"}
    assert "10.00 USD short" in (await operator.preview_credit(**asked, hold="30")).alert()
    await confirm(operator, driver, await operator.preview_credit(**asked, hold="40"))
    (outcome,) = (note["outcome"] for note in await driver.notes())
    assert (outcome["refund"], outcome["credit"]) == ("60.00", "40.00")


async def test_a_standalone_note_is_paid_by_bank_transfer(driver, operator):
    await driver.send(sale())
    page, link = await operator.open("customer", id="cus"), "Credit without an invoice"
    asked = {"description": "Referral", "amount": "50", "tax_rate": "20", "reason": "goodwill"}
    asked |= {"outcome": "bank"} | ACCOUNT
    assert (await fill(operator, page, link, **asked | {"iban": "GB00"})).fields_at_fault() == {
        "iban"
    }
    outcome = await confirm(operator, driver, await fill(operator, page, link, **asked))
    assert "still to be made" in outcome.text

    seen = {"status": "succeeded", "paid_at": "2026-01-05", "reference": "STMT-4"}
    await confirm(
        operator, driver, await operator.press(await operator.open("attention"), "Preview", seen)
    )
    ((paid,),) = (note["refunds"] for note in await driver.notes())
    assert (paid["amount"], paid["status"]) == ("60.00", "succeeded")


async def test_a_failed_refund_goes_to_a_bank_account(driver, operator):
    await driver.send(invoice(paid="100.00", reference="decline"), refund())
    review = await fill(operator, await operator.open("attention"), "Bank transfer", **ACCOUNT)
    assert "GB82WEST12345698765432" in review.text
    await confirm(operator, driver, review)
    assert await driver.column("SELECT origin FROM refunds WHERE status = 'pending'") == ["bank"]


async def test_an_invoice_is_credited_and_reissued(driver, operator):
    await driver.send(sale(paid="540.00"))
    page = await operator.open("invoice", id="inv")
    assert "Correct the" in (await fill(operator, page, "Credit and reissue")).alert()
    review = await fill(operator, page, "Credit and reissue", name="Fern Ltd", tax_rate="10")
    assert "Name Fern Ltd Tax rate 10% Total 495.00 USD" in review.text
    await confirm(operator, driver, review)
    standing = [(x["status"], x["total"]) for x in (await driver.invoices()).values()]
    assert sorted(standing) == [("paid", "495.00"), ("void", "540.00")]


async def test_a_note_is_emailed_again_where_email_is_set_up(installation, driver_with, operator):
    settings = {
        "smtp_url": "smtp://127.0.0.1:9",
        "entities": {"default": {"email_from": "billing@fern.example"}},
    }
    driver = await driver_with(**settings)
    await driver.store(goodwill(credit_note_id="cn"))
    await driver.issue()
    assert "Email it" not in (await operator.open("note", id="cn")).text
    async with gateway(installation, **settings) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        page = await visitor.open("note", id="cn")
        assert (await fill(visitor, page, "Email it", to="ada")).fields_at_fault() == {"to"}
        review = await fill(visitor, page, "Email it", to="ada@fern.example")
        await visitor.press(review, "Confirm")
        await driver.issue()
        assert "The email was queued" in (await visitor.open(str(review.url))).text
