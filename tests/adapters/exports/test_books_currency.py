"""Amounts in the entity's currency, its own accounts, DATEV and the two reports."""

import csv
import io
import json
import re
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from importlib.resources import files
from itertools import product
from typing import get_args

import asyncpg
import pytest
from pydantic import ValidationError

from creditnotes.adapters.exports import CannotExport, datev, write_export
from creditnotes.adapters.exports.rollforward import MOVEMENTS
from creditnotes.adapters.exports.snapshot import settled_snapshot
from creditnotes.adapters.postgres.database import own_connection
from creditnotes.domain.books.journal import Account
from creditnotes.workers.issuing.expiry import send_expiries
from creditnotes.workers.operations.export_scope import scope_of
from creditnotes.workers.settings import Settings
from tests.adapters.exports.test_exports import cells, credit, done, exported, month, sums
from tests.builders import goodwill, invoice, message, refund
from tests.domain.model import NOW, Model
from tests.domain.stories import Story

__all__ = ["month"]
ACCOUNTS = get_args(Account)
MAY = (date(2026, 5, 1), date(2026, 5, 31))
ENTITIES = {"default": {"currency": "EUR", "timezone": "Europe/Berlin"}, "us": {}}
SKR03 = {
    "datev": {"consultant": 29098, "client": 55003, "chart": "03"},
    "accounts": {"receivable": 10000, "customer_credit": 1701, "refunds_payable": 1702},
    "rules": [
        {
            "account": "sales_returns",
            "tax_rate": 19,
            "reason": "goodwill",
            "name": 8700,
            "tax_key": 3,
        },
        {"account": "sales_returns", "tax_rate": 19, "name": 8720, "tax_key": "automatic"},
        {"account": "sales_returns", "tax_rate": 7, "name": 8705},
        {"account": "tax_payable", "tax_rate": 7, "name": 1771},
        {"account": "cash", "provider": "sandbox", "name": 1361},
    ],
}


def sale(name="inv", amount="100.00", **data):
    lines = [{"id": "l1", "amount": amount, "taxes": [{"rate": "19", "jurisdiction": "DE"}]}]
    return invoice(name, **{"entity": "default", "lines": lines} | data)


def two_rates(name="inv", **data):
    lines = [
        {"id": "plan", "amount": "100.00", "taxes": [{"rate": "19"}]},
        {"id": "book", "amount": "50.00", "taxes": [{"rate": "7"}]},
    ]
    return sale(name, **{"lines": lines, "currency": "EUR"} | data)


def rebill(name, **data):
    usage = [{"line_id": "l1", "quantity": "1"}]
    return message("usage.late", invoice_id=name, late_events="rebill", usage=usage, **data)


@pytest.fixture
async def german(driver_with):
    driver = await driver_with(entities=ENTITIES)
    await driver.set_clock("2026-05-10T12:00:00Z")
    return driver


def scope(span=(None, None), entity=None, **settings):
    return scope_of(Settings(**{"entities": ENTITIES} | settings), *span, entity)


async def rows_of(installation, name, within=None, **options):
    return await exported(installation, name, **vars(within or scope()) | options)


async def test_parts_add_up_to_the_converted_whole_and_each_entry_balances(installation, german):
    await done(german, sale(paid="119.00", exchange_rate="0.9137"))
    for day, total in ((10, "-39.67"), (11, "-39.67"), (12, "-39.66")):
        await german.set_clock(f"2026-05-{day}T12:00:00Z")
        await done(german, credit("inv", total=total, outcome="refund"))

    rows = await rows_of(installation, "journal")

    assert set(sums(rows, "books_amount", "entry_id").values()) == {0}
    # 100.00 and 19.00 at 0.9137. Each third by itself would give 30.46 and 5.78 or 5.79.
    assert sums(rows, "books_amount", "account") == {
        "sales_returns": Decimal("91.37"),
        "tax_payable": Decimal("17.36"),
        "refunds_payable": 0,
        "cash": Decimal("-108.73"),
    }
    [tax] = await rows_of(installation, "tax")
    assert cells([tax], "base books_currency books_base books_tax") == [
        ("-100.00", "EUR", "-91.37", "-17.36")
    ]
    last_day = await rows_of(installation, "journal", scope((date(2026, 5, 12), None)))
    assert last_day == [x for x in rows if x["date"] == "2026-05-12"]
    everything = await rows_of(installation, "journal", with_upstream=True)
    assert [x for x in everything if x["note_id"]] == rows
    assert sums(everything, "books_amount", "account")["tax_payable"] == 0


