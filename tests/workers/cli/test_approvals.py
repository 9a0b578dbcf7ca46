"""Approvals from the command line, for bulk files, and in the stored books."""

import json

import asyncpg
import pytest

from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.adapters.postgres.reads import approval_queue
from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.cli.runner.run import Run, command_line_sender
from tests.builders import invoice, message
from tests.domain.phrases import command, credit, imported, resolve

HEADER = "customer_id,currency,credit,reason\n"
OUTAGE = HEADER + "".join(f"c{n},USD,20.00,service_outage\n" for n in (1, 2, 3))
THRESHOLD = '{"USD": "50.00"}'


@pytest.fixture
async def driver(driver_with):
    return await driver_with(approval_above=json.loads(THRESHOLD))


def sheet(folder, text):
    (folder / "outage.csv").write_text(text)
    return list(read_inputs([folder / "outage.csv"], SheetOptions()))


async def send_file(driver, folder, text):
    run = Run(driver.services, can_wait=False)
    await run.send(sheet(folder, text))
    await driver.drain()
    return (await run.summary()).sheets[0]


async def faults(driver):
    async with driver.pool.acquire() as connection:
        return [x.detail for x in (await verify(connection, driver.services.policy)).faults]


async def test_a_file_waits_by_its_total_and_a_resent_row_is_a_repeat(driver, tmp_path):
    small = await send_file(driver, tmp_path, HEADER + "a,USD,25,goodwill\nb,USD,25,goodwill\n")
    assert (small["credited"], "pending_approval" in small) == (2, False)
    rehearsed = await rehearse(driver.services, sheet(tmp_path, OUTAGE), "", command_line_sender())
    reports = [rehearsed["sheets"][0], *[await send_file(driver, tmp_path, OUTAGE) for _ in "12"]]
    for report in reports:
        assert (report["credited"], report["credited_before"], report["totals"]) == (0, 0, [])
        assert [(x["rows"], x["amount"]) for x in report["pending_approval"]["totals"]] == [
            (3, "60.00")
        ]
    (file_id,) = report["pending_approval"]["ids"]
    first, second, _ = await approval_queue.waiting_rows(driver.pool, file_id)
    alone, rejected = await driver.send_as(
        "bob", command("approve", first.note_id), command("reject", second.note_id)
    )
    assert (alone["code"], rejected["status"]) == ("invalid_transition", "done")
    await send_file(driver, tmp_path, OUTAGE)
    assert [x["status"] for x in await driver.notes("c2")] == ["void", "pending_approval"]
    assert len(await approval_queue.waiting_rows(driver.pool, file_id)) == 3


@pytest.mark.slow
def test_a_file_is_sent_listed_approved_and_exported(processes, tmp_path):
    def run(user, *arguments):
        processes.variables["LOGNAME"] = user
        return processes.run(*arguments, approval_above=THRESHOLD)

    (tmp_path / "outage.csv").write_text(OUTAGE)
    sent = run("ann", "run", "outage.csv").stdout
    assert "3 row(s): 3 waiting for approval" in sent
    (file,) = json.loads(run("bob", "approvals", "list", "--json").stdout)["files"]
    assert f"creditnotes approvals approve {file['id']}" in sent
    assert "another person" in run("ann", "approvals", "approve", file["id"]).stderr
    assert "3 row(s): 3 approved" in run("bob", "approvals", "approve", file["id"]).stdout
    assert run("bob", "export", "notes").stdout.count(",ann,bob") == 3


async def test_what_waits_is_in_status(driver):
    _, result = await driver.send(invoice(), credit("-60.00"))
    groups = await driver.services.status.needs_attention()
    (group,) = (x for x in groups if x["count"])
    assert (group["kind"], group["amounts"]) == ("pending_approval", {"USD": "60.00"})
    assert group["items"][0]["commands"][0].endswith(f"approve {result['approval']['id']}")


