"""Closing a month, and what its seal then shows."""

import asyncio
import csv
import hashlib
import json
from datetime import UTC, date, datetime, timedelta

import pytest
from pypdf import PdfReader

from creditnotes.adapters.postgres import verify
from creditnotes.adapters.postgres.books import seals
from creditnotes.adapters.postgres.books.erasure import erase_old_documents
from creditnotes.adapters.postgres.database import own_connection
from creditnotes.workers.cli.commands.export import scope_of
from creditnotes.workers.closing.close import Closing
from creditnotes.workers.closing.months import CannotClose, last_day
from tests.adapters.exports.test_books_currency import SKR03, bookings, rebill, sale
from tests.adapters.exports.test_exports import cells, credit, done, exported, imported
from tests.builders import goodwill, message, refund
from tests.domain.model import NOW, Model
from tests.domain.stories import Story
from tests.workers.operations.test_verify import corrupt

SELLER = {"name": "Nordlicht Software GmbH"}
ENTITIES = {"default": {"currency": "EUR", "timezone": "Europe/Berlin", "seller": SELLER}}
BUYER = {"name": "Anna Keller", "email": "anna.keller@example.org"}


def billed(name, customer, **data):
    made = sale(name, **{"currency": "EUR"} | data)
    made["data"] |= {"customer_id": customer, "customer": BUYER}
    return made


@pytest.fixture
async def books(driver_with):
    """A May that has ended."""
    driver = await driver_with(entities=ENTITIES)
    await driver.set_clock("2026-05-10T12:00:00Z")
    words = {"memo": "For Anna's outage", "comment": "She rang twice"}
    await done(driver, billed("inv", "anna", paid="119.00"))
    await done(driver, credit("inv", total="-23.80", credit_note_id="kept", **words))
    await done(driver, billed("slow", "ben", paid="119.00", reference="decline"))
    await done(driver, refund("slow", "11.90", credit_note_id="unpaid"))
    await done(driver, billed("usage", "cem", currency="USD", exchange_rate="0.9"), rebill("usage"))
    await driver.set_clock("2026-05-31T22:00:00Z")
    return driver


async def close(driver, folder, month=5, settings=None, with_documents=False):
    services, first = driver.services, date(2026, month, 1)
    settings = settings or services.settings
    url = services.installation.database_url
    closing = Closing(url, settings, settings.policy(services.policy.deployment, ()), print)
    scope = scope_of(settings, first, last_day(first), None)
    [closed] = [x async for x in closing.close(scope, folder, with_documents=with_documents)]
    return closed


async def broken(driver, *kept):
    url = driver.services.installation.database_url
    async with own_connection(url, long_running=True) as connection:
        report = await verify.verify(connection, driver.services.policy, expected_seals=kept)
    return [f"{x.record} {x.id}: {x.detail}" for x in report.faults if x.kind == "broken_seal"]


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


async def test_the_pack(books, tmp_path):
    settings = books.services.settings
    settings = type(settings)(
        entities=ENTITIES,
        ledgers={"default": SKR03 | {"accounts": SKR03["accounts"] | {"rebill_clearing": 1590}}},
    )
    closed = await close(books, tmp_path, settings=settings, with_documents=True)

    pack = tmp_path / "default-2026-05"
    assert cells(table(pack / "series.csv"), "series first_number last_number count") == [
        ("credit", "CN-2026-000001", "CN-2026-000003", "3"),
        ("rebill", "RB-2026-000001", "RB-2026-000001", "1"),
    ]
    assert cells(table(pack / "open.csv"), "kind amount note_id") == [
        ("unpaid_refund", "11.90", "unpaid")
    ]
    assert cells(table(pack / "aging.csv"), "outstanding note_id") == [("23.80", "kept")]
    assert (pack / "documents/rebill/RB-2026-000001.pdf").is_file()
    assert closed["pdfs"] == len(list(pack.rglob("documents/*/*.pdf"))) == 4
    [page] = PdfReader(pack / "summary.pdf").pages
    assert {closed["seal"], "-35.70", "CN-2026-000003"} <= set(page.extract_text().split())
    listed = dict(x.split("  ")[::-1] for x in (pack / "SHA256SUMS").read_text().splitlines())
    assert "EXTF_Buchungsstapel_2026-05.csv" in listed
    files = {str(name): hashlib.sha256(x).hexdigest() for name, x in contents(pack).items()}
    assert listed == {name: x for name, x in files.items() if name != "SHA256SUMS"}