async def test_the_tax_that_a_document_states_is_the_tax_that_is_booked(installation, german):
    rate = {"currency": "USD", "tax_currency": "EUR", "exchange_rate": "0.8711"}
    await done(german, two_rates(**rate), credit("inv", total="-33.33"), credit("inv"))
    rows = await rows_of(installation, "tax")
    assert [x["books_tax"] for x in rows] == [x["tax_in_tax_currency"] for x in rows]
    booked = sums(await rows_of(installation, "journal"), "books_amount", "account")
    assert booked["tax_payable"] == -sum(Decimal(x["books_tax"]) for x in rows) == Decimal("19.60")


async def test_a_standalone_note_keeps_its_own_rate_as_it_is_spent(installation, german):
    yen = {"currency": "JPY", "entity": "default"}
    await done(
        german,
        goodwill("-1000", exchange_rate="0.006123", credit_note_id="gift", **yen),
        invoice("next", "333", exchange_rate="0.007", **yen),
        message("credit_note.void", credit_note_id="gift"),
    )
    rows = [x for x in await rows_of(installation, "journal") if x["account"] == "customer_credit"]
    assert [x["books_amount"] for x in rows] == ["-6.12", "2.04", "4.08"]


async def test_a_note_without_a_rate_is_issued_listed_and_given_one(installation, german):
    async def listed():
        groups = await german.services.status.needs_attention()
        return next(x["items"] for x in groups if x["kind"] == "missing_rate")

    def give(kind, name, rate):
        return message(f"{kind}.supplement", **{f"{kind}_id": name}, exchange_rate=rate)

    await done(
        german,
        sale(),
        credit("inv", credit_note_id="cn"),
        goodwill(entity="default", credit_note_id="gift", outcome="hold"),
        goodwill(entity="us"),
    )
    assert [x["credit_note_id"] for x in await listed()] == ["cn", "gift"]
    assert [x["ways"] for x in await listed()] == [[], []]
    assert {x["books_amount"] for x in await rows_of(installation, "journal")} == {""}
    assert {x["books_tax"] for x in await rows_of(installation, "tax")} == {""}
    assert {x["books_closing"] for x in await rows_of(installation, "rollforward")} == {""}

    await done(german, give("invoice", "inv", "0.9"), give("credit_note", "gift", "0.8"))

    assert await listed() == []
    rows = await rows_of(installation, "journal", scope(entity="default"))
    assert sums(rows, "books_amount", "account")["sales_returns"] == Decimal("98.00")
    refused = await german.send(
        give("invoice", "inv", "0.95"),
        give("credit_note", "cn", "0.9"),
        sale("abroad", entity="us", exchange_rate="0.9"),
        sale("home", currency="EUR", exchange_rate="0.9"),
    )
    causes = ("is already 0.9", "belongs to the note's invoice", "names none", "can only be 1")
    assert [x for x, cause in zip(refused, causes, strict=True) if cause not in x["detail"]] == []
    with pytest.raises(asyncpg.CheckViolationError, match="never changes"):
        await german.pool.execute("UPDATE invoices SET books_rate = '1.1'")


async def test_without_the_settings_the_exports_have_no_new_columns(installation, month):
    async def header(name):
        output = io.StringIO()
        await write_export(installation.database_url, name, scope(entities={}), output)
        return output.getvalue().partition("\r")[0]

    assert (await header("journal")).endswith(",refund_id,booked_at")
    assert (await header("rollforward")).endswith(",transferred,closing")
    assert (await header("tax")).endswith(",tax_in_tax_currency,notes")


async def test_a_ledger_with_no_accounts_changes_no_figure(installation, month):
    plain = await exported(installation, "journal", with_upstream=True)
    own = scope(entities={}, ledgers={"default": {}})
    mapped = await rows_of(installation, "journal", own, with_upstream=True)
    assert [{name: row[name] for name in plain[0]} for row in mapped] == plain


async def test_each_entity_has_its_own_accounts(installation, german):
    await done(
        german,
        two_rates(paid="172.50"),
        credit("inv", outcome="refund", reason="refund"),
        goodwill(entity="us"),
    )
    settings = {"ledgers": {"default": SKR03}, "account_names": {"sales_returns": "4900 Returns"}}
    rows = await rows_of(installation, "journal", scope(**settings))
    assert cells(rows, "account tax_key amount") == [
        ("8720", "automatic", "100.00"),
        ("8705", "", "50.00"),
        ("tax_payable", "", "19.00"),
        ("1771", "", "3.50"),
        ("1702", "", "-172.50"),
        ("1702", "", "172.50"),
        ("1361", "", "-172.50"),
        ("4900 Returns", "", "10.00"),
        ("customer_credit", "", "-10.00"),
    ]


