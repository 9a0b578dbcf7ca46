import asyncio
import json
import random
from collections import Counter

import pytest

from creditnotes.adapters.postgres.queue import lanes, sent_rows
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.cli.runner import run as running
from creditnotes.workers.cli.runner.run import Run, command_line_sender
from tests.adapters.files.sheets import sheet, table
from tests.builders import goodwill, invoice, message, refund
from tests.harness import write_lines


async def send(driver, *sheets, batch="", drain=True):
    """What became of each row: "new", "repeat", or the code that holds it up."""
    run = Run(driver.services, can_wait=False, batch=batch)
    await run.send(sheets)
    if drain:
        await driver.drain()
    return states(await run.results())


def states(report):
    return [x["code"] or ("repeat" if x.get("repeat") else "new") for x in report["results"]]


async def credited(driver):
    query = "SELECT coalesce(invoice_id, customer_id), sum(total)::int / 100 FROM notes GROUP BY 1"
    return dict(await driver.pool.fetch(query))


@pytest.fixture
async def books(driver):
    await driver.send(*(invoice(name, customer=f"c{name}") for name in "abc"))
    return driver


async def test_a_file_that_was_saved_sorted_named_and_worded_anew_credits_no_one_twice(books):
    header = "invoice_id,customer_id,currency,entity,credit,reason,description"
    rows = ("a,,,,10,goodwill,Störung", "a,,,,10,goodwill,Seat 2", ",0042,USD,,5,goodwill,")
    assert await send(books, table(*rows, header=header)) == ["new"] * 3

    again = (
        "May outage\r\nTicket;Reason;Credit;Entity;Currency;Customer ID;Invoice ID;Memo;ID\r\n"
        "T1;waiver;5,00 $;default;usd;42;;;1\r\nT2;Goodwill;10,0;;;ca;a;Grüße;2\r\n"
        "T3;goodwill;$10;;;;a;;\r\n"
    )
    assert await send(books, sheet(again.encode("cp1252"), "final.csv")) == ["repeat"] * 3
    assert await credited(books) == {"a": 20, "0042": 5}


async def test_a_batch_is_a_new_run_once(books):
    rows = table("a,10,goodwill", "b,10,goodwill,,,1")
    assert await send(books, rows, rows) == ["new", "new", "repeat", "repeat"]
    assert await send(books, rows, rows, batch="june") == ["new", "new", "repeat", "repeat"]
    assert await credited(books) == {"a": 20, "b": 20}


@pytest.mark.parametrize("row_id", ["", "r1"])
async def test_a_refused_row_is_tried_until_it_is_credited(books, row_id):
    rows = table("a,10,goodwill", f"b,10,goodwill,,refund,{row_id}")
    assert await send(books, rows) == ["new", "exceeds_refundable"]
    assert await send(books, rows) == ["repeat", "exceeds_refundable"]
    paid = {"id": "p", "invoice_id": "b", "amount": "100", "status": "succeeded"}
    await books.send(message("payment.updated", provider="sandbox", **paid))
    assert await send(books, rows) == ["repeat", "new"]
    assert await send(books, rows) == ["repeat", "repeat"]
    assert await books.column("SELECT amount FROM sandbox_refunds") == [1000]


async def test_a_row_that_was_mended_is_not_credited_again_in_its_first_form(books):
    first = table("a,10,goodwill,,refund")
    assert await send(books, first) == ["exceeds_refundable"]
    assert await send(books, table("a,10,goodwill")) == ["new"]
    assert await send(books, first) == ["repeat"]


async def test_a_refused_row_sent_alone_is_not_taken_for_its_sibling(books):
    assert await send(books, table("a,60,goodwill,one", "a,60,goodwill,two")) == [
        "new",
        "exceeds_invoice_total",
    ]
    for name in ("credits.csv", "credits.csv", "retry.csv"):
        assert await send(books, table("a,60,goodwill,two", name=name)) == ["exceeds_invoice_total"]
    assert await send(books, table("a,60,goodwill,two", "a,60,goodwill,one, ")) == [
        "exceeds_invoice_total",
        "repeat",
    ]


async def test_a_waiting_row_is_left_to_wait_and_tried_again_once_it_has_lapsed(driver):
    rows = table("a,10,goodwill", "b,10,goodwill")
    for _ in range(2):
        assert await send(driver, rows) == ["not_yet_known"] * 2
    await driver.send(invoice("a"))
    await driver.set_clock("2999-01-01T00:00:00Z")
    await lanes.look_again(driver.pool)
    await driver.drain()
    await driver.send(invoice("b"))
    assert await credited(driver) == {"a": 10}
    assert await send(driver, rows) == ["repeat", "new"]
    assert await credited(driver) == {"a": 10, "b": 10}


async def test_a_changed_amount_is_not_a_second_credit_unless_the_sender_says_so(books):
    await send(books, table("a,10.40,goodwill", "b,10,goodwill"))
    assert await send(books, table("a,10,goodwill")) == ["amount_changed"]
    renamed = table("a,10,goodwill", "b,10,goodwill", "b,1,goodwill", name="v2.csv")
    assert await send(books, renamed) == ["amount_changed", "repeat", "new"]
    assert await send(books, table("a,10,goodwill,,,extra")) == ["new"]
    assert await send(books, table("b,7,goodwill", name="june.csv")) == ["new"]
    assert await credited(books) == {"a": 20, "b": 18}


