"""The options for CSV credits, and their report for people."""

from enum import StrEnum
from typing import Annotated

import typer

from creditnotes.adapters.files import SheetOptions
from creditnotes.domain.engine import shapes
from creditnotes.workers.bulk.csv_rows import batch_named, encoding_named
from creditnotes.workers.bulk.dry_run import DryRunReport
from creditnotes.workers.bulk.summary import RowProblem, SheetReport

from ..settings import CannotRun
from .tables import missing_line, print_line, print_lines, print_table


class Mark(StrEnum):
    point = "point"
    comma = "comma"


DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show totals and every refusal, and store nothing.")
]
Batch = Annotated[
    str | None,
    typer.Option(
        "--batch", metavar="NAME", help="Credit CSV rows that were sent under no or another name."
    ),
]
DecimalMark = Annotated[
    Mark | None,
    typer.Option("--decimal-mark", help="For CSV amounts such as 1,234.", case_sensitive=False),
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="For CSV that is not Unicode.")
]


def sheet_options(encoding: str | None, mark: Mark | None) -> SheetOptions:
    try:
        encoding = None if encoding is None else encoding_named(encoding)
    except ValueError as fault:
        raise CannotRun(f"--encoding: {fault}") from None
    return SheetOptions(encoding, None if mark is None else "." if mark == Mark.point else ",")


def batch_name(given: str | None) -> str:
    try:
        return "" if given is None else batch_named(given)
    except ValueError as fault:
        raise CannotRun(f"--batch: {fault}") from None


def print_sheet(report: SheetReport, *, dry_run: bool = False) -> None:
    problems = [x for x in report["problems"] if x["code"] != "queued"]
    queued = len(report["problems"]) - len(problems)
    would = "would be " if dry_run else ""
    print_lines(_problem(x, would) for x in problems)
    print_totals(f"{'Would be credited' if dry_run else 'Credited'} from {report['file']}", report)
    if held := report.get("pending_approval"):
        totals = ", ".join(f"{x['amount']} {x['currency']}" for x in held["totals"])
        print_line(
            f"{totals} {'would wait' if dry_run else 'waits'} for another person's approval."
        )
        print_lines(f"They can run: creditnotes approvals approve {name}" for name in held["ids"])
    print_lines(report["remarks"])
    counts = {
        f"{would}credited": report["credited"],
        "already credited": report["credited_before"],
        f"{would}waiting for approval": held["rows"] if held else 0,
        "queued": queued,
        "waiting": report["waiting"] - queued,
        f"{would}refused": report["rejected"],
    }
    parts = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    batch = f" in batch {report['batch']}" if report["batch"] else ""
    print_line(f"{report['file']}{batch}: {report['rows']:,} row(s){': ' if parts else ''}{parts}.")
    if repeats := report["credited_before"] + sum(x["repeat"] for x in report["problems"]):
        print_line(
            f"{repeats:,} row(s) had been sent before, and no one is credited twice. If they are"
            " owed a further credit, send those rows alone, with --batch and a new name."
        )


def print_totals(title: str, report: SheetReport | DryRunReport) -> None:
    print_table(
        title,
        ("Currency", ">Notes", ">Credit", ">Of which tax", ">Of which refunds"),
        (
            (x["currency"], f"{x['notes']:,}", x["credit"], x["tax"], x["refund"])
            for x in report["totals"]
        ),
    )


def print_dry_run(report: DryRunReport) -> None:
    results, sheets = report["results"], report["sheets"]
    undone = (x for x in results if x["status"] != "done")
    print_lines(_problem(x, "would be ") for x in undone if "repeat" not in x)
    for sheet in sheets:
        print_sheet(sheet, dry_run=True)
    if [sheet["rows"] for sheet in sheets] != [len(results)]:
        print_totals("Would be credited in all", report)
    print_lines(missing_line(x["origin"], x) for x in report["missing_e_invoices"])
    print_line("This was a dry run. Nothing was stored.")


def _problem(result: RowProblem | shapes.Result, would: str) -> str:
    subject = result.get("invoice_id") or result.get("customer_id") or result.get("id")
    state = "waiting" if result["status"] == "waiting" else f"{would}refused"
    detail = str(result["detail"]).removeprefix(f"{result['origin']}: ")
    place = f"{result['origin']} ({subject})" if subject else result["origin"]
    return f"{place}: {state}, {result['code']}: {detail}"