@pytest.mark.parametrize(
    ("ledgers", "cause"),
    [
        ({"de": {}}, "no such entity"),
        ({"us": {"accounts": {"returns": 1}}}, "sales_returns"),
        ({"us": {"rules": [{"account": "cash", "name": 1, "tax_key": 3}]}}, "needs a tax_rate"),
        ({"us": {"rules": [{"account": "cash", "name": 1, "tax_rate": 7}]}}, "can differ by tax"),
    ],
)
def test_a_ledger_that_cannot_work_is_refused(ledgers, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings(entities=ENTITIES, ledgers=ledgers)


async def batches(installation, path, ledger=SKR03, span=MAY, entity="default", **settings):
    within = scope(span, entity, ledgers={entity: ledger}, **settings)
    async with (
        own_connection(installation.database_url) as connection,
        settled_snapshot(connection),
    ):
        made_at = datetime(2026, 6, 2, 7, 30, tzinfo=UTC)
        written = await datev.write_batches(connection, within, made_at, path)
    return [x.read_bytes().decode("cp1252") for x in (path, *written.further_files)]


def bookings(text):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=";"))[2:]


async def test_a_datev_batch(installation, german, tmp_path):
    buyer = 'Müller; "Söhne" 株'
    await done(
        german,
        two_rates(paid="172.50", customer=buyer),
        credit("inv", outcome="refund", reason="refund"),
    )
    await done(
        german,
        sale("usd", exchange_rate="0.9", number="RE 2026.17"),
        credit("usd", credit_note_id="cn", total="-59.50"),
        message("credit_note.void", credit_note_id="cn"),
    )

    [text] = await batches(installation, tmp_path / "EXTF_Mai.csv")

    header, columns, *lines, end = text.split("\r\n")
    assert header == (
        '"EXTF";700;21;"Buchungsstapel";13;20260602093000000;;"RE";"creditnotes";"";29098;55003;'
        '20260101;4;20260501;20260531;"Rechnungskorrekturen";"";1;0;0;"EUR";;"";;;"03";;;"";""'
    )
    assert (len(header.split(";")), len(columns.split(";")), end) == (31, 125, "")
    rows = bookings(text)
    assert {len(row) for row in rows} == {125}
    assert [(x[0], x[1], x[6], x[7], x[8], x[10]) for x in rows] == [
        ("119,00", "H", "1702", "8720", "", "CN-2026-000001"),
        ("50,00", "H", "1702", "8705", "", "CN-2026-000001"),
        ("3,50", "H", "1702", "1771", "", "CN-2026-000001"),
        ("172,50", "H", "1361", "1702", "", "CN-2026-000001"),
        ("53,55", "H", "10000", "8700", "3", "RE-2026-17"),
        ("53,55", "S", "10000", "8700", "3", "RE-2026-17"),
    ]
    # DATEV's own expressions for the first fourteen fields.
    start = r'\d{1,10},\d{2};"[SH]";"[A-Z]{3}";;;"";\d{1,9};\d{1,9};"\d{0,4}";1005;'
    assert all(re.match(start + r'"[\w$&%*+\-/]{0,36}";"";;"[^"]{0,60}";', x, re.A) for x in lines)
    assert (rows[0][23], rows[-1][25]) == ('Müller; "Söhne" ?', "59.50 USD, Kurs 0.9")


async def test_the_vat_id_is_on_a_reverse_charge_note_and_on_its_reversal(
    installation, german, tmp_path
):
    lines = [{"id": "l1", "amount": "100.00", "taxes": [{"rate": "0", "category": "AE"}]}]
    sold = sale(currency="EUR", lines=lines, paid="100.00")
    sold["data"]["customer"] = {"name": "Atelier Lumière SAS", "tax_id": "FR32123456789"}
    void = message("credit_note.void", credit_note_id="cn")
    await done(german, sold, credit("inv", credit_note_id="cn"), void)
    ledger = SKR03 | {"accounts": SKR03["accounts"] | {"sales_returns": 8336}}
    [text] = await batches(installation, tmp_path / "EXTF_Mai.csv", ledger)
    assert [(x[1], x[7], x[39]) for x in bookings(text)] == [
        ("H", "8336", "FR32123456789"),
        ("S", "8336", "FR32123456789"),
    ]


