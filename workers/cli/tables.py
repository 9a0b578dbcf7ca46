"""Reports for people. Users' text is shown as text: never as markup or terminal codes."""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ...domain.money import show, to_minor
from ...domain.views import View
from .common import say

# Past this many rows, a table becomes a summary.
_MOST_ROWS = 60
_PROBLEMS_SHOWN = 20
_LOGGED_PROGRESS_STEP = 5000
_STYLES = {
    **dict.fromkeys(("done", "succeeded"), "green"),
    **dict.fromkeys(("waiting", "pending"), "yellow"),
    **dict.fromkeys(("rejected", "failed"), "red"),
}


def _console() -> Console:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    return Console(highlight=False, width=None if sys.stdout.isatty() else 160)


def plain(value: object) -> Text:
    text = "" if value is None else str(value)
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return Text(shown, style=_STYLES.get(text, ""))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A column whose name starts with `>` holds numbers."""
    table = Table(
        title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, pad_edge=False
    )
    for column in columns:
        justify = "right" if column.startswith(">") else "left"
        table.add_column(column.lstrip(">"), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*map(plain, row))
    if table.row_count:
        _console().print(table)


def print_line(text: str) -> None:
    _console().print(plain(text), soft_wrap=True)


@contextmanager
def progress(*, shown: bool) -> Iterator[Callable[[int, int], None] | None]:
    if not shown:
        yield None
    elif sys.stderr.isatty():
        columns = ("Deciding messages", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=None)
            yield lambda sent, decided: bar.update(task, total=sent, completed=decided)
    else:
        last = -_LOGGED_PROGRESS_STEP

        def log_line(sent: int, decided: int) -> None:
            nonlocal last
            if decided - last >= _LOGGED_PROGRESS_STEP:
                last = decided
                say(
                    f"Decided {decided:,} of {sent:,} messages sent so far."
                    if decided > 1
                    else "Deciding messages..."
                )

        yield log_line


def print_report(report: dict[str, list[View]]) -> None:
    results, notes = report["results"], report["credit_notes"]
    if len(results) <= _MOST_ROWS:
        print_results(results, notes)
    else:
        _print_problems(results)
    print_books(report)
    print_line(_tally(results))


def print_books(report: dict[str, list[View]]) -> None:
    notes, invoices = report["credit_notes"], report["invoices"]
    if len(notes) <= _MOST_ROWS:
        _print_notes("Notes", notes)
    else:
        _print_note_totals(notes)
    if len(invoices) <= _MOST_ROWS:
        print_table(
            "Invoices",
            ("Invoice", "Customer", "Status", ">Total", ">Credited", ">Due"),
            (
                (
                    x["id"],
                    x["customer_id"],
                    x["status"],
                    _money(x, "total"),
                    x["amount_credited"],
                    x["amount_due"],
                )
                for x in invoices
            ),
        )
    balances = [balance for balance in report["balances"] if Decimal(balance["amount"])]
    if len(balances) <= _MOST_ROWS:
        rows = ((x["customer_id"], x["entity"], _money(x, "amount")) for x in balances)
        print_table("Credit balances", ("Customer", "Entity", ">Credit"), rows)
    if flagged := sum(bool(invoice["unlinked_refunds"]) for invoice in invoices):
        print_line(f"{flagged:,} invoice(s) have refunds made at the provider that are on no note.")


def print_results(results: Sequence[View], notes: Sequence[View] = ()) -> None:
    names = {note["id"]: note["number"] or f"{note['id']} (draft)" for note in notes}
    print_table(
        "Messages",
        ("Message", "Type", "Status", "Note or cause"),
        ((x["id"], x["type"], x["status"], outcome_of(x, names)) for x in results),
    )


def outcome_of(result: View, note_names: dict[str, str]) -> str:
    if result["status"] != "done":
        place = (
            ""
            if result["code"] == "invalid_message" or not result["origin"]
            else f" ({result['origin']})"
        )
        return f"{result['code']}: {result['detail']}{place}"
    if result.get("preview"):
        return "preview: " + (
            ", ".join(_money(x, "total") for x in result["credit_notes"]) or "no note"
        )
    ids = result["credit_note_ids"] or [result["credit_note_id"]]
    return ", ".join(note_names.get(note_id, note_id) for note_id in ids if note_id)


def print_published(results: Sequence[View], stored: int, repeats: int, *, waited: bool) -> None:
    if waited and len(results) <= _MOST_ROWS:
        print_results(results)
    else:
        _print_problems([result for result in results if waited or result["status"] == "rejected"])
    print_line(f"Stored {stored:,} new message(s); {repeats:,} had been sent before.")
    if waited:
        print_line(_tally(results))


def print_previews(results: Sequence[View]) -> None:
    print_results(results)
    _print_notes("Notes, as they would be", [x for r in results for x in r.get("credit_notes", ())])
    print_line("Nothing was stored.")


def print_dead_letters(letters: Sequence[View]) -> None:
    names = ("position", "id", "type", "customer_id", "messages_held", "error")
    columns = (">Position", "Message", "Type", "Customer", ">Holds up", "Error")
    print_table("Dead letters", columns, ([letter[name] for name in names] for letter in letters))
    print_line(f"{len(letters)} dead letter(s).")


def _print_problems(results: Sequence[View]) -> None:
    problems = [result for result in results if result["status"] != "done"]
    print_results(problems[:_PROBLEMS_SHOWN])
    if len(problems) > _PROBLEMS_SHOWN:
        counts = Counter((result["status"], result["code"]) for result in problems)
        rows = ((*kind, f"{count:,}") for kind, count in counts.most_common())
        print_table(
            "All that is not done (--json lists each)", ("Status", "Code", ">Messages"), rows
        )


def _print_notes(title: str, notes: Sequence[View]) -> None:
    print_table(
        title,
        ("Number", "Invoice", "Reason", ">Tax", ">Total", "Outcome", "Status", "Refund"),
        (
            (
                *(x["number"], x["invoice_id"], x["reason"], x["tax"], _money(x, "total")),
                *(x["outcome"]["kind"], x["status"], x["refund_status"]),
            )
            for x in notes
        ),
    )


def _print_note_totals(notes: Sequence[View]) -> None:
    by_currency: dict[str, list[View]] = defaultdict(list)
    for note in notes:
        if note["number"]:
            by_currency[note["currency"]].append(note)

    def total(amounts: Iterable[str], currency: str) -> str:
        return show(sum(to_minor(Decimal(amount), currency, "") for amount in amounts), currency)

    print_table(
        "Issued notes of these customers",
        (
            ">Notes",
            ">Total",
            ">Tax",
            ">Refunded",
            ">Credit left",
            ">Refunds pending",
            ">Refunds failed",
        ),
        (
            (
                f"{len(issued):,}",
                total((x["total"] for x in issued), currency),
                total((x["tax"] for x in issued), currency),
                total((x["outcome"]["amount_refunded"] for x in issued), currency),
                total((x["amount_remaining"] for x in issued), currency),
                *(
                    sum(x["refund_status"] == status for x in issued)
                    for status in ("pending", "failed")
                ),
            )
            for currency, issued in sorted(by_currency.items())
        ),
    )


def _money(view: View, name: str) -> str:
    return f"{view[name]} {view['currency']}"


def _tally(results: Sequence[View]) -> str:
    counts = Counter(result["status"] for result in results)
    parts = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "waiting", "rejected"))
    return f"{len(results):,} message(s): {parts}."
