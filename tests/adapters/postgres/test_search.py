import asyncio
import random

import pytest

from creditnotes.adapters.postgres.database import transaction
from creditnotes.adapters.postgres.search import finding, indexing
from creditnotes.adapters.postgres.search.folding import fold
from tests.builders import goodwill, invoice, message
from tests.harness import eventually
from tests.workers.issuing.test_plans import scans_among, statements_of
from tests.workers.operations.helpers import outside_refund

BUYER = {"name": "Jürgen Müller", "email": "jm@kestrel.example"}
# The last has only the refunds that need attention.
FEW_ROWS = ("search_backfill", "search_turn", "payments_unlinked ")


def billed(invoice_id, customer, number=None, **details):
    sent = invoice(invoice_id, customer=customer, number=number)
    sent["data"]["customer"] = details
    return sent


async def found(driver, text, limit=20):
    hits = await finding.search(driver.pool, text, limit)
    assert hits.is_complete
    return hits.notes + hits.invoices + hits.customers


async def index_all(driver):
    async with driver.pool.acquire() as connection:
        while await indexing.is_behind(connection):
            async with connection.transaction():
                await indexing.index_next(connection)


@pytest.mark.parametrize(
    ("stored", "typed"),
    [
        ("Müller", "muller"),
        ("Mu\u0308ller", "MÜLLER"),
        ("O\u2019Brien", "O'Brien"),
        ("O\u00b4Brien", "obrien"),
        ("Fern  &\u00a0Co", " fern &  co"),
        ("Großmann", "GROSSMANN"),
        ("Łódź Sørensen", "lodz sorensen"),
        ("IŞIK İnşaat", "\u0131ş\u0131k insaat"),
        ("ЖУКОВ", "жуков"),
        ("ΟΔΌΣ", "οδος"),
        ("\uff21\uff22\u2013\uff11", "ab-1"),
    ],
)
def test_spellings_fold_alike(stored, typed):
    assert fold(stored) == fold(typed)


async def test_any_part_of_a_number_id_name_or_email_is_found(driver):
    """Against looking for the text in each, with rows of the index filled and reopened."""
    draw = random.Random(18)

    def text(length):
        return "".join(draw.choices("abÉж株012-_%\\\"'&:*!( ", k=length)).strip() + "z"

    sales = [(f"i{n}", f"c{n}.{text(3)}", text(7), text(12)) for n in range(130)]
    for some in (sales[:70], sales[70:]):
        await driver.send(*(billed(*sale[:3], name=sale[3]) for sale in some))
        await index_all(driver)
    for _ in range(60):
        whole = draw.choice(draw.choice(sales)[1:])
        start = draw.randrange(len(whole))
        if part := fold(typed := whole[start : start + draw.randint(1, 9)]):
            expected = {x[0] for x in sales if part in fold(x[2])}
            expected |= {
                x[1] for x in sales if all(w in fold(f"{x[1]} {x[3]}") for w in part.split())
            }
            assert set(await found(driver, typed.upper(), 200)) == expected, typed


async def test_the_closest_come_first(driver):
    names = {"a": "Joanna Lind", "b": "Annette Lind", "c": "Ann Lind"}
    numbers = {"a": "R-1200", "b": "R-1012", "c": "R-12"}
    await driver.send(*(billed(f"i{x}", x, numbers[x], name=names[x]) for x in names))
    assert await found(driver, "ann") == ["c", "b", "a"]
    assert await found(driver, "ann", limit=1) == ["c"]
    assert await found(driver, "Lind, Annette") == ["b"]
    assert await found(driver, "12") == ["ic", "ib", "ia"]
    assert await found(driver, "R-12") == ["ic", "ia"]


async def test_a_refund_made_at_the_provider_is_found_with_a_note_or_without(driver):
    await driver.send(invoice(paid="100.00"))
    await driver.send(outside_refund("3.00", "re_noted", issue_note=True))
    (note,) = await driver.notes()
    assert await found(driver, "re_noted") == [note["id"]]
    await driver.send(outside_refund("4.00", "re_bare", issue_note=False))
    assert await found(driver, "re_bare") == ["inv"]