async def test_a_later_outage_is_not_taken_for_the_earlier_one(books):
    await send(books, table("a,5,goodwill,May", "b,5,goodwill,May", name="may.csv"))
    june = table("b,5,goodwill,June", "c,5,goodwill,June", name="june.csv")
    assert states(await rehearse(books.services, [june], "", command_line_sender())) == [
        "idempotency_conflict",
        "new",
    ]
    assert await send(books, june) == ["idempotency_conflict", "new"]
    mended = table("b,5,goodwill,June,,june-b", "c,5,goodwill,June", name="june.csv")
    assert await send(books, mended, mended) == ["new", "repeat", "repeat", "repeat"]
    assert await credited(books) == {"a": 5, "b": 10, "c": 5}


async def test_a_renamed_and_partly_reworded_file_names_the_one_that_it_repeats(books):
    await send(books, table("a,5,goodwill,May", "b,5,goodwill,Mya", name="may.csv"))
    rows = table("c,5,goodwill,May", "b,5,goodwill,May", "a,5,goodwill,May", name="v2.csv")
    report = await rehearse(books.services, [rows], "", command_line_sender())
    assert states(report) == ["new", "repeat", "repeat"]
    assert (
        "2 row(s) were sent before in may.csv (line 3, line 4)." in report["sheets"][0]["remarks"]
    )


async def test_an_id_that_lost_its_zeros_is_refused_so_that_it_can_be_mended(driver):
    await driver.send(invoice("0077", customer="0042"), invoice("78", customer="43"))
    header = "invoice_id,customer_id,credit,reason"
    lost = table("77,,$5,other", ",42,USD 6,other", "78,,5,other", ",44,USD 6,other", header=header)
    assert await send(driver, lost) == ["not_found", "not_found", "new", "new"]
    mended = table("0077,,5,other", ",0042,USD 6,other", header=header)
    assert await send(driver, mended) == ["new", "new"]
    assert await send(driver, lost) == ["repeat"] * 4
    assert await credited(driver) == {"0077": 5, "0042": 6, "78": 5, "44": 6}


async def test_a_refused_amount_that_was_mended_elsewhere_is_not_credited_on_top(books):
    first = table("a,10,goodwill", "b,60,goodwill,,refund", "c,20,other,,refund", "c,5,other")
    assert await send(books, first) == ["new", "exceeds_refundable", "exceeds_refundable", "new"]
    assert await send(books, table("b,6,goodwill", name="mended.csv")) == ["new"]
    paid = {"amount": "90", "status": "succeeded", "provider": "sandbox"}
    await books.send(*(message("payment.updated", id=x, invoice_id=x, **paid) for x in "bc"))
    # Its other credit stood beside it from the start, so it is no change of this one.
    assert await send(books, table("c,20,other,,refund")) == ["new"]
    assert await send(books, first) == ["repeat", "amount_changed", "repeat", "repeat"]
    assert await credited(books) == {"a": 10, "b": 6, "c": 25}


async def test_ids_tell_credits_apart_unless_they_were_renumbered(books):
    await send(books, table("a,10,goodwill,,,1", "b,10,goodwill,,,2"))
    renumbered = table("c,10,goodwill,,,1", "a,10,goodwill,,,2", "b,10,goodwill,,,3")
    assert await send(books, renumbered) == ["idempotency_conflict", "repeat", "repeat"]
    assert await send(books, table("a,10,goodwill", "b,10,goodwill")) == ["repeat"] * 2
    assert await send(books, table("a,10,goodwill,,,01", "a,10,goodwill,,,9")) == ["repeat", "new"]
    assert await credited(books) == {"a": 20, "b": 10}


async def test_a_currency_sign_must_fit_the_invoice(driver):
    await driver.send(invoice("ca", currency="CAD"), invoice("eu", currency="EUR"))
    rows = table("ca,$5,goodwill", "eu,$5,goodwill", "ca,€6,goodwill")
    assert await send(driver, rows) == ["new", "currency_mismatch", "currency_mismatch"]


def shuffled(seed):
    rows = [f"{name},{n % 2 + 1},goodwill,{n}" for name in "abc" for n in range(6)]
    random.Random(seed).shuffle(rows)
    return table(*rows, name=f"copy-{seed}.csv")


async def test_people_who_send_at_once_credit_each_row_once(books, monkeypatch):
    monkeypatch.setattr(running, "ROWS_AT_ONCE", 2)
    sent = await asyncio.gather(*(send(books, shuffled(n), drain=False) for n in range(4)))
    await books.drain()
    assert Counter(x for rows in sent for x in rows) == {"queued": 72}
    assert await credited(books) == dict.fromkeys("abc", 9)
    assert await books.column("SELECT count(*) FROM bulk_rows") == [18]


