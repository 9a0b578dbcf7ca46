"""How long each console page takes over HTTP, on books with many notes."""

import argparse
import asyncio
import os
import statistics
import sys
import time

import httpx
import lxml.html

from creditnotes.adapters.postgres.search import indexing
from tests.bench.rig import WORKERS, chunks, credit, hardware, invoices, open_rig
from tests.builders import message
from tests.harness import eventually
from tests.workers.web.api.serving import TOKEN, listening_url

LIMIT_MS = 300
_ALL_WAIT = "SELECT count(*) = $1 FROM pending WHERE state = 'waiting'"
# This many notes are issued, and the rest are copies of them.
ISSUED = 1000
_NAMES = ("Harbour", "Müller", "Atelier", "Fern", "Kestrel", "O\u2019Brien", "Okafor")
_SEARCHES = {
    "common word": "ltd",
    "common name": "muller",
    "two words": "o'brien  gmbh",
    "common, apart": "ltd gmbh",
    "rare word": "kerlinbaba",
    "beginning": "kest",
    "middle": "ulle",
    "email": "accounts@kerlinbaba.example",
    "one letter": "l",
    "two letters": "qx",
    "single letters": "a e o q",
    "end of a number": "12345",
    "part of a number": "0012",
    "one digit": "0",
    "series": "CN-20",
    "no such number": "INV-0000000000",
    "no match": "nobody",
}
_SYLLABLES = "'{ba,ker,lin,son,mar,ti,no,va,berg,el,ro,sch,an,der,wi,ko,ha,ya,mo,to,ri}'::text[]"
_SURNAME = " || ".join(f"({_SYLLABLES})[1 + buyer / {21**n} % 21]" for n in range(4))
_FORM = "('{Ltd,GmbH,Ltd,& Sons,Inc.}'::text[])[1 + buyer % 5]"
_BUYER = f"""json_build_object('customer', json_build_object(
    'name', concat_ws(' ', (ARRAY{list(_NAMES)})[1 + buyer / 3 % 7], initcap({_SURNAME}), {_FORM}),
    'email', 'accounts@' || {_SURNAME} || '.example', 'address', details #> '{{customer,address}}'))
"""
_OF_BUYER = {
    "customer_id": "CASE customer_id WHEN 'large' THEN 'large' ELSE 'cus_' || buyer END",
    "details": f"CASE customer_id WHEN 'large' THEN details ELSE {_BUYER} END",
}
_INVOICE_NUMBER = "'INV-' || to_char(serial, 'FM0000000')"


def _renamed(*columns):
    return {x: f"left({x}, 3) || left(md5(copy || ' ' || {x}), 24)" for x in columns}


def _earlier(*columns):
    return {x: f"{x} - age" for x in columns}


# By table: the column that names its invoice, and how a copy differs.
_COPIES = {
    "invoices": (
        "id",
        _renamed("id") | _earlier("issued_at") | _OF_BUYER | {"number": _INVOICE_NUMBER},
    ),
    "payments": ("invoice_id", _renamed("id", "invoice_id", "reference") | _earlier("paid_at")),
    "notes": (
        "invoice_id",
        _renamed("id", "invoice_id")
        | _earlier("created_at", "issued_at")
        | _OF_BUYER
        | {"invoice_number": _INVOICE_NUMBER}
        | {"number": "to_char(issued_at - age, '\"CN-\"YYYY-') || to_char(serial, 'FM0000000')"},
    ),
    "refunds": (
        "(SELECT invoice_id FROM notes WHERE id = note_id)",
        _renamed("id", "note_id", "payment_id", "provider_key", "provider_refund_id")
        | _earlier("created_at", "updated_at"),
    ),
}
_COLUMNS = """
SELECT attname FROM pg_attribute
WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
"""
_PLAIN_INDEXES = """
SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid) FROM pg_index
WHERE indrelid = $1::text::regclass AND NOT indisunique
"""