async def test_datev_stops_at_what_is_not_mapped_and_names_it(installation, german, tmp_path):
    await done(german, goodwill(currency="EUR", entity="default", outcome="out_of_band"))
    with pytest.raises(CannotExport) as refusal:
        await batches(installation, tmp_path / "EXTF_Mai.csv")
    assert "sales_returns is not mapped for tax_rate 0, reason goodwill" in str(refusal.value)
    assert "settled_elsewhere is not mapped" in str(refusal.value)
    with pytest.raises(CannotExport, match="one fiscal"):
        await batches(installation, tmp_path / "x.csv", span=(date(2025, 12, 1), MAY[1]))
    assert list(tmp_path.iterdir()) == []


async def test_what_one_batch_cannot_hold_goes_into_the_next(
    installation, german, tmp_path, monkeypatch
):
    monkeypatch.setattr(datev, "MAX_BOOKINGS", 4)
    await done(german, two_rates(), credit("inv", total="-10.00"), credit("inv"))
    texts = await batches(installation, tmp_path / "EXTF_Mai.csv")
    assert [len(bookings(text)) for text in texts] == [3, 3]
    assert sorted(x.name for x in tmp_path.iterdir()) == ["EXTF_Mai.csv", "EXTF_Mai_2.csv"]


async def test_the_tax_of_replacements_that_we_numbered_is_added_on_request(installation, german):
    await done(
        german,
        sale(exchange_rate="0.9"),
        rebill("inv"),
        sale("theirs", "10.00", exchange_rate="0.9"),
        rebill("theirs", new_invoice_number="RE-2026-18"),
    )
    columns = "base tax books_tax notes"
    assert cells(await rows_of(installation, "tax"), columns) == [
        ("-110.00", "-20.90", "-18.81", "2")
    ]
    assert cells(
        await rows_of(installation, "tax", with_replacements=True), f"{columns} replacements"
    ) == [("90.00", "17.10", "15.39", "2", "1")]


async def test_an_upgrade_finds_the_replacements_that_we_had_numbered(german):
    given = {"ours": None, "pruned": None, "theirs": "RE-2026-18", "escaped": "RE/2026/Ü19"}
    for name, number in given.items():
        sent = rebill(name, new_invoice_id=f"new-{name}", new_invoice_number=number)
        await done(german, sale(name), json.dumps(sent).replace("/", "\\/").encode())
    await german.pool.execute(
        """UPDATE inbox SET body = NULL WHERE position('new-pruned' IN body) > 0;
        UPDATE invoices SET numbered_here = false"""
    )
    scripts = files("creditnotes.adapters.postgres") / "migrations"
    backfill = (scripts / "0050_books_currency.sql").read_text().rpartition("\n\n")[2]

    await german.pool.execute(backfill + (scripts / "0075_given_invoice_numbers.sql").read_text())

    marked = await german.column("SELECT id FROM invoices WHERE numbered_here ORDER BY id")
    assert marked == ["new-ours", "new-pruned"]


async def test_the_rollforward_agrees_with_the_journal(installation, driver, month):
    await driver.set_clock("2026-06-03T12:00:00Z")
    await done(
        driver,
        invoice("june", paid="100.00", reference="stuck", customer="z"),
        refund("june", "8.00"),
        message("credit_note.pay_out", credit_note_id="bounced", amount="12.00"),
    )
    june = {"first_day": date(2026, 6, 1)}
    may = await exported(installation, "rollforward", last_day=MAY[1])
    rows = await exported(installation, "rollforward", **june)

    figures = "issued imported applied paid_out reversed transferred closing"
    assert cells([x for x in may if x["currency"] != "EUR"], figures) == [
        ("500", "0", "-200", "0", "-100", "0", "200"),
        ("0.00", "0.00", "0.00", "0.00", "0.00", "30.00", "30.00"),
        ("35.00", "0.00", "0.00", "-5.00", "5.00", "-30.00", "5.00"),
    ]
    assert [x["opening"] for x in rows] == [x["closing"] for x in may]
    balances = sums(await exported(installation, "journal"), "amount", "account", "currency")
    for row in rows:
        moved = Counter({name: Decimal(row[name]) for name in ("opening", *MOVEMENTS)})
        assert (
            moved.total() == Decimal(row["closing"]) == -balances[row["account"], row["currency"]]
        )


