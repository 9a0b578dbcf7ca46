"""Erasing a customer leaves none of their personal data in any column."""

import json

import asyncpg
import pytest
import zstandard

from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.queue import packing
from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.operations.retention import prune
from tests.builders import goodwill, invoice, message, refund
from tests.domain.phrases import command, credit, outside

# Every value that must go at once holds the first word, and what tax documents keep the second.
AT_ONCE, LATER = "zz-contact", "zz-taxed"
CONTACT = {"email": f"{AT_ONCE}@aurora.example", "phone": AT_ONCE, "contact_name": AT_ONCE}
BUYER = CONTACT | {
    "name": f"{LATER} GmbH",
    "tax_id": LATER,
    "address": {"line1": LATER, "country": "DE"},
    "endpoint": f"{AT_ONCE}@aurora.example",
    "endpoint_scheme": "EM",
}
IBAN = "DE89370400440532013000"
TAGGED = {"metadata": {"ticket": AT_ONCE}}
WORDED = TAGGED | {"comment": AT_ONCE, "memo": LATER}


def erase(customer="cus"):
    return message("customer.erase", customer_id=customer)


def billed(name="inv"):
    paid = {"id": f"pay-{name}", "amount": "900.00", "provider": "sandbox"}
    sent = invoice(
        name,
        lines=[{"id": "l1", "amount": "900.00", "description": LATER, **TAGGED}],
        payments=[paid | {"reference": f"ok-{name}", **TAGGED}],
        payment_means={"code": "59", "debited_account": AT_ONCE},
        order_reference=LATER,
        **TAGGED,
    )
    sent["data"]["customer"] = BUYER
    return sent


async def found(driver, word):
    """Each column of each table that holds the word, whatever its type."""
    columns = await driver.pool.fetch(
        """
        SELECT table_name, column_name, data_type = 'bytea' FROM information_schema.columns
        WHERE table_schema = current_schema()
        """
    )
    searches = (
        f"""SELECT '{table}.{column}' FROM "{table}" WHERE strpos("""
        + (f"""encode("{column}", 'escape')""" if is_bytes else f'"{column}"::text')
        + ", $1) > 0"
        for table, column, is_bytes in columns
    )
    found = set(await driver.column(" UNION ".join(searches), word))
    for table in ("events", "results"):
        packs = await driver.column(f"SELECT packed FROM {table} WHERE packed IS NOT NULL")
        opener = zstandard.ZstdDecompressor(zstandard.ZstdCompressionDict(packing.DICTIONARY))
        if any(word.encode() in opener.decompress(pack) for pack in packs):
            found.add(f"{table}.packed")
    return found


async def faults(driver):
    async with driver.pool.acquire() as connection:
        return (await verify(connection, driver.services.policy)).faults


@pytest.fixture
async def driver(driver_with):
    return await driver_with(approval_above={"USD": "500.00"})


@pytest.fixture
async def history(driver):
    """Messages that put personal data wherever it can be."""
    line = {"description": LATER, "amount": "-5.00", **TAGGED}
    usage = [{"line_id": "l1", "quantity": 1}]
    done = [
        billed(),
        billed("rebilled"),
        message("customer.updated", customer_id="cus", customer=BUYER, **TAGGED),
        credit(None, lines=[line], outcome="refund", **WORDED),
        credit("-1.00", "draft", draft=True, **WORDED),
        credit("-1.00", "discarded", draft=True, **WORDED),
        command("void", "discarded"),
        command("supplement", customer={"email": f"other-{AT_ONCE}@aurora.example"}),
        goodwill(**WORDED),
        outside("3.00", issue_note=False, **WORDED),
        message("usage.late", invoice_id="rebilled", late_events="rebill", usage=usage, **WORDED),
        goodwill(credit_note_id="wired"),
        command("pay_out", "wired", bank_account={"name": AT_ONCE, "iban": IBAN}),
        credit("-600.00", "large", outcome="hold", **WORDED),
    ]
    for sent in done:
        (result,) = await driver.send(sent)
        assert result["status"] == "done", result
    await driver.send_as("bob", command("approve", "large", comment=AT_ONCE))
    (transfer,) = await driver.column("SELECT id FROM refunds WHERE note_id = 'wired'")
    paid = {"status": "succeeded", "paid_at": "2026-01-05T09:00:00Z", "reference": "B-1"}
    (result,) = await driver.send(message("refund.record", refund_id=transfer, **paid))
    assert result["status"] == "done", result
    # As the mail sender leaves them.
    await driver.pool.execute(
        f"""
        INSERT INTO obligations (kind, subject, account, note_id, payload, state, last_error)
        VALUES ('email', 'again:1', 'email', 'cn', '{{"to": "{AT_ONCE}"}}', 'refused', '{AT_ONCE}');
        INSERT INTO obligation_attempts (kind, subject, note_id, title, outcome, detail)
        VALUES ('email', 'again:1', 'cn', 'Email to {AT_ONCE}', 'declined', 'no {AT_ONCE} here')
        """
    )
    refused = [
        credit("-5000.00", "too-much", **WORDED),
        credit(AT_ONCE, "malformed", **WORDED),
        done[0] | {"data": done[0]["data"] | {"number": "other"}},
        json.dumps(billed())[:-1].encode(),
        # A billing system's own payload, which is kept whole when it cannot be read.
        json.dumps({"object": "invoice", "customer": "cus", "customer_email": AT_ONCE}).encode(),
    ]
    assert {x["status"] for x in await driver.send(*refused)} == {"rejected"}
    data, who = {"invoice_id": "inv", **WORDED}, dict.fromkeys(("source", "caller", "name"), "ann")
    await console_actions.propose(driver.pool, "credit_note.create", data, WORDED, **who)
    return [*done, *refused]


