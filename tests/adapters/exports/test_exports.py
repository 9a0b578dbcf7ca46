import asyncio
import csv
import errno
import io
import os
from collections import defaultdict
from datetime import date
from decimal import Decimal
from zoneinfo import ZoneInfo

import asyncpg
import pytest
from pydantic import ValidationError

from creditnotes.adapters.exports import EXPORTS, Scope, whole_or_nothing, write_export
from creditnotes.adapters.exports.output import as_text
from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.workers.settings import Settings
from tests.builders import goodwill, invoice, message, refund
from tests.harness import SHARED, eventually

MAY = {"first_day": date(2026, 5, 1), "last_day": date(2026, 5, 31)}


async def exported(installation, name, **scope):
    output = io.StringIO(newline="")
    count = await write_export(installation.database_url, name, Scope(**scope), output)
    rows = list(csv.DictReader(io.StringIO(output.getvalue(), newline="")))
    assert len(rows) == count
    return rows


def cells(rows, columns):
    return [tuple(row[name] for name in columns.split()) for row in rows]


def sums(rows, column, *by):
    totals = defaultdict(Decimal)
    for row in rows:
        totals[tuple(row[name] for name in by) if by[1:] else row[by[0]]] += Decimal(row[column])
    return dict(totals)


def taxed(name, **data):
    lines = [
        {"id": "a", "amount": "100.00", "taxes": [{"rate": "20", "jurisdiction": "FR"}]},
        {"id": "b", "amount": "50.00", "taxes": [{"rate": "5.5", "jurisdiction": "FR"}]},
    ]
    return invoice(name, lines=lines, **{"currency": "EUR"} | data)


def credit(name, **data):
    return message("credit_note.create", invoice_id=name, **{"reason": "goodwill"} | data)


def imported(name, **data):
    fields = {"reason": "goodwill", "number": "OLD-1", "issued_at": "2025-01-10T12:00:00Z"}
    return message("credit_note.import", invoice_id=name, **fields | data)


async def done(driver, *messages):
    results = await driver.send(*messages)
    assert [x["detail"] for x in results if x["status"] != "done"] == []


@pytest.fixture
async def month(driver):
    """Most ways in which money moves, in three currencies, on 10 May."""
    await driver.set_clock("2026-05-10T12:00:00Z")
    await done(
        driver,
        taxed("paid", paid="172.75"),
        credit("paid", outcome="refund", credit_note_id="full"),
        invoice("declined", paid="100.00", reference="decline", customer="d"),
        refund("declined", "30.00", credit_note_id="bounced"),
        invoice("late", paid="100.00", reference="late_fail", customer="l"),
        refund("late", "5.00"),
        goodwill("-500", currency="JPY", customer="j", credit_note_id="yen"),
        invoice("next", "200", currency="JPY", customer="j"),
        message("credit_note.create", reverses="yen", reason="other", total="100"),
        taxed("old", paid="172.75", customer="o"),
        imported("old", total="-60.00", outcome="credit_balance", amount_remaining="25.00"),
        invoice("usage", paid="100.00", customer="u"),
        message(
            "usage.late",
            invoice_id="usage",
            late_events="rebill",
            usage=[{"line_id": "l1", "quantity": "1"}],
        ),
        message("payment.disputed", payment_id="pay-old", status="lost", amount="1.00"),
        goodwill(draft=True),
    )
    await done(driver, message("refund.resolve", credit_note_id="bounced", action="credit_balance"))


async def test_the_journal_balances_and_leaves_out_what_upstream_books(installation, month):
    rows = await exported(installation, "journal", account_names={"sales_returns": "4900 Returns"})

    assert sums(rows, "amount", "currency") == {"EUR": 0, "USD": 0, "JPY": 0}
    assert sums(rows, "debit", "entry_id") == sums(rows, "credit", "entry_id")
    assert sums([x for x in rows if x["currency"] == "EUR"], "amount", "account") == {
        "4900 Returns": Decimal("150.00"),
        "tax_payable": Decimal("22.75"),
        "refunds_payable": 0,
        "cash": Decimal("-172.75"),
        "customer_credit": Decimal("-25.00"),
        "opening_balance": Decimal("25.00"),
    }
    everything = await exported(installation, "journal", with_upstream=True)
    assert set(sums(everything, "amount", "currency").values()) == {0}
    added = {x["kind"] for x in everything} - {x["kind"] for x in rows}
    assert added == {"invoice", "payment", "dispute", "rebill"}