async def test_closing_again_gives_the_same_whatever_has_happened_since(
    books, installation, tmp_path
):
    old = {"total": "-11.90", "outcome": "refund"}
    await books.set_clock("2026-05-31T23:00:00Z")
    await done(books, imported("inv", issued_at="2026-05-02T12:00:00Z", **old))
    await books.set_clock("2026-06-02T08:00:00Z")
    first = await close(books, tmp_path / "first")
    await done(
        books,
        message("refund.resolve", credit_note_id="unpaid", action="credit_balance"),
        message("credit_note.void", credit_note_id="kept"),
        imported("inv", number="OLD-2", issued_at="2026-05-03T12:00:00Z", **old),
    )
    await books.set_clock("2026-07-01T08:00:00Z")

    again = await close(books, tmp_path / "again")

    assert (again["seal"], again["closed_before"]) == (first["seal"], True)
    assert contents(tmp_path / "again") == contents(tmp_path / "first")
    for name in ("notes", "refunds"):
        for month, number in ((5, "OLD-1"), (6, "OLD-2")):
            first_day = date(2026, month, 1)
            rows = await exported(
                installation, name, first_day=first_day, last_day=last_day(first_day)
            )
            assert [x["number"] for x in rows if x["number"].startswith("OLD")] == [number]
    june = await close(books, tmp_path / "june", month=6)
    assert june["previous_seal"] == first["seal"]
    assert await broken(books, first["seal"], june["seal"]) == []


async def test_a_month_that_is_not_ready_is_refused_and_nothing_is_sealed(books, tmp_path):
    async def refused(cause, **how):
        with pytest.raises(CannotClose, match=cause):
            await close(books, tmp_path, **how)
        assert (await books.column("SELECT month FROM seals"), contents(tmp_path)) == ([], {})

    await books.set_clock("2026-05-31T21:59:59Z")
    await done(books, goodwill(credit_note_id="dollars"))
    await refused("has not ended in Europe/Berlin")
    await books.set_clock("2026-06-01T08:00:00Z")
    await refused("no rate into EUR.*note dollars")
    await done(
        books, message("credit_note.supplement", credit_note_id="dollars", exchange_rate="0.9")
    )
    unmapped = type(books.services.settings)(entities=ENTITIES, ledgers={"default": SKR03})
    await refused("sales_returns is not mapped", settings=unmapped)
    await corrupt(books, "UPDATE invoices SET credited = 0 WHERE id = 'inv'")
    await refused("`verify` finds .* invoice inv")


async def test_months_are_closed_in_order(books, tmp_path):
    await books.set_clock("2026-08-01T08:00:00Z")
    await close(books, tmp_path)
    for month in (4, 7):
        with pytest.raises(CannotClose, match="the next is 2026-06"):
            await close(books, tmp_path, month=month)


async def test_closes_at_once_take_turns(books, tmp_path):
    await books.set_clock("2026-09-01T08:00:00Z")
    twice = await asyncio.gather(close(books, tmp_path), close(books, tmp_path))
    assert sorted(x["closed_before"] for x in twice) == [False, True]
    assert twice[0]["seal"] == twice[1]["seal"]


async def test_two_first_months_at_once_cannot_fork_the_chain(books, tmp_path):
    await books.set_clock("2026-09-01T08:00:00Z")
    both = (close(books, tmp_path, month) for month in (5, 8))
    ends = await asyncio.gather(*both, return_exceptions=True)
    assert {type(x) for x in ends} == {dict, CannotClose}
    assert await broken(books) == []


async def test_a_dispute_that_was_open_stays_in_the_pack(books, tmp_path):
    def disputed(status):
        return message("payment.disputed", payment_id="pay-inv", status=status, amount="40.00")

    await done(books, disputed("open"))
    await close(books, tmp_path / "first")
    await done(books, disputed("won"))
    await books.set_clock("2026-07-01T08:00:00Z")
    for month in (5, 6):
        await close(books, tmp_path / "later", month)

    def listed(pack):
        rows = [x for x in table(tmp_path / pack / "open.csv") if x["kind"] == "open_dispute"]
        return cells(rows, "amount since customer_id invoice_id")

    assert listed("first/default-2026-05") == [("40.00", "2026-06-01", "anna", "inv")]
    assert listed("later/default-2026-05") == listed("first/default-2026-05")
    assert listed("later/default-2026-06") == []


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo"])
async def test_a_new_time_zone_puts_each_note_into_one_pack(books, tmp_path, zone):
    for name, moment in (("before", "21:00"), ("after", "23:00")):
        await books.set_clock(f"2026-05-31T{moment}Z")
        await done(books, credit("inv", total="-1.19", credit_note_id=name))
    await books.set_clock("2026-07-02T08:00:00Z")
    await close(books, tmp_path)
    moved = {"default": ENTITIES["default"] | {"timezone": zone}}
    settings = type(books.services.settings)(entities=moved, ledgers={"default": SKR03})

    await close(books, tmp_path, month=6, settings=settings)

    may, june = (tmp_path / f"default-2026-0{month}" for month in (5, 6))
    for name in ("notes.csv", "journal.csv"):
        assert {x["note_id"] for x in table(june / name)} == {"after"}
    [ended, *_], [began, *_] = (table(x / "rollforward.csv") for x in (may, june))
    assert began["opening"] == ended["closing"] == "24.99"
    [booking] = bookings((june / "EXTF_Buchungsstapel_2026-06.csv").read_text("cp1252"))
    assert booking[9] == "0106"


