"""Time and peak memory of closing a month, without its documents and with them.

python -m tests.bench.close [--notes 100000] [--no-documents]

The notes are those of `exports`. The books are in another currency than the notes, and are set up
for DATEV, and each note has an e-invoice, which is the most work.
"""

import argparse
import asyncio
import json
import sys
from collections import Counter
from decimal import Decimal

from tests.bench import rig as bench
from tests.bench.exports import column_sums, measure, write_inputs

SETTINGS = """
[entities.default]
currency = "CHF"

[entities.default.seller]
name = "Nordlicht Software GmbH"
tax_id = "DE123456789"
address = { line1 = "Hafenstrasse 12", postal_code = "20457", city = "Hamburg", country = "DE" }

[ledgers.default]
datev = { consultant = 29098, client = 55003 }

[ledgers.default.accounts]
sales_returns = 8700
tax_payable = 1776
customer_credit = 1701
refunds_payable = 1702
cash = 1200
"""
LIMIT_MB = 250


async def set_clock(rig, moment):
    await rig.database.execute(
        "CREATE OR REPLACE FUNCTION clock() RETURNS timestamptz LANGUAGE sql"
        f" AS $$ SELECT timestamptz '{moment}' $$"
    )


def give_rates_and_buyers(path):
    sales = [json.loads(line) for line in path.read_text().splitlines()]
    for n, sale in enumerate(sales):
        address = {
            "line1": f"Lindenweg {n}",
            "postal_code": "50667",
            "city": "Köln",
            "country": "DE",
        }
        buyer = {"name": f"Keller {n} GmbH", "address": address}
        sale["data"] |= {"exchange_rate": "0.9371", "customer": buyer}
    path.write_text("".join(json.dumps(sale) + "\n" for sale in sales))


async def main(count, with_documents):
    async with bench.open_rig() as rig:
        print(f"{count:,} notes; {await bench.hardware(rig)}", flush=True)
        (rig.folder / "creditnotes.toml").write_text(SETTINGS)
        write_inputs(rig.folder, count)
        give_rates_and_buyers(rig.folder / "invoices.jsonl")
        await set_clock(rig, "2026-11-15Z")
        measure(rig, "run", "invoices.jsonl")
        measure(rig, "run", "credits.csv")
        await set_clock(rig, "2026-12-02Z")
        measure(rig, "verify")
        peaks = [measure(rig, "close", "2026-11", "-o", "out", "--no-documents")]
        print("Once it is sealed:")
        measure(rig, "verify")
        pack = rig.folder / "out/default-2026-11"
        if with_documents:
            peaks.append(measure(rig, "close", "2026-11", "-o", "out"))
            kinds = Counter(path.suffix for path in pack.glob("documents/credit/*"))
            assert kinds == {".pdf": count, ".xml": count}, kinds
        assert column_sums(pack / "totals.csv", "total", "series") == {
            "credit": Decimal("-11.11") * count
        }
        assert column_sums(pack / "journal.csv", "books_amount", "books_currency") == {"CHF": 0}
        print(f"Largest close: {max(peaks):.0f} MB of {LIMIT_MB}; {await bench.hardware(rig)}")
        return max(peaks) < LIMIT_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=100_000)
    parser.add_argument("--documents", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    sys.exit(not asyncio.run(main(given.notes, given.documents)))