async def test_notes_have_a_row_for_each_line_and_columns_that_add_up(installation, driver, month):
    rows = await exported(installation, "notes")

    full = [x for x in rows if x["note_id"] == "full"]
    assert cells(full, "line tax_rates line_net line_tax note_total refund") == [
        ("1", "20", "-100.00", "-20.00", "-172.75", "172.75"),
        ("2", "5.5", "-50.00", "-2.75", "", ""),
    ]
    notes = [x for name in ("cus", *"dljou") for x in await driver.notes(name) if x["number"]]
    firsts = [x for x in rows if x["line"] == "1"]
    assert sorted(cells(firsts, "note_id number status note_total remaining")) == sorted(
        cells(notes, "id number status total amount_remaining")
    )
    assert sums(rows, "line_total", "currency") == sums(firsts, "note_total", "currency")
    assert cells([x for x in rows if x["imported"] == "true"][:1], "date") == [("2025-01-10",)]


async def test_the_exports_reconcile_over_a_months_end_east_of_greenwich(
    installation, driver, month
):
    zones = {"default": ZoneInfo("Europe/Berlin")}
    await driver.set_clock("2026-05-31T21:59:59Z")
    await done(
        driver,
        taxed("last", paid="180.00", reference="decline", customer="m"),
        refund("last", "57.25", credit_note_id="may"),
        taxed("slow", paid="172.75", reference="stuck", customer="s"),
        refund("slow", "10.00"),
        credit("slow", total="-20.00", credit_note_id="kept"),
    )
    closed = [await exported(installation, x, zones=zones, **MAY) for x in ("tax", "journal")]
    await driver.set_clock("2026-05-31T22:00:00Z")
    await done(
        driver,
        message("refund.resolve", credit_note_id="may", action="out_of_band"),
        message("credit_note.void", credit_note_id="kept"),
    )
    assert closed == [
        await exported(installation, x, zones=zones, **MAY) for x in ("tax", "journal")
    ]

    async def euros(name, **days):
        rows = await exported(installation, name, zones=zones, **days)
        return [x for x in rows if x["currency"] == "EUR" and x.get("imported") != "true"]

    def total(rows, column):
        return sum(Decimal(x[column] or 0) for x in rows)

    for days in (MAY, {"first_day": date(2026, 6, 1)}):
        notes = await euros("notes", **days)
        moved = sums(await euros("journal", **days), "amount", "account")
        sales = [x for x in notes if x["reason"] != "overpayment"]
        assert total(await euros("tax", **days), "tax") == total(notes, "note_tax") != 0
        assert total(notes, "note_tax") == -moved["tax_payable"]
        assert total(sales, "note_subtotal") == -moved["sales_returns"]
    refunds, balances = await euros("refunds"), sums(await euros("journal"), "amount", "account")
    by_status = sums(refunds, "amount", "status")
    assert by_status["succeeded"] == -balances["cash"]
    assert by_status["pending"] + total(refunds, "owed") == -balances["refunds_payable"] > 0


async def test_refunds_show_ids_and_dates(installation, month):
    rows = {x["invoice_id"]: x for x in await exported(installation, "refunds", **MAY)}

    noon = "2026-05-10T12:00:00+00:00"
    assert {
        name: cells([x], "status amount owed succeeded_at resolution")[0]
        for name, x in rows.items()
    } == {
        "paid": ("succeeded", "172.75", "0.00", noon, ""),
        "declined": ("failed", "30.00", "0.00", "", "credit_balance"),
        "late": ("failed", "5.00", "5.00", noon, ""),
    }
    assert rows["paid"]["provider_refund_id"]
    assert rows["paid"]["payment_reference"] == "ok-paid"
    assert await exported(installation, "refunds", first_day=date(2026, 5, 11)) == []


async def test_a_past_period_never_changes(installation, driver, month):
    await done(driver, taxed("open"), credit("open", total="-12.00", credit_note_id="undone"))
    before = [await exported(installation, name, **MAY) for name in ("tax", "journal")]
    aged = await exported(installation, "aging", last_day=MAY["last_day"])
    assert cells(aged, "customer_id outstanding age_days age") == [
        ("d", "30.00", "21", "0 to 30 days"),
        ("j", "200", "21", "0 to 30 days"),
        ("o", "25.00", "506", "over 365 days"),
    ]

    await driver.set_clock("2026-06-10T00:00:00Z")
    await done(
        driver,
        message("credit_note.void", credit_note_id="undone"),
        imported("old", total="-6.00", number="OLD-2", issued_at="2026-05-15T00:00:00Z"),
        invoice("spends", "20.00", customer="d"),
    )

    assert [await exported(installation, name, **MAY) for name in ("tax", "journal")] == before
    assert await exported(installation, "aging", last_day=MAY["last_day"]) == aged
    june = await exported(installation, "tax", first_day=date(2026, 6, 1))
    assert sums(june, "tax", "currency") == {"EUR": Decimal("1.58")}
    now = await exported(installation, "aging")
    assert cells(now[:1], "as_of outstanding age") == [("2026-06-10", "10.00", "31 to 60 days")]
    assert {x["note_id"] for x in now} == set(
        await driver.column("SELECT id FROM notes WHERE remaining > 0")
    )