async def test_credit_from_before_the_month_needs_a_rate_unless_it_is_gone(books, tmp_path):
    await books.set_clock("2026-06-10T08:00:00Z")
    gifts = (goodwill(credit_note_id=name, outcome="hold") for name in ("held", "voided"))
    await done(books, *gifts, message("credit_note.void", credit_note_id="voided"))
    await books.set_clock("2026-08-01T08:00:00Z")
    with pytest.raises(CannotClose, match=r"^1 record.*note held"):
        await close(books, tmp_path, month=7)
    await done(books, message("credit_note.supplement", credit_note_id="held", exchange_rate="0.9"))
    figures = (await close(books, tmp_path, month=7))["figures"]["rollforward"]
    in_dollars = [x for x in figures if x["currency"] == "USD"]
    assert cells(in_dollars, "opening books_opening books_closing") == [("10.00", "9.00", "9.00")]


async def test_a_customer_who_is_erased_during_the_sealing_keeps_no_salt(
    books, tmp_path, monkeypatch
):
    async def erasing_first(*arguments):
        monkeypatch.undo()
        await done(books, message("customer.erase", customer_id="anna"))
        return await seals.hash_of(*arguments)

    monkeypatch.setattr(seals, "hash_of", erasing_first)
    await close(books, tmp_path)
    salted = await books.column("SELECT customer_id FROM seal_salts WHERE contact IS NOT NULL")
    assert (sorted(salted), await broken(books)) == (["ben", "cem"], [])


KEPT = "UPDATE notes SET {} WHERE id = 'kept'"
OWNERS_EDITS = {
    "note kept: its reason changed": KEPT.format("reason = 'waiver'"),
    "note kept: its wording changed": KEPT.format("memo = NULL"),
    "note kept: its contact details or comment changed": KEPT.format("comment = 'Fine'"),
    "note kept: its buyer changed": KEPT.format(
        "details = replace(details::text, 'Anna Keller', 'A. Other')::json"
    ),
    "note kept: it was removed": KEPT.format("issued_at = '2026-04-30Z'"),
    "note kept: its sender changed": "UPDATE inbox SET caller = 'somebody.else'",
    "its amounts changed": "UPDATE journal SET amounts = '{1,-1}' WHERE kind = 'payment'",
    "its exchange rate changed": "UPDATE invoices SET books_rate = '0.8' WHERE id = 'usage'",
    "it was added": """INSERT INTO journal (booked_at, kind, position, customer_id, entity,
        currency, accounts, amounts) SELECT booked_at, kind, position, customer_id, entity,
        currency, accounts, amounts FROM journal LIMIT 1""",
    "month default/2026-05: its terms or its list": f"""{KEPT.format("issued_at = '2026-04-30Z'")};
        DELETE FROM sealed_records WHERE id = 'kept'""",
}


@pytest.mark.parametrize("named", OWNERS_EDITS)
async def test_an_edit_by_the_databases_owner_is_named(books, tmp_path, named):
    await close(books, tmp_path)
    await corrupt(books, OWNERS_EDITS[named])
    assert [fault for fault in await broken(books) if named in fault] != []


async def test_a_month_that_was_sealed_anew_fails_the_seal_that_was_kept(books, tmp_path):
    kept = (await close(books, tmp_path))["seal"]
    edit = KEPT.format("reason = 'waiver'")
    await corrupt(books, f"{edit}; TRUNCATE seals, sealed_records, seal_salts")
    await close(books, tmp_path)
    assert await broken(books) == []
    assert [x.partition(":")[0] for x in await broken(books, kept)] == [f"seal {kept}"]


