"""Time and peak memory of each export, and of the commands that credit from a large CSV.

python -m tests.bench.exports [--notes 100000]

The notes are issued by the product, on three-line taxed invoices; one in a hundred is refunded.
"""

import argparse
import asyncio
import csv
import json
import subprocess
import sys
import time
from collections import Counter
from decimal import Decimal

from tests.bench import rig as bench
from tests.harness import COMMAND

LIMIT_MB = 150
_SECONDS_ALLOWED = 3600
# A child's peak starts at its parent's size, so a small process stands between.
_MEASURED = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def measure(rig, *arguments):
    """Prints the command's seconds, and returns its peak resident megabytes."""
    started = time.perf_counter()
    ran = subprocess.run(
        [sys.executable, "-c", _MEASURED, *COMMAND, *arguments],
        env=rig.processes.environment(),
        cwd=rig.folder,
        capture_output=True,
        text=True,
        timeout=_SECONDS_ALLOWED,
    )
    assert ran.returncode == 0, ran.stderr
    megabytes, seconds = int(ran.stdout) / 10**6, time.perf_counter() - started
    print(f"{' '.join(arguments):40} {seconds:7.1f} s {megabytes:6.0f} MB", flush=True)
    return megabytes


def write_inputs(folder, count):
    refunded = count // 100
    invoices = bench.invoices(refunded, count, paid=True) + bench.invoices(count - refunded, count)
    (folder / "invoices.jsonl").write_text("".join(json.dumps(x) + "\n" for x in invoices))
    rows = (
        f"{x['data']['id']},11.11,service_outage,{'refund' if n < refunded else 'hold'}\n"
        for n, x in enumerate(invoices)
    )
    (folder / "credits.csv").write_text("invoice_id,credit,reason,outcome\n" + "".join(rows))


def column_sums(path, column, by):
    sums = Counter()
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            sums[row[by]] += Decimal(row[column] or 0)
    return dict(sums)


async def main(count):
    async with bench.open_rig() as rig:
        print(f"{count:,} notes; {await bench.hardware(rig)}", flush=True)
        write_inputs(rig.folder, count)
        measure(rig, "run", "invoices.jsonl")
        measure(rig, "run", "--dry-run", "credits.csv")
        measure(rig, "run", "credits.csv")
        print("The same file again:")
        measure(rig, "run", "credits.csv")
        assert await rig.count("notes") == count
        names = ("notes", "refunds", "tax", "journal", "aging")
        peak = max(measure(rig, "export", name, "-o", f"{name}.csv") for name in names)
        credited = column_sums(rig.folder / "notes.csv", "note_total", "currency")
        assert credited == {"EUR": Decimal("-11.11") * count}, credited
        assert column_sums(rig.folder / "journal.csv", "amount", "currency") == {"EUR": 0}
        print(f"Largest export: {peak:.0f} MB of {LIMIT_MB}; {await bench.hardware(rig)}")
        return peak < LIMIT_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=100_000)
    sys.exit(not asyncio.run(main(parser.parse_args().notes)))
