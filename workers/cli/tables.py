"""Reports for people. Users' text is shown as text: never as markup or terminal codes."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from creditnotes.adapters.postgres.queue.dead_letters import DeadLetter
from creditnotes.adapters.postgres.reads.summaries import NoteTotals
from creditnotes.domain.engine import shapes
from creditnotes.domain.values.money import show
from creditnotes.workers.bulk.summary import MOST_ROWS, BooksReport, Summary

from .common import say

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
    return Text(_printable(text), style=_STYLES.get(text, ""))


def _printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A column whose name starts with `>` holds numbers."""
    table = Table(
        title=Text(_printable(title), style="bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
    )
    for column in columns:
        justify = "right" if column.startswith(">") else "left"
        table.add_column(column.lstrip(">"), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*map(plain, row))
    if table.row_count:
        _console().print(table)


def print_records(title: str, records: Iterable[Mapping[str, object]], columns: str) -> None:
    """Each column is `field` or `field=Its_heading`, after a `>` if it holds numbers."""
    fields, headings = [], []
    for column in columns.split():
        field, _, own = column.lstrip(">").partition("=")
        fields.append(field)
        headings.append(">" * column.startswith(">") + (own.replace("_", " ") or heading(field)))
    print_table(title, headings, ([record[x] for x in fields] for record in records))


def heading(field: str) -> str:
    return field.replace("_", " ").capitalize()


def print_line(text: str) -> None:
    print_lines([text])


def print_lines(lines: Iterable[str]) -> None:
    output = _console().file
    output.writelines(f"{_printable(line)}\n" for line in lines)
    output.flush()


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


def print_summary(summary: Summary, notes: Sequence[shapes.NoteContent] = ()) -> None:
    print_results(summary.results, notes)
    if summary.has_more_problems:
        rows = ((*kind, f"{n:,}") for kind, n in summary.counts.most_common() if kind[0] != "done")
        title = "All that is not done (--json lists each)"
        print_table(title, ("Status", "Code", ">Messages"), rows)


def print_tally(summary: Summary) -> None:
    parts = ", ".join(f"{summary.count(x):,} {x}" for x in ("done", "waiting", "rejected"))
    print_line(f"{summary.counts.total():,} message(s): {parts}.")


def print_books(
    books: BooksReport, note_totals: Sequence[NoteTotals] = (), unlinked: int = 0
) -> None:
    _print_notes("Notes", books["credit_notes"])
    columns = ">notes >total >tax >refunded >remaining=Credit_left"
    columns += " >pending=Refunds_pending >failed=Refunds_failed"
    print_records("Issued notes of these customers", map(_totals_shown, note_totals), columns)
    print_table(
        "Invoices",
        ("Invoice", "Customer", "Status", ">Total", ">Credited", ">Due"),
        (
            (
                *(x["number"] or x["id"], x["customer_id"], x["status"]),
                *(_money(x, "total"), x["amount_credited"], x["amount_due"]),
            )
            for x in books["invoices"]
        ),
    )
    balances = [balance for balance in books["balances"] if Decimal(balance["amount"])]
    if len(balances) <= MOST_ROWS:
        rows = ((x["customer_id"], x["entity"], _money(x, "amount")) for x in balances)
        print_table("Credit balances", ("Customer", "Entity", ">Credit"), rows)
    if flagged := unlinked or sum(bool(x["unlinked_refunds"]) for x in books["invoices"]):
        print_line(f"{flagged:,} invoice(s) have refunds made at the provider that are on no note.")


def print_results(
    results: Sequence[shapes.Result], notes: Sequence[shapes.NoteContent] = ()
) -> None:
    names = {note["id"]: note["number"] or f"{note['id']} (draft)" for note in notes}
    print_table(
        "Messages",
        ("Message", "Type", "Status", "Note or cause"),
        ((x["id"], x["type"], x["status"], outcome_of(x, names)) for x in results),
    )


def outcome_of(result: shapes.Result, note_names: Mapping[str, str | None]) -> str:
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
    if approval := result.get("approval"):
        return approval_line(approval)
    ids = result["credit_note_ids"] or [result["credit_note_id"] or ""]
    notes = ", ".join(note_names.get(note_id) or note_id for note_id in ids if note_id)
    return "; ".join(filter(None, (notes, result["detail"])))


def approval_line(approval: shapes.Approval) -> str:
    state = "waits for approval" if approval["status"] == "pending" else approval["status"]
    return f"{state}: {approval['amount']} {approval['currency']}, as {approval['id']}"


def missing_line(message: str | None, check: shapes.EInvoiceCheck) -> str:
    return (
        f"{message}: its {check['kind']} would have no {check['profile']} e-invoice, as"
        f" {'; '.join(check['missing'])}."
    )


def print_previews(results: Sequence[shapes.Result]) -> None:
    print_results(results)
    _print_notes("Notes, as they would be", [x for r in results for x in r.get("credit_notes", ())])
    for result in results:
        print_lines(
            missing_line(result["id"], check)
            for check in result.get("e_invoices", ())
            if check["missing"]
        )
    print_line("Nothing was stored.")


def print_dead_letters(letters: Sequence[DeadLetter]) -> None:
    columns = ">position id=Message type customer_id=Customer >messages_held=Holds_up error"
    print_records("Dead letters", letters, columns)
    print_line(f"{len(letters)} dead letter(s).")


def refund_state(note: shapes.NoteContent) -> str | None:
    """A note's `refund_status` stays "failed" once an operator has settled what was owed."""
    status = note["refund_status"]
    # "provider" is left out, as a refund made there may cover only a part.
    is_settled = status == "failed" and all(
        refund["resolution"] not in (None, "provider")
        for refund in note["refunds"]
        if refund["status"] == "failed"
    )
    return "resolved" if is_settled else status


def _print_notes(title: str, notes: Sequence[shapes.NoteContent]) -> None:
    print_table(
        title,
        ("Number", "Invoice", "Reason", ">Tax", ">Total", "Outcome", "Status", "Refund"),
        (
            (
                *(x["number"], x["invoice_number"] or x["invoice_id"], x["reason"]),
                *(x["tax"], _money(x, "total")),
                *(x["outcome"]["kind"], x["status"], refund_state(x)),
            )
            for x in notes
        ),
    )


def _totals_shown(x: NoteTotals) -> dict[str, str]:
    amounts = {
        name: show(x[name], x["currency"]) for name in ("total", "tax", "refunded", "remaining")
    }
    return amounts | {name: f"{x[name]:,}" for name in ("notes", "pending", "failed")}


def _money(view: Mapping[str, object], name: str) -> str:
    return f"{view[name]} {view['currency']}"