async def test_nothing_that_rightly_happens_later_breaks_a_seal(driver, tmp_path):
    await driver.set_clock(NOW.isoformat())
    story = Story(Model(driver.services.policy), "cus", "USD")
    told = list(story.tell(range(160)))
    await driver.store(*told[:80])
    await driver.issue()
    await driver.set_clock((NOW + timedelta(days=32)).isoformat())
    first, services = NOW.date().replace(day=1), driver.services
    closing = Closing(services.installation.database_url, services.settings, services.policy, print)
    scope = scope_of(services.settings, first, last_day(first), None)
    kept = [x["seal"] async for x in closing.close(scope, tmp_path, with_documents=False)]
    sealed = "SELECT notes::text FROM notes WHERE id IN (SELECT id FROM sealed_records) ORDER BY id"
    before = await driver.column(sealed)

    await driver.store(*told[80:])
    await driver.issue()

    assert await driver.column(sealed) != before
    assert await broken(driver, *kept) == []


async def test_who_approved_is_sealed(driver_with, tmp_path):
    driver = await driver_with(approval_above={"USD": "5.00"})
    await driver.set_clock("2026-05-10T12:00:00Z")
    await driver.send(goodwill(credit_note_id="large"), goodwill(credit_note_id="late"))
    await driver.send_as("bob", message("credit_note.approve", credit_note_id="large"))
    await driver.set_clock("2026-06-01T08:00:00Z")
    await close(driver, tmp_path)
    waiting = table(tmp_path / "default-2026-05/open.csv")
    assert cells(waiting, "kind note_id") == [("awaiting_approval", "late")]
    await driver.send_as("bob", message("credit_note.approve", credit_note_id="late"))
    assert await broken(driver) == []
    await corrupt(driver, "UPDATE approvals SET decided_by = 'carol'")
    [fault] = await broken(driver)
    assert fault.startswith("approval ")
    assert "its decision changed" in fault


async def test_erasing_a_customer_is_no_edit_and_hides_none(books, tmp_path):
    async def left():
        return tuple(
            await books.pool.fetchrow(
                """SELECT details::text LIKE '%anna.keller%', details::text LIKE '%Anna Keller%',
                    contact IS NOT NULL, buyer IS NOT NULL
                FROM notes JOIN seal_salts USING (customer_id) WHERE id = 'kept'"""
            )
        )

    seal = (await close(books, tmp_path))["seal"]
    assert await left() == (True, True, True, True)
    await done(books, message("customer.erase", customer_id="anna"))
    assert (await left(), await broken(books, seal)) == ((False, True, False, True), [])
    async with books.pool.acquire() as connection:
        await erase_old_documents(connection, datetime(2036, 1, 1, tzinfo=UTC))
    assert (await left(), await broken(books, seal)) == ((False, False, False, False), [])
    assert (await close(books, tmp_path))["seal"] == seal

    await books.pool.execute(KEPT.format("memo = 'Something else'"))
    assert await broken(books) == [
        "note kept: its wording changed after default/2026-05 was closed"
    ]


@pytest.mark.slow
async def test_the_datev_command(books, processes, tmp_path):
    def run(ledger):
        span = ("--from", "2026-05-01", "--to", "2026-05-31")
        settings = {"entities": json.dumps(ENTITIES), "ledgers": json.dumps({"default": ledger})}
        return processes.run("export", "datev", *span, "-o", "EXTF_Mai.csv", **settings)

    refused = run(SKR03 | {"accounts": {}})
    assert (refused.returncode, "receivable is not mapped" in refused.stderr) == (2, True)
    assert not (tmp_path / "EXTF_Mai.csv").exists()
    assert "Exported 3 booking(s)" in run(SKR03).stderr
    assert b"BU-Schl\xfcssel" in (tmp_path / "EXTF_Mai.csv").read_bytes()


@pytest.mark.slow
async def test_the_commands(books, processes, tmp_path):
    def run(*arguments):
        return processes.run(*arguments, entities=json.dumps(ENTITIES))

    early = run("close", "2026-06", "-o", "packs")
    assert (early.returncode, "has not ended" in early.stderr) == (1, True)
    closed = run("close", "2026-05", "-o", "packs", "--no-documents", "--json")
    assert closed.returncode == 0, closed.stderr
    seal = json.loads(closed.stdout)["closed"][0]["seal"]
    assert json.loads((tmp_path / "packs/default-2026-05/seal.json").read_text())["seal"] == seal
    assert run("verify", "--seal", seal).returncode == 0
    assert run("verify", "--seal", "0" * 64).returncode == 1