async def test_a_crash_half_way_is_made_good_by_sending_again(books, monkeypatch):
    record, calls = sent_rows.record, []

    async def crash_at_the_third(*values):
        calls.append(values)
        if len(calls) == 3:
            raise ConnectionResetError
        await record(*values)

    monkeypatch.setattr(running, "ROWS_AT_ONCE", 4)
    monkeypatch.setattr(sent_rows, "record", crash_at_the_third)
    with pytest.raises(ConnectionResetError):
        await send(books, shuffled(1))
    assert Counter(await send(books, shuffled(2))) == {"repeat": 8, "new": 10}
    assert await credited(books) == dict.fromkeys("abc", 9)


async def test_no_series_of_versions_credits_more_than_the_fullest(books):
    chance, most = random.Random(6), Counter()
    for version in range(25):
        rows = [
            f"{chance.choice('abc')},5,goodwill,{n},{chance.choice(['', '', 'refund'])}"
            for n in chance.sample(range(9), chance.randint(1, 9))
        ]
        most |= Counter(row[0] for row in rows)
        await send(books, table(*rows, name=f"{version}.csv"), drain=chance.random() < 0.7)
        assert all(total <= 5 * most[name] for name, total in (await credited(books)).items())
    assert len(await credited(books)) == 3


@pytest.mark.parametrize("with_messages", [False, True])
async def test_a_dry_run_says_what_the_run_then_does(books, monkeypatch, with_messages):
    monkeypatch.setattr("creditnotes.workers.bulk.dry_run.ROWS_AT_ONCE", 2)
    await send(books, table("a,30,goodwill"))
    rows = table(
        *("a,30,goodwill", "a,60,goodwill", "b,60,goodwill,one", "c,0.001,goodwill"),
        *("b,60,goodwill,two", "a,11,goodwill", "d,10,goodwill,,refund", "c,x,goodwill"),
    )
    inputs = [rows, rows]
    if with_messages:
        known = goodwill()
        await books.send(known)
        messages = (known, invoice("d", paid="100.00"), refund("d", "95"), refund("d", "5"))
        inputs[1:1] = [Incoming(jsontext.dumps(x).encode()) for x in messages]
    stored = await books.column("SELECT count(*) FROM inbox")

    said = await rehearse(books.services, inputs, "", command_line_sender())

    assert await books.column("SELECT count(*) FROM inbox") == stored
    assert states(said)[:6] == [
        *("repeat", "new", "new", "invalid_message"),
        *("exceeds_invoice_total", "exceeds_invoice_total"),
    ]
    run = Run(books.services, can_wait=False)
    for item in inputs:
        await run.send([item])
        await books.drain()
    done = await run.results()
    assert (states(said), said["sheets"]) == (states(done), done["sheets"])
    (total,) = said["totals"]
    assert (total["credit"], total["refund"]) == (
        ("135.00", "15.00") if with_messages else ("120.00", "0.00")
    )


def test_the_commands(processes, tmp_path):
    write_lines(tmp_path / "invoices.jsonl", *(invoice(f"i{n}") for n in range(70)))
    rows = "".join(f"i{n};10,50;goodwill;x\n" for n in range(70))
    text = f"invoice_id;credit;reason;Ticket\n{rows}i0;90;goodwill\n"
    (tmp_path / "credits.csv").write_text(text)

    ran = processes.run("run", "invoices.jsonl", "-", stdin=text.replace(";90;", ";1.234;"))
    assert (ran.returncode, ran.stdout) == (2, "")
    assert "line 72, cell B72" in ran.stderr

    ran = processes.run("run", "--dry-run", "invoices.jsonl", "credits.csv")
    assert ran.returncode == 1
    assert "line 72 (i0): would be refused, exceeds_invoice_total" in ran.stdout
    assert "USD 70 735.00" in " ".join(ran.stdout.split())

    ran = processes.run("run", "invoices.jsonl", "credits.csv")
    assert "71 row(s): 70 credited, 1 refused" in ran.stdout
    assert "Ignored columns: 'Ticket'" in ran.stdout
    assert "70 -735.00 USD" in " ".join(ran.stdout.split())

    ran = processes.run("publish", "credits.csv")
    assert "70 already credited, 1 queued" in ran.stdout
    assert "no one is credited twice" in ran.stdout

    report = json.loads(processes.run("run", "--json", "--batch", "June", "credits.csv").stdout)
    assert (len(report["credit_notes"]), report["sheets"][0]["batch"]) == (140, "june")


async def test_a_long_run_is_summed_up_without_loading_its_books(driver):
    run = Run(driver.services, can_wait=False)
    messages = [x for n in range(70) for x in (invoice(f"i{n}", paid="100"), refund(f"i{n}", "2"))]
    messages += [refund("i0", "500") for _ in range(25)]
    await run.send(Incoming(jsontext.dumps(x).encode()) for x in messages)
    await driver.drain()

    summary = await run.summary()
    assert (summary.count("done"), summary.count("rejected"), len(summary.results)) == (140, 25, 20)
    books = await run.books(summary.customer_ids)
    assert (books["credit_notes"], books["invoices"]) == ([], [])
    (total,) = books["note_totals"]
    assert (total["notes"], total["total"], total["refunded"]) == (70, -14000, 14000)