async def test_a_draft_is_found_by_the_number_that_it_gets(driver):
    await driver.send(goodwill(credit_note_id="cn", draft=True))
    assert await found(driver, "00001") == []
    await driver.send(message("credit_note.issue", credit_note_id="cn"))
    assert await found(driver, "00001") == ["cn"]


async def test_a_customer_is_found_by_old_and_new_names_once_they_have_a_page(driver):
    await driver.send(message("customer.updated", customer_id="cus", customer={"name": "Okafor"}))
    assert await found(driver, "okaf") == []
    await driver.send(billed("i1", "cus", **BUYER), billed("i2", "cus", **BUYER))
    await driver.send(message("customer.updated", customer_id="cus", customer={"name": "Nordlys"}))
    for text in ("okaf", "uller", "@kestrel", "nordlys"):
        assert await found(driver, text) == ["cus"], text
    assert len(await driver.column("SELECT folded FROM search_customers")) == 3


async def test_erasing_leaves_only_the_id_though_the_name_was_being_indexed(driver):
    await driver.send(billed("i1", "cus_81", **BUYER))
    await index_all(driver)
    await driver.send(billed("i2", "cus_81", name="Okafor"))
    waits = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    async with transaction(driver.pool) as indexer:
        await indexing.index_next(indexer)
        erasing = asyncio.create_task(driver.send(message("customer.erase", customer_id="cus_81")))
        await eventually(lambda: indexer.fetchval(waits))
    assert (await erasing)[0]["status"] == "done"
    assert await driver.column("SELECT folded FROM search_customers") == []

    await driver.send(billed("i3", "cus_81", **BUYER))
    assert await found(driver, "s_8") == ["cus_81"]
    assert await driver.column("SELECT folded FROM search_customers") == [" cus_81 "]


async def test_what_was_stored_before_the_index_is_indexed_in_steps(driver, monkeypatch):
    await driver.send(*(billed(f"i{n}", f"c{n}", f"R-77{n}", **BUYER) for n in range(7)))
    await driver.send(goodwill(customer="lone", credit_note_id="cn"))
    await driver.pool.execute(
        """
        DELETE FROM search_queue;
        INSERT INTO search_backfill (source) VALUES ('notes'), ('invoices'), ('customers')
        """
    )
    monkeypatch.setattr(indexing, "ROWS_AT_ONCE", 4)
    assert not (await finding.search(driver.pool, "muller", 20)).is_complete
    await index_all(driver)
    assert await found(driver, "muller") == [f"c{n}" for n in range(7)]
    assert sorted(await found(driver, "-77")) == [f"i{n}" for n in range(7)]
    assert await found(driver, "00001") + await found(driver, "lon") == ["cn", "lone"]


async def test_a_worker_keeps_the_index_up(driver, processes):
    await driver.send(billed("i1", "cus", **BUYER))
    await processes.workers(1)
    await eventually(lambda: driver.column("SELECT folded FROM search_customers"))


async def test_no_search_and_no_indexing_scans_a_table(driver, installation):
    await driver.send(billed("i1", "cus", "R-1", **BUYER), goodwill())
    await driver.pool.execute("INSERT INTO search_backfill (source) VALUES ('notes'), ('invoices')")
    await found(driver, "nobody, at all")
    statements = {
        (text, count)
        for text, count in await statements_of(driver.pool)
        if "search_" in text or text == finding._WHOLE
    }
    assert sum("trigrams" in text for text, _ in statements) == 2
    for change in ("SELECT", "VACUUM ANALYZE"):
        await driver.pool.execute(change)
        scans = await scans_among(statements, installation.database_url, for_batches=False)
        scans = [x for x in scans if not x.startswith(FEW_ROWS)]
        assert not scans, "\n".join(scans)
