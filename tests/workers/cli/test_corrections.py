"""`correct`, `refunds sepa`, invoice numbers in a file, and expiry, on real servers."""

import asyncio
import json
from importlib.resources import files

import asyncpg
import pytest
from lxml import etree

from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.sweeper import sweep
from tests.adapters.files.sheets import table
from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import command, dispute, line, payment
from tests.domain.stories import ACCOUNT
from tests.workers.cli.test_bulk import send, states

SELLER = {"name": "Nordlicht & Söhne GmbH", "iban": "DE02120300000000202051"}
ENTITIES = json.dumps({"default": {"bank_account": SELLER}})


async def run(processes, *arguments, **settings):
    return await asyncio.to_thread(processes.run, *arguments, **settings)


async def faults(driver):
    async with driver.pool.acquire() as connection:
        return [x.detail for x in (await verify(connection, driver.services.policy)).faults]


async def test_each_euro_transfer_goes_into_one_file_that_passes_its_schema(driver, processes):
    greek = {"name": "Νίκος <Παπάς> " * 9, "iban": "GR1601101250000000012300695", "bic": "ETHNGRAA"}
    await driver.send(
        invoice(currency="EUR"),
        payment("100.00", provider="manual"),
        refund(amount="40.00", bank_account=ACCOUNT),
        goodwill("-12.50", currency="EUR", outcome="refund", bank_account=greek),
        goodwill(credit_note_id="cn"),
        command("pay_out", bank_account=ACCOUNT),
    )
    sepa = ("refunds", "sepa", "--json", "-o")
    report = json.loads((await run(processes, *sepa, "a.xml", entities=ENTITIES)).stdout)
    assert (len(report["refunds"]), report["total"]) == (2, "52.50")
    assert "10.00 USD" in report["remarks"][0]
    written = (processes.folder / "a.xml").read_bytes()
    schema = etree.parse(str(files("sepaxml") / "schemas/pain.001.001.09.xsd"))
    etree.XMLSchema(schema).assertValid(document := etree.fromstring(written))
    assert [x.text for x in document.iter("{*}InstdAmt")] == ["40.00", "12.50"]
    assert b"<Nm>Jurgen Weiss</Nm>" in written

    second = json.loads((await run(processes, *sepa, "b.xml", entities=ENTITIES)).stdout)
    assert (second["file_id"], (processes.folder / "b.xml").exists()) == (None, False)
    await run(processes, *sepa, "c.xml", "--again", report["file_id"])
    assert (processes.folder / "c.xml").read_bytes() == written

    paid = {"status": "succeeded", "paid_at": "2026-01-05", "reference": "EREF 4471"}
    done = await driver.send(
        *(message("refund.record", refund_id=x, **paid) for x in report["refunds"])
    )
    assert [x["status"] for x in done] == ["done", "done"]
    assert await faults(driver) == []
    for change in ("transfer_file = 'other'", """bank_account = '{"iban": "other"}'"""):
        with pytest.raises(asyncpg.CheckViolationError):
            await driver.pool.execute(f"UPDATE refunds SET {change}")


async def test_a_file_that_is_written_again_names_what_was_charged_back_since(driver, processes):
    await driver.send(invoice(paid="100.00", currency="EUR"), refund(bank_account=ACCOUNT))
    sepa = ("refunds", "sepa", "--json", "-o")
    first = json.loads((await run(processes, *sepa, "a.xml", entities=ENTITIES)).stdout)
    await driver.send(dispute("lost"))
    again = json.loads((await run(processes, *sepa, "b.xml", "--again", first["file_id"])).stdout)
    assert (first["remarks"], "must not be paid" in again["remarks"][0]) == ([], True)


async def test_two_commands_at_once_put_no_refund_into_two_files(driver, processes):
    paid_out = {"currency": "EUR", "outcome": "refund", "bank_account": ACCOUNT}
    await driver.send(*(goodwill(customer=f"cus{n}", **paid_out) for n in range(5)))
    sepa = ("refunds", "sepa", "--json", "-o")
    done = await asyncio.gather(*(run(processes, *sepa, x, entities=ENTITIES) for x in "ab"))
    reports = [json.loads(each.stdout) for each in done]
    written = {x["file_id"]: x["refunds"] for x in reports if x["file_id"]}
    filed = [refund_id for refunds in written.values() for refund_id in refunds]
    assert sorted(filed) == await driver.column('SELECT id FROM refunds ORDER BY id COLLATE "C"')


async def test_credit_that_has_lapsed_does_not_hide_other_credit_from_a_new_invoice(driver):
    await driver.set_clock("2026-06-15T12:00:00Z")
    await driver.send(goodwill("-500.00", expires_at="2026-07-01"), goodwill("-30.00"))
    await driver.set_clock("2026-07-01T00:00:00Z")
    (result,) = await driver.send(invoice(amount="40.00"))
    assert result["invoice"]["amount_due"] == "10.00"
    assert [note["amount_remaining"] for note in await driver.notes()] == ["0.00", "0.00"]
    assert await faults(driver) == []


async def test_correct_names_the_replacement(driver, processes):
    await driver.send(invoice(lines=[line("calls", "100.00", "19", quantity="1000")]))
    done = await run(processes, "correct", "inv", "--tax", "0:AE", "--usage", "calls=-200@0.10")
    assert "for 80.00 USD" in done.stdout, done.stderr


async def test_the_sweeper_lets_credit_lapse_once(driver):
    await driver.set_clock("2026-06-15T12:00:00Z")
    await driver.send(goodwill("-30.00", expires_at="2026-07-01"), invoice(amount="12.00"))
    async with driver.pool.acquire() as connection:
        for moment in ("2026-06-30T23:59:59Z", "2026-07-01T00:00:00Z", "2026-07-01T00:00:01Z"):
            await driver.set_clock(moment)
            await sweep(driver.services, connection)
        await driver.drain()
        await sweep(driver.services, connection)
    sent = await driver.column("SELECT received_at::date::text FROM inbox WHERE inlet = 'expiry'")
    assert sent == ["2026-07-01"]
    (note,) = await driver.notes()
    assert (note["amount_remaining"], note["amount_expired"]) == ("0.00", "18.00")
    assert await faults(driver) == []
    await driver.pool.execute("UPDATE invoices SET expiring = '[]'")
    assert await faults(driver) == ["default: 12.00 USD of credit has lost its expiry"]


async def test_an_invoice_is_the_same_by_its_number_and_by_its_id(driver):
    await driver.send(invoice(number="A-17"))
    numbered = table("A-17,10%,goodwill", "A-18,5,goodwill", header="invoice_number,credit,reason")
    assert states(await rehearse(driver.services, [numbered], "", command_line_sender())) == [
        "new",
        "not_found",
    ]
    assert await send(driver, numbered) == ["new", "not_found"]
    assert await send(driver, table("inv,10 %,goodwill")) == ["repeat"]
    assert [note["total"] for note in await driver.notes()] == ["-10.00"]