def sales(count):
    """An invoice and a note for each. A tenth belong to one customer, and one in 200 is stuck."""
    for n, bill in enumerate(invoices(count, count // 5, paid=True)):
        data = bill["data"]
        data["number"] = f"INV-{n:07}"
        data["customer_id"] = "large" if n % 10 == 0 else data["customer_id"]
        number = 0 if n % 10 == 0 else n % (count // 5)
        address = {"line1": "12 Long Street", "city": "Leipzig", "country": "DE"}
        data["customer"] = {"name": f"{_NAMES[number % 7]} {number} Ltd", "address": address}
        if n % 200 == 1:
            data["payments"][0]["reference"] = f"decline-{n}"
        yield bill
        if n % 10 == 1:
            yield message("refund.requested", f"refund-{n}", invoice_id=data["id"], amount="20.00")
        else:
            asked = credit(bill)
            # Held, so that it stays outstanding.
            asked["data"]["outcome"] = "hold"
            yield asked
        if n % 200 == 2:
            yield credit(bill, "-999.00")


def submit(client, page, button, **fields):
    tree = lxml.html.fromstring(page.text)
    form = tree.xpath("//form[.//button[normalize-space()=$label]]", label=button)[0]
    given = dict(form.form_values()) | fields
    return client.post(page.url.join(form.action), data=given).raise_for_status()


def addresses(client, note):
    submit(client, client.get("sign-in"), "Sign in", token=TOKEN)
    form = client.get(f"credit?invoice={note['invoice_id']}")
    asked = {"what": "amount", "total": "1.00", "reason": "goodwill"}
    outcome = submit(client, submit(client, form, "Preview", **asked), "Confirm")
    review = submit(client, form, "Preview", **asked)
    return {
        "overview": "",
        "overview, 90 days": "?range=90d",
        "needs attention": "attention",
        "failed refunds": "attention?kind=failed_refund",
        "notes": "notes",
        "drafts": "notes?status=draft",
        "note": f"note?id={note['id']}",
        "invoice": f"invoice?id={note['invoice_id']}",
        "largest customer": "customer?id=large",
        "ordinary customer": f"customer?id={note['customer_id']}",
        "largest customer's notes": "notes?customer=large",
        "search: note number": f"search?q={note['number']}",
        "search: invoice number": f"search?q={note['invoice_number']}",
        "search: provider's refund": f"search?q={note['provider_refund_id']}",
        **{f"search: {name}": f"search?q={text}" for name, text in _SEARCHES.items()},
        "approvals": "approvals",
        "exports": "exports",
        "bulk file": "bulk",
        "bank transfers": "transfers",
        "credit form": str(form.url),
        "reissue form": f"reissue?invoice={note['invoice_id']}",
        "largest customer's form": "standalone?customer=large",
        "review": str(review.url),
        "outcome": str(outcome.url),
        "activity": "activity",
        "message": f"message?position={note['position']}",
    }


def timings(url, note, rounds):
    options = {"follow_redirects": True, "timeout": 60, "trust_env": False}
    with httpx.Client(base_url=f"{url}/console/", **options) as client:
        for name, address in addresses(client, note).items():
            taken = []
            for _ in range(rounds):
                started = time.perf_counter()
                page = client.get(address).raise_for_status()
                taken.append((time.perf_counter() - started) * 1000)
                assert "Sign out" in page.text, name
                assert "may be missing" not in page.text, name
            yield name, taken


async def copy_sales(database, count):
    """Up to `count` notes in two years, five to a customer. No message or event is copied."""
    copies = count // ISSUED - 1
    await database.execute(
        """
        CREATE TEMPORARY TABLE sold AS SELECT id AS sale, right(number, 7)::int AS n FROM invoices;
        SET session_replication_role = replica; SET maintenance_work_mem = '256MB'
        """
    )
    for table, (invoice, changed) in _COPIES.items():
        columns = [name for (name,) in await database.fetch(_COLUMNS, table)]
        # Building an index afterwards is several times quicker than keeping it up.
        indexes = await database.fetch(_PLAIN_INDEXES, table)
        await database.execute("".join(f"DROP INDEX {name};" for name, _ in indexes))
        await database.execute(
            f"""
            WITH issued AS MATERIALIZED (SELECT * FROM {table} JOIN sold ON sale = {invoice})
            INSERT INTO {table} ({", ".join(columns)})
            SELECT {", ".join(changed.get(name, name) for name in columns)}
            FROM generate_series(1, {copies}) AS copy, LATERAL (
                SELECT *, copy * {ISSUED} + n AS serial,
                    (copy * {ISSUED} + n) % {count // 5} AS buyer,
                    interval '730 days' * ({copies} + 1 - copy) / {copies} AS age
                FROM issued OFFSET 0
            ) AS copied
            """
        )
        await database.execute(";".join(definition for _, definition in indexes))
    await database.execute("RESET session_replication_role")


async def index_again(database):
    """As workers do after an upgrade, but without their rests."""
    await database.execute(
        """
        TRUNCATE search_queue, search_numbers, search_customers;
        INSERT INTO search_backfill (source) VALUES ('notes'), ('invoices')
        """
    )
    while await indexing.is_behind(database):
        async with database.transaction():
            await indexing.index_next(database)


async def issue_sales(rig, count):
    await rig.processes.workers(WORKERS)
    for chunk in chunks(sales(count), 20_000):
        await rig.send(chunk)
    # These go last, as the rig never settles while a message waits.
    early = range(count // 200)
    rig.stage(message("refund.requested", f"early-{n}", invoice_id=f"late-{n}") for n in early)
    rig.release()
    await eventually(lambda: rig.database.fetchval(_ALL_WAIT, len(early)))
    rig.stop_workers()
    assert await rig.count("notes") == count, "not every sale made a note"


async def fill(rig, count):
    await issue_sales(rig, ISSUED)
    await copy_sales(rig.database, count)
    await index_again(rig.database)
    # As autovacuum would have, over the months that these books stand for.
    await rig.database.execute("VACUUM ANALYZE")


async def measure(rig, rounds):
    note = await rig.database.fetchrow(
        """
        SELECT notes.*, provider_refund_id FROM refunds JOIN notes ON notes.id = note_id
        WHERE status = 'succeeded' ORDER BY refunds.created_at DESC LIMIT 1
        """
    )
    url = listening_url(rig.processes.start("serve", "--port", "0", dev_token=TOKEN))
    print(await hardware(rig))
    print(f"{await rig.count('notes'):,} notes, {await rig.count('invoices'):,} invoices")
    print(f"{f'ms, {rounds} requests each':28} {'median':>7} {'slowest':>8}")
    slowest = 0
    for name, taken in timings(url, note, rounds):
        print(f"{name:28} {statistics.median(taken):7.0f} {max(taken):8.0f}", flush=True)
        slowest = max(slowest, *taken)
    print(f"slowest {slowest:.0f} ms, limit {LIMIT_MS} ms; load {os.getloadavg()[0]:.1f}")
    return slowest <= LIMIT_MS


async def main(count, rounds):
    async with open_rig() as rig:
        await fill(rig, count)
        return await measure(rig, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=100_000, help=f"a multiple of {ISSUED}")
    parser.add_argument("--rounds", type=int, default=10)
    options = parser.parse_args()
    sys.exit(0 if asyncio.run(main(options.notes, options.rounds)) else 1)