async def test_credit_that_lapses_is_rolled_forward_in_both_currencies(installation, german):
    gift = {"entity": "default", "exchange_rate": "0.9137", "expires_at": "2026-06-15T00:00:00Z"}
    await done(german, goodwill("-10.00", **gift), invoice("next", "3.33", entity="default"))
    await german.set_clock("2026-06-16T12:00:00Z")
    async with german.pool.acquire() as connection:
        await send_expiries(german.services.intake, connection)
    await german.drain()

    [may] = await rows_of(installation, "rollforward", scope(MAY))
    [june] = await rows_of(installation, "rollforward", scope((date(2026, 6, 1), None)))

    figures = ("opening", "issued", "applied", "expired", "closing")
    assert [
        [x[prefix + name] for name in figures] for prefix in ("", "books_") for x in (may, june)
    ] == [
        ["0.00", "10.00", "-3.33", "0.00", "6.67"],
        ["6.67", "0.00", "0.00", "-6.67", "0.00"],
        ["0.00", "9.14", "-3.04", "0.00", "6.10"],
        ["6.10", "0.00", "0.00", "-6.10", "0.00"],
    ]


async def test_a_replacement_that_we_numbered_needs_a_rate_too(german):
    whole = {"lines": [{"id": "l1", "amount": "120.00"}]}
    replaced = message("usage.late", invoice_id="inv", late_events="rebill", replacement=whole)
    await done(german, sale(tax_currency="EUR", exchange_rate="0.9"), replaced)
    groups = await german.services.status.needs_attention()
    assert [x["count"] for x in groups if x["kind"] == "missing_rate"] == [1]


async def test_random_stories_balance_in_both_currencies_and_the_exports_agree(
    installation, driver, tmp_path
):
    await driver.set_clock(NOW.isoformat())
    for n, currency in enumerate(("USD", "JPY", "KWD")):
        position = await driver.pool.fetchval("SELECT coalesce(max(position), 0) + 1 FROM inbox")
        story = Story(Model(driver.services.policy, first_position=position), f"c{n}", currency)
        told = list(story.tell(range(n * 100, n * 100 + 90)))
        for day, part in enumerate((told[: len(told) // 2], told[len(told) // 2 :])):
            await driver.set_clock((NOW + timedelta(days=2 * n + day)).isoformat())
            await driver.store(*part)
            await driver.issue()
    for table in ("invoices", "notes"):
        await driver.pool.execute(f"UPDATE {table} SET books_rate = '0.8137'")
    entities = {x: {"currency": "CHF"} for x in await driver.column("SELECT entity FROM journal")}
    within = scope(entities=entities)

    rows = await rows_of(installation, "journal", within)

    assert set(sums(rows, "books_amount", "entry_id").values()) == {0}
    assert sums(rows, "amount", "account", "currency") == sums(
        await exported(installation, "journal"), "amount", "account", "currency"
    )
    declared = sum(Decimal(x["books_tax"]) for x in await rows_of(installation, "tax", within))
    assert -declared == sums(rows, "books_amount", "account")["tax_payable"] != 0

    for first in (NOW.date() + timedelta(days=days) for days in (1, 3, 5)):
        rolled = await rows_of(installation, "rollforward", scope((first, None), entities=entities))
        earlier = [x for x in rows if x["date"] < str(first)]
        for prefix, row in product(("", "books_"), rolled):
            key = ("entity", "account", "currency")
            opening, closing = (
                -sums(x, f"{prefix}amount", *key).get(tuple(row[name] for name in key), 0)
                for x in (earlier, rows)
            )
            moved = sum(Decimal(row[prefix + name]) for name in MOVEMENTS)
            assert Decimal(row[f"{prefix}opening"]) == opening
            assert Decimal(row[f"{prefix}closing"]) == closing == opening + moved
    assert any(Decimal(x["books_opening"]) for x in rolled)

    ledger = {"datev": SKR03["datev"], "accounts": {x: n for n, x in enumerate(ACCOUNTS, 1000)}}
    year = (NOW.date().replace(month=1, day=1), NOW.date().replace(month=12, day=31))
    entity, path = min(entities), tmp_path / "EXTF.csv"
    [text] = await batches(installation, path, ledger, year, entity, entities=entities)
    booked = Counter()
    for amount, side, *_, account, contra in (x[:8] for x in bookings(text)):
        debit = Decimal(amount.replace(",", ".")) * (1 if side == "S" else -1)
        booked.update({ACCOUNTS[int(account) - 1000]: debit, ACCOUNTS[int(contra) - 1000]: -debit})
    own = [x for x in rows if x["entity"] == entity]
    assert booked == Counter(sums(own, "books_amount", "account"))