async def test_a_request_outlives_its_message_body_and_may_share_a_batch(driver):
    await driver.store_as("ann", invoice(paid="100.00"), credit("-60.00", outcome="hold"))
    await driver.store_as("bob", command("approve"))
    await driver.send_as("ann", command("pay_out"))
    await driver.pool.execute("UPDATE inbox SET body = NULL")
    await driver.send_as("bob", command("approve"))
    assert [x["outcome"]["amount_refunded"] for x in await driver.notes()] == ["60.00"]
    assert await faults(driver) == []


async def test_the_database_keeps_both_names_and_verify_sees_them_changed(driver):
    await driver.send_as("ann", invoice(), credit("-60.00"), credit("-30.00", "second"))
    await driver.send_as("bob", message("credit_note.approve", credit_note_id="cn"))
    for statement in [
        "UPDATE inbox SET caller = 'eve'",
        "UPDATE inbox SET may_approve = true",
        "UPDATE approvals SET requested_by = 'eve'",
        "UPDATE approvals SET decided_by = 'eve' WHERE status = 'approved'",
        "UPDATE approvals SET data = '{}' WHERE status = 'pending'",
        "UPDATE approvals SET (status, decided_by) = ('approved', 'ann') WHERE status = 'pending'",
        "DELETE FROM approvals",
        "UPDATE notes SET approvals = '[]'",
        "UPDATE notes SET approvals = replace(approvals::text, 'bob', 'eve')::json",
        "UPDATE notes SET approvals = replace(approvals::text, 'ann', 'eve')::json",
    ]:
        with pytest.raises(asyncpg.CheckViolationError):
            await driver.pool.execute(statement)
    assert await faults(driver) == []
    await driver.pool.execute(
        "ALTER TABLE inbox DISABLE TRIGGER USER; UPDATE inbox SET caller = 'ann'"
    )
    assert await faults(driver) == [
        "its names are not those of the senders of its messages",
        "no other person with an approver's role approved it",
    ]


def test_entities_that_share_a_number_format_are_warned_of(processes):
    own = {"number_format": "PL-{number}", "debit_number_format": "PLD-{number}"}
    warnings = processes.run("approvals", "list", entities=json.dumps({"de": {}, "pl": own})).stderr
    assert warnings.count("share a number format") == 1
    assert "RB-{year}" in warnings


async def test_an_approver_sees_the_account_that_a_draft_would_pay(driver):
    account = {"name": "Aurora Labs", "iban": "DE89370400440532013000"}
    draft = credit("-60.00", draft=True, outcome="refund", bank_account=account)
    await driver.send(invoice(paid="100.00"))
    await driver.send_as("ann", draft, command("issue"))
    (asked,) = (await approval_queue.queue(driver.pool, 10))["requests"]
    assert (asked["type"], asked["data"]["bank_account"]) == ("credit_note.issue", account)
    assert await approval_queue.find(driver.pool, asked["id"]) == asked


async def test_an_approved_retry_is_sound_though_it_has_no_journal_row(driver):
    account = {"name": "Aurora Labs", "iban": "DE89370400440532013000"}
    await driver.send(invoice(paid="100.00"))
    await driver.send_as("ann", credit("-40.00", outcome="refund", bank_account=account))
    (note,) = await driver.notes("cus")
    failure = message("refund.record", refund_id=note["refunds"][0]["id"], status="failed")
    await driver.send_as("ann", failure, resolve("retry"))
    (result,) = await driver.send_as("bob", command("approve"))
    assert (result["approval"]["refund"], await faults(driver)) == ("40.00", [])


async def test_an_import_that_waited_keeps_its_provider_refunds(driver):
    ids = ["re_3Pq7xK", 'odd "id", {1}']
    parts = {"refund": "30.00", "credit_balance": "60.00"}
    await driver.send(
        invoice(paid="100.00"), imported("-90.00", outcome=parts, provider_refund_ids=ids)
    )
    assert [x["status"] for x in await driver.notes("cus")] == ["pending_approval"]

    (approved,) = await driver.send_as("bob", command("approve", "cn"))

    assert approved["status"] == "done"
    assert await driver.column("SELECT provider_refund_ids FROM notes") == [ids]
    assert await faults(driver) == []
