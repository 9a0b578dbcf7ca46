import asyncpg

from creditnotes.adapters.postgres.database import transaction
from creditnotes.adapters.postgres.search import finding, indexing
from tests.builders import goodwill, invoice, refund
from tests.workers.web.console.test_pages import named


async def test_search_finds_by_number_invoice_and_customer(driver, operator):
    await driver.send(
        named(invoice("i1", customer="c1", number="A-1", paid="5"), 'Émile "Zed" 100%'),
        named(invoice("i2", customer="c2", number="A-10"), "Bo_Lind"),
        named(goodwill(customer="c3", credit_note_id="cn_x"), "Boxlind"),
    )
    (note,) = await driver.notes("c3")
    for query, found in {
        note["number"].lower(): "note?id=cn_x",
        "000001": "note?id=cn_x",
        " a-10 ": "invoice?id=i2",
        "i1": "invoice?id=i1",
        "ok-i1": "invoice?id=i1",
        'éMILE "z': "customer?id=c1",
        "%": "customer?id=c1",
        "o_l": "customer?id=c2",
        "boxl": "customer?id=c3",
    }.items():
        assert str((await operator.open("search", q=query)).url).endswith(found), query
    assert (await operator.open("search", q="A-")).row_headings() == ["A-1", "A-10"]
    assert (await operator.open("search", q="ind")).row_headings() == ["Bo_Lind", "Boxlind"]
    await driver.send(goodwill(customer="c4", credit_note_id="A-10"))
    assert len((await operator.open("search", q="A-10")).row_headings()) == 2
    for query in ("n\\", "[(", "name", "x" * 5000, "'", "\\", "!:*"):
        assert "Nothing matches" in (await operator.open("search", q=query)).text


async def test_search_finds_a_customer_as_people_type(driver, operator):
    bill = named(invoice("i1", customer="c1", paid="100.00"), "Müller & Söhne GmbH")
    bill["data"]["customer"]["email"] = "buchhaltung@soehne.example"
    await driver.send(bill, named(goodwill(customer="c2"), "Pat O\u2019Brien"))
    await driver.send(named(invoice("i3", customer="c3"), "한" * 250))
    await driver.send(refund("i1", "5.00", credit_note_id="cn"))
    (providers_id,) = await driver.column("SELECT provider_refund_id FROM refunds")
    for query, found in {
        "muller": "customer?id=c1",
        "MÜLLER  söh": "customer?id=c1",
        "Buchhaltung@soehne.example": "customer?id=c1",
        "한한": "customer?id=c3",
        "O'Brien": "customer?id=c2",
        providers_id: "note?id=cn",
    }.items():
        assert str((await operator.open("search", q=query)).url).endswith(found), query


async def test_a_slow_search_says_so_and_shows_what_it_found(driver, operator, monkeypatch):
    await driver.send(invoice())

    async def cancelled(*_):
        raise asyncpg.QueryCanceledError("canceling statement due to statement timeout")

    monkeypatch.setattr(finding, "_customers_with", cancelled)
    page = await operator.open("search", q="nv")
    assert ("may be missing" in page.text, page.row_headings()) == (True, ["inv"])


async def test_a_search_says_when_the_index_is_behind(driver, operator):
    await driver.send(invoice())
    async with transaction(driver.pool) as indexer:
        await indexing.take_turn(indexer, waiting=True)
        page = await operator.open("search", q="inv")
    assert ("may be missing" in page.text, page.row_headings()) == (True, ["inv"])