async def test_tax_is_by_rate_in_both_currencies_and_without_imports(installation, driver):
    await done(
        driver,
        taxed("abroad", tax_currency="JPY", exchange_rate="161.37"),
        credit("abroad", total="-57.58"),
        credit("abroad"),
        taxed("old", customer="o"),
        imported("old"),
    )
    rows = await exported(installation, "tax")
    assert cells(rows, "jurisdiction rate base tax tax_currency tax_in_tax_currency notes") == [
        ("FR", "5.5", "-50.00", "-2.75", "JPY", "-444", "2"),
        ("FR", "20", "-100.00", "-20.00", "JPY", "-3227", "2"),
    ]


async def test_a_converted_tax_past_64_bits_is_exported(installation, driver):
    lines = [{"id": "a", "amount": "1000000.00", "taxes": [{"rate": "10"}]}]
    rate = {"tax_currency": "EUR", "exchange_rate": "1" + "0" * 14}
    await done(driver, invoice(lines=lines, **rate), credit("inv"))
    assert cells(await exported(installation, "tax"), "tax_in_tax_currency") == [
        (f"-1{'0' * 19}.00",)
    ]


@pytest.mark.skipif(not (SHARED / "invoices").is_dir(), reason="needs the public invoices")
async def test_fully_credited_public_invoices_export_their_tax_negated(installation, driver):
    expected = {}
    for known in csv.DictReader((SHARED / "invoices/expected.csv").read_text().splitlines()):
        total = Decimal(known["tax_inclusive_amount"])
        if total <= 0:
            continue
        (read,) = read_inputs([SHARED / "invoices" / known["file"]], SheetOptions())
        name = known["file"].removesuffix(".xml")
        # An entity for each, so that one invoice's error cannot hide behind another's.
        raw = read.raw.replace(b'"data":{', b'"data":{"entity":"%s",' % name.encode(), 1)
        third = credit(name, total=f"{-total / 3:.2f}")
        await done(driver, raw, third, credit(name))
        expected[name, known["currency"]] = -Decimal(known["tax_amount"])

    rows = await exported(installation, "tax")
    assert len(expected) == 25
    assert dict.fromkeys(expected, 0) | sums(rows, "tax", "entity", "currency") == expected
    journal = await exported(installation, "journal")
    assert set(sums(journal, "amount", "currency").values()) == {0}
    booked = sums([x for x in journal if x["account"] == "tax_payable"], "amount", "currency")
    assert booked == {name: -x for name, x in sums(rows, "tax", "currency").items() if x}


async def test_days_are_those_of_each_entity(installation, driver):
    zones = {"nz": ZoneInfo("Pacific/Auckland"), "us": ZoneInfo("America/Los_Angeles")}
    for moment in ("2026-05-31T11:59:59Z", "2026-05-31T12:00:00Z", "2026-06-01T06:59:59Z"):
        await driver.set_clock(moment)
        await done(driver, *(goodwill(entity=name) for name in ("nz", "us", "utc")))

    assert cells(await exported(installation, "notes", zones=zones, **MAY), "entity issued_at") == [
        ("nz", "2026-05-31T23:59:59+12:00"),
        ("us", "2026-05-31T04:59:59-07:00"),
        ("us", "2026-05-31T05:00:00-07:00"),
        ("us", "2026-05-31T23:59:59-07:00"),
        ("utc", "2026-05-31T11:59:59+00:00"),
        ("utc", "2026-05-31T12:00:00+00:00"),
    ]
    june = await exported(
        installation, "journal", zones=zones, entity="nz", first_day=date(2026, 6, 1)
    )
    assert cells(june, "entity date") == [("nz", "2026-06-01")] * 4