async def test_nothing_personal_is_left_and_nothing_else_is_touched(driver, driver_with, history):
    other = invoice("other", customer="other", metadata={"ticket": "zz-other"})
    await driver.send(other)
    others, numbers = await found(driver, "zz-other"), await driver.notes()
    tables = {place.split(".")[0] for place in await found(driver, AT_ONCE)}
    assert tables >= {"inbox", "results", "events", "notes", "invoices", "payments", "approvals"}

    assert (await driver.send(erase()))[0]["status"] == "done"
    assert await found(driver, AT_ONCE) == await found(driver, IBAN) == set()
    assert await faults(driver) == []
    assert (await driver.notes())[0]["customer"] == {
        name: BUYER[name] for name in ("name", "address", "tax_id")
    }
    await prune(driver.pool, (await driver_with(retain_erased_documents_days=1)).services.settings)
    assert {"notes.details", "invoices.details"} <= await found(driver, LATER)

    await prune(driver.pool, (await driver_with(retain_erased_documents_days=0)).services.settings)
    assert await found(driver, LATER) == set()
    assert await faults(driver) == []
    assert await found(driver, "zz-other") == others
    for before, after in zip(numbers, await driver.notes(), strict=True):
        assert (after["number"], after["total"]) == (before["number"], before["total"])
    (result,) = await driver.send(command("issue", "draft"))
    assert result["status"] == "done"


async def test_the_mark_holds_against_messages_that_are_resent_or_new(driver, history):
    await driver.send(erase())
    journal = await driver.column("SELECT id FROM journal")
    await driver.send(*history, history[0] | {"id": "anew"}, history[2] | {"id": "anew-too"})
    assert await driver.column("SELECT id FROM journal") == journal
    conflict = history[0] | {"data": history[0]["data"] | {"number": "another"}}
    sent = billed("later"), refund("later", "5.00", **WORDED), conflict
    results = [(await driver.send(each))[0] for each in sent]
    assert [x["code"] for x in results] == [None, None, "idempotency_conflict"]
    # The refund waits for approval, and is needed as it was sent until then.
    assert await found(driver, AT_ONCE) == {"approvals.data"}
    await driver.send_as("bob", command("approve", results[1]["credit_note_id"], comment=AT_ONCE))
    assert await found(driver, AT_ONCE) == set()
    assert await faults(driver) == []


@pytest.mark.parametrize(
    ("opening", "cause"),
    [
        (lambda: refund(amount="5.00"), "has a refund"),
        (lambda: credit("-600.00"), "waits for approval"),
        (lambda: command("apply", "gift", invoice_id="unknown"), "messages is waiting"),
    ],
)
async def test_it_is_refused_while_something_is_open(driver, opening, cause):
    await driver.send(billed(), goodwill(credit_note_id="gift"))
    await driver.store(opening())
    await driver.issue()
    positions = await driver.store(erase(), erase("nobody"))
    await driver.issue()
    refusal, unknown = await driver.results(positions)
    assert (refusal["code"], unknown["code"]) == ("customer_has_open_items", "not_found")
    assert cause in refusal["detail"]
    assert "invoices.details" in await found(driver, AT_ONCE)


async def test_the_mark_and_the_figures_cannot_be_changed(driver):
    await driver.send(billed(), credit("-5.00"), goodwill(customer="other"), erase())
    for statement in [
        "UPDATE customers SET erased_at = NULL",
        "DELETE FROM customers",
        "UPDATE notes SET lines = '[]' WHERE customer_id = 'cus'",
        "UPDATE invoices SET lines = '[]'",
        "UPDATE notes SET memo = 'x' WHERE customer_id = 'other'",
    ]:
        with pytest.raises(asyncpg.CheckViolationError):
            await driver.pool.execute(statement)


async def test_verify_sees_data_that_has_come_back_and_erasing_again_removes_it(driver):
    await driver.send(billed(), credit("-5.00"), erase())
    await driver.pool.execute("UPDATE notes SET comment = 'Rang from home'")
    assert [(x.kind, x.id) for x in await faults(driver)] == [("not_erased", "cus")]
    await driver.send(erase())
    assert await faults(driver) == []


@pytest.mark.slow
async def test_the_command_counts_in_a_dry_run_and_then_erases(driver, history, processes):
    before = await found(driver, AT_ONCE)
    counted = json.loads(processes.run("erase", "--dry-run", "--json", "cus").stdout)
    assert counted["rows"].keys() == {place.split(".")[0] for place in before}
    assert await found(driver, AT_ONCE) == before
    assert "cus is erased" in processes.run("erase", "cus").stdout
    assert await found(driver, AT_ONCE) == set()


async def test_a_transfer_that_comes_back_after_an_erasure_needs_an_account_again(driver):
    account = {"name": "Aurora Labs", "iban": IBAN}
    await driver.send(goodwill(credit_note_id="cn"), command("pay_out", bank_account=account))
    (note,) = await driver.notes("cus")
    named = {"refund_id": note["refunds"][0]["id"], "reference": "EREF 4471"}
    retry = {"credit_note_id": "cn", "action": "retry"}
    steps = [
        message("refund.record", status="succeeded", paid_at="2026-01-05", **named),
        erase(),
        message("refund.record", status="failed", **named),
        message("refund.resolve", **retry),
        message("refund.resolve", bank_account=account, **retry),
    ]
    codes = [(await driver.send(step))[0]["code"] for step in steps]
    assert codes == [None, None, None, "invalid_message", None]
