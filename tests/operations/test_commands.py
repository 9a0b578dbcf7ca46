"""`status`, `show`, `dismiss` and `dead-letters`, as someone on call uses them."""

import json
import shlex

from creditnotes.adapters.postgres import lookup
from creditnotes.adapters.postgres.database import snapshot
from tests.builders import goodwill, invoice, refund
from tests.operations.helpers import park


async def test_the_commands_that_status_prints_turn_it_green(driver, processes):
    await driver.send(
        invoice(paid="100.00", reference="decline_once"),
        refund(amount="30.00", credit_note_id="-a note"),
        refund(amount="500.00"),
    )
    await park(driver, goodwill(customer="[red]\x1b[2J"))
    await driver.drain()
    shown = processes.run("status")
    assert shown.returncode == 1
    assert "Failed refunds: 1, holding 30.00 USD" in shown.stdout
    assert "customer [red]\\x1b[2J" in shown.stdout

    done = processes.run("status", "--json", "--ignore", "open_dispute,stalled_queue")
    groups = json.loads(done.stdout)["attention"]
    assert [x["kind"] for x in groups] == ["failed_refund", "dead_letter", "refused_message"]
    for group in groups:
        settled = processes.run(*shlex.split(group["items"][0]["commands"][0])[1:])
        assert settled.returncode == 0, settled.stderr
    await driver.drain()
    done = processes.run("status", "--json")
    assert (done.returncode, json.loads(done.stdout)["attention"]) == (0, [])


async def test_show_prints_all_that_goes_by_a_name(driver, processes):
    sent = refund("same", "30.00", credit_note_id="same") | {"id": "same"}
    await driver.send(invoice("same", paid="100.00", customer="same"), sent)
    shown = processes.run("show", "same")
    assert shown.returncode == 0, shown.stderr
    for text in (
        *("Credit note CN-", "Refund succeeded", "Invoice same: paid"),
        *("Customer same", "Message same: done"),
    ):
        assert text in shown.stdout
    missing = processes.run("show", "--json", b"nothing\xff".decode(errors="surrogateescape"))
    assert (missing.returncode, any(json.loads(missing.stdout).values())) == (1, False)


async def test_each_kind_of_name_finds_its_record(driver):
    await driver.send(invoice(paid="100.00"), refund(credit_note_id="cn") | {"id": "asked"})
    (note,) = await driver.notes()
    for name, expected in {
        note["number"]: [("credit_notes", "cn")],
        note["refunds"][0]["id"]: [("credit_notes", "cn")],
        "pay-inv": [("invoices", "inv")],
        "2": [("messages", "asked")],
        "9" * 30: [],
        "%": [],
    }.items():
        async with snapshot(driver.pool) as connection:
            found = await lookup.find(connection, name, "default")
        assert [(kind, x["id"]) for kind, records in found.items() for x in records] == expected


def test_a_misspelt_kind_or_an_empty_dismissal_is_refused(processes):
    for arguments, cause in (
        (("status", "--ignore", "x"), "is not one of"),
        (("dismiss",), "--all"),
    ):
        done = processes.run(*arguments)
        assert (done.returncode, cause in done.stderr) == (2, True)
