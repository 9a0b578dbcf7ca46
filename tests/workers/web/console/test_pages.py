import pytest

from creditnotes.workers.web.console import filters
from creditnotes.workers.web.console.chart import chart_of
from tests.adapters.documents import desk
from tests.builders import goodwill, invoice, message, refund
from tests.workers.web.console import troubles

MARKUP = "\"'></title></textarea><img src=x onerror=alert(1)><b id=planted>{{ 7 * 7 }}"


def named(event, name):
    event["data"]["customer"] = {"name": name}
    return event


async def test_markup_stays_text_on_every_page(driver, operator):
    lines = [{"id": MARKUP, "description": MARKUP, "amount": "100.00"}]
    bill = invoice(MARKUP, customer=MARKUP, number=MARKUP, lines=lines, paid="100.00")
    bill["data"]["payments"][0]["reference"] = f"decline{MARKUP}"
    await driver.send(
        named(bill, MARKUP),
        refund(MARKUP, "10.00", credit_note_id=MARKUP, memo=MARKUP),
        message(MARKUP, MARKUP),
    )
    review = await operator.preview_credit(MARKUP, memo=MARKUP, comment=MARKUP)
    pages = [
        *[await operator.open(page, id=MARKUP) for page in ("note", "invoice", "customer")],
        *[await operator.open(page) for page in ("notes", "attention")],
        await operator.open("search", q=MARKUP),
        await operator.open("message", position=2),
        await operator.open("note", id=f"{MARKUP}?"),
        await operator.open(review.link("Change")),
        review,
    ]
    await operator.press(review, "Confirm")
    await driver.drain()
    for page in [*pages, await operator.open(str(review.url)), await operator.open("activity")]:
        assert MARKUP[2:] in page.text, page.url
        assert not page.tree.xpath("//*[@id='planted' or @onerror] | //script"), page.url
        assert "default-src 'none'" in page.response.headers["content-security-policy"]
        assert page.response.headers["cache-control"] == "no-store"


async def test_long_lists_are_paged_without_a_gap(driver, operator):
    await driver.send(*(invoice(f"i{n}") for n in range(25)), *(goodwill() for _ in range(55)))
    first = await operator.open("notes")
    numbers = first.row_headings() + (await operator.open(first.link("Older notes"))).row_headings()
    assert [int(number[-6:]) for number in numbers] == list(range(55, 0, -1))

    first = await operator.open("customer", id="cus")
    older = await operator.open(first.link("Older invoices"))
    names = [x for page in (first, older) for x in page.row_headings() if x.startswith("i")]
    assert names == [f"i{n}" for n in range(24, -1, -1)]


async def test_the_overview_says_what_is_stuck_and_how_much(driver, operator):
    assert "Nothing needs attention" in (await operator.open()).text
    await troubles.failed_refund(driver, name="a")
    await troubles.failed_refund(driver, name="b")
    await driver.send(goodwill("-1234500", currency="JPY"))
    text = (await operator.open()).text
    for fact in ("Failed refunds 2 80.00 USD", "1,234,500 JPY", "3 notes issued", "No worker is"):
        assert fact in text


async def test_a_note_shows_its_timeline_and_documents(driver, operator):
    await troubles.failed_refund(driver)
    page = await operator.open("note", id="cn_declined")
    for fact in (
        "Received a request for a refund",
        "Asked sandbox to refund",
        "still owed 40.00 USD",
    ):
        assert fact in page.text
    pdf = await operator.client.get(page.link("PDF"))
    assert pdf.content.startswith(b"%PDF")
    assert pdf.headers["content-disposition"].startswith('attachment; filename="CN-')
    assert "no e-invoice" in (await operator.open(page.link("UBL"))).text


async def test_a_notes_e_invoice_is_downloaded(driver, operator):
    await driver.send(desk.sold(), desk.credit("a/b"))
    (note,) = await driver.notes()
    ubl = await operator.client.get((await operator.open("note", id="a/b")).link("UBL"))
    assert ubl.headers["content-disposition"] == f'attachment; filename="{note["number"]}.xml"'
    assert desk.found(ubl.content, "ID") == [note["number"]]


async def test_a_bad_address_gets_a_page_that_says_so(operator):
    for address, status in {
        "note?id=none": 404,
        "invoice": 404,
        "customer?id=%ff": 404,
        "credit?invoice=none": 404,
        "action?id=none": 404,
        "document?id=none&format=pdf": 404,
        "document?id=none&format=doc": 404,
        "message?position=7": 404,
        f"message?position={10**30}": 400,
        "attention?kind=none": 404,
        "attention?kind=dead_letter&skip=-1": 400,
        "notes?after=none": 400,
        "nowhere": 404,
        "confirm": 405,
    }.items():
        page = await operator.open(address)
        assert (page.status, bool(page.tree.xpath("//h1"))) == (status, True), address


@pytest.mark.parametrize(
    ("amount", "shown"),
    [("9999999999999.99", "9,999,999,999,999.99"), ("-1.250", "\N{MINUS SIGN}1.250"), ("0", "0")],
)
def test_money_keeps_every_digit(amount, shown):
    assert filters.number(amount) == shown


def test_the_chart_has_a_round_scale_and_hides_no_small_bar():
    chart = chart_of([{"credit_notes": 2999, "debit_notes": 1, "refunds": n} for n in (0, 1)])
    assert chart.top == 4000
    assert [(x["notes_bar"], x["refunds_bar"]) for x in chart.periods] == [(150, 0), (150, 2)]


async def test_withholding_is_shown_on_the_invoice_and_its_note(driver, operator):
    await driver.send(desk.sold(withholding="15.00"), desk.credit(total="-59.50"))
    assert "Withholding 15.00 EUR" in (await operator.open("invoice", id="inv")).text
    assert "Withholding 7.50 EUR" in (await operator.open("note", id="cn")).text


async def test_an_export_is_downloaded(driver, operator):
    await driver.send(goodwill())
    (note,) = await driver.notes()
    form = (await operator.open("exports")).forms("Download")[0]
    asked = dict(form.form_values())
    whole = await operator.client.get(form.action, params=asked)
    assert (note["number"] in whole.text, "notes.csv" in whole.headers["content-disposition"]) == (
        True,
        True,
    )
    early = await operator.client.get(form.action, params=asked | {"to": "2001-01-31"})
    assert len(early.text.splitlines()) == 1
    for wrong in ({"to": "soon"}, {"entity": "none"}, {"from": "2026-02-01", "to": "2026-01-01"}):
        assert (await operator.open(form.action, **asked | wrong)).status == 400