async def test_an_export_waits_for_a_batch_that_is_dated_but_not_committed(installation, driver):
    await driver.store(goodwill())
    async with driver.pool.acquire() as blocker, blocker.transaction():
        await blocker.execute("LOCK results IN SHARE MODE")
        issuing = asyncio.create_task(driver.issue())
        await eventually(lambda: driver.column("SELECT 1 FROM pg_locks WHERE NOT granted"))
        exporting = asyncio.create_task(exported(installation, "journal"))
        await asyncio.wait([exporting], timeout=0.5)
    await issuing
    assert len(await exporting) == 2


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        ("+49 30", "'+49 30"),
        ("-5", "'-5"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =1", "'  =1"),
        ("\tx", "'\tx"),
        ("\uff1d1", "'\uff1d1"),
        ("a;=1", "a;'=1"),
        ("a\n=1", "a\n'=1"),
        ("Pro - May; a=b", "Pro - May; a=b"),
    ],
)
def test_formulas_become_text(text, written):
    assert as_text(text) == written


async def test_the_command_keeps_text_text_and_amounts_numbers(driver, processes, tmp_path):
    line = {"description": '=HYPERLINK("x")', "amount": "-10.00"}
    note = goodwill(None, lines=[line], customer="-7", memo="Störung", comment="secret")
    await done(driver, note)

    ran = processes.run("export", "notes", "--bom", "-o", "notes.csv")
    assert (ran.returncode, ran.stdout) == (0, "")
    text = (tmp_path / "notes.csv").read_text("utf-8")
    assert text.startswith("\ufeffentity,")
    assert "secret" not in text
    assert cells(csv.DictReader(text.splitlines()), "customer_id description line_net memo") == [
        ("'-7", '\'=HYPERLINK("x")', "-10.00", "Störung")
    ]
    ran = processes.run(
        "export", "journal", "--from", "2020-01-01", account_names__sales_returns="4900"
    )
    assert cells(csv.DictReader(ran.stdout.splitlines()), "account amount") == [
        ("4900", "10.00"),
        ("customer_credit", "-10.00"),
    ]
    ran = processes.run("export", "tax", "--entity", "defualt", "-o", "notes.csv")
    assert (ran.returncode, (tmp_path / "notes.csv").read_text("utf-8")) == (2, text)
    assert "the entities are default" in ran.stderr


@pytest.mark.parametrize("name", ["books.csv", None], ids=["file", "standard output"])
async def test_a_lost_connection_leaves_nothing(
    installation, driver, tmp_path, monkeypatch, capfd, name
):
    await done(driver, goodwill())
    notes = EXPORTS["notes"]

    async def cut_short(connection, scope):
        async for row in notes.rows(connection, scope):
            yield row
        await connection.execute("SELECT pg_terminate_backend(pg_backend_pid())")

    monkeypatch.setitem(EXPORTS, "notes", type(notes)(notes.columns, cut_short))
    capfd.readouterr()
    with (
        pytest.raises((asyncpg.PostgresError, asyncpg.InterfaceError)),
        whole_or_nothing(name and tmp_path / name) as output,
    ):
        await write_export(installation.database_url, "notes", Scope(), output)
    assert (list(tmp_path.iterdir()), capfd.readouterr().out) == ([], "")


def test_a_full_disk_under_a_redirect_leaves_what_was_there(tmp_path, monkeypatch):
    write, room = os.write, [4]

    def write_until_full(descriptor, block):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, block[: room.pop()])

    path = tmp_path / "books.csv"
    path.write_text("old\n")
    with path.open("a") as redirect, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", redirect)
        patch.setattr(os, "write", write_until_full)
        with pytest.raises(OSError, match="No space"), whole_or_nothing(None) as output:
            output.write("a,b\n1,2\n")
    assert path.read_text() == "old\n"


def test_a_misspelt_account_is_refused():
    with pytest.raises(ValidationError, match="'recievable' is not one of"):
        Settings(account_names={"recievable": "1200"})


async def test_tax_has_the_stated_base(installation, driver):
    taxes = [{"rate": "0", "amount": "10.00"}, {"rate": "20", "base": "510.00"}]
    levied = invoice(lines=[{"id": "l1", "amount": "500.00", "taxes": taxes}])
    await done(driver, levied, credit("inv", total="-122.40"))
    rows = await exported(installation, "tax")
    assert cells(rows, "base tax") == [("-100.00", "-2.00"), ("-102.00", "-20.40")]


async def test_withholding_comes_after_the_first_columns_and_completes_the_parts(
    installation, driver
):
    await done(driver, taxed("inv", withholding="22.50"), credit("inv"))
    rows = await exported(installation, "notes")
    assert "note_id withholding" in " ".join(rows[0])
    assert cells(rows, "note_total applied_to_invoice withholding") == [
        ("-172.75", "150.25", "22.50"),
        ("", "", ""),
    ]
