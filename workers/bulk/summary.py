"""What became of a command's messages, in a size that does not grow with those that are done."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NotRequired

from typing_extensions import TypedDict

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.reads import approval_queue, reports, summaries
from creditnotes.adapters.postgres.reads.summaries import NoteAmounts
from creditnotes.domain.books.approvals import Request
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.shapes import Money
from creditnotes.domain.values.codes import ResultStatus
from creditnotes.domain.values.money import to_major
from creditnotes.domain.values.refusals import RefusalCode, WaitCode

from .csv_rows import SentSheet, slices

# Past this many rows, a table becomes a summary.
MOST_ROWS = 60
PROBLEMS_SHOWN = 20
_AT_ONCE = 2000


class Total(TypedDict):
    currency: str
    notes: int
    credit: Money
    tax: Money
    refund: Money


class Verdict(TypedDict):
    status: ResultStatus
    code: RefusalCode | WaitCode | None
    detail: str | None


class RowProblem(Verdict):
    origin: str
    invoice_id: str | None
    customer_id: str | None
    repeat: bool


class HeldRows(TypedDict):
    rows: int
    # What to approve. A dry run has none for rows that are not sent yet.
    ids: list[str]
    totals: list[shapes.FileTotal]


class SheetReport(TypedDict):
    file: str
    batch: str | None
    rows: int
    credited: int
    credited_before: int
    waiting: int
    rejected: int
    totals: list[Total]
    remarks: list[str]
    problems: list[RowProblem]
    pending_approval: NotRequired[HeldRows]


class BooksReport(TypedDict):
    invoices: list[shapes.Invoice]
    credit_notes: list[shapes.NoteWithComment]
    balances: list[shapes.Balance]


class BriefBooks(BooksReport):
    """A list that would be too long is left empty, and these stand for it."""

    note_totals: list[summaries.NoteTotals]
    unlinked: int


class Totals:
    def __init__(self) -> None:
        self._sums: dict[str, Counter[str]] = defaultdict(Counter)

    def add(self, notes: Iterable[NoteAmounts]) -> None:
        for x in notes:
            self._sums[x.currency].update(
                notes=x.notes, credit=x.credit, tax=x.tax, refund=x.refund
            )

    def views(self) -> list[Total]:
        return [
            {
                "currency": currency,
                "notes": sums["notes"],
                "credit": to_major(sums["credit"], currency),
                "tax": to_major(sums["tax"], currency),
                "refund": to_major(sums["refund"], currency),
            }
            for currency, sums in sorted(self._sums.items())
        ]


@dataclass
class Summary:
    # Every message and row, by status and code.
    counts: Counter[tuple[str, str | None]] = field(default_factory=Counter)
    customer_ids: list[str] = field(default_factory=list)
    # Of the messages that are no sheet's rows: all if they are few, else the first problems.
    results: list[shapes.Result] = field(default_factory=list)
    has_more_problems: bool = False
    sheets: list[SheetReport] = field(default_factory=list)

    def count(self, status: str) -> int:
        return sum(count for (found, _), count in self.counts.items() if found == status)


async def summarize(
    connection: Connection,
    sent: Sequence[int | shapes.Result],
    sheets: Sequence[SentSheet],
    statuses_shown: Sequence[str],
) -> Summary:
    summary, customer_ids = Summary(), set()
    rows = [range(x.offset, x.offset + len(x.plan.sheet.rows)) for x in sheets]
    lists_all = "done" in statuses_shown and len(sent) - sum(map(len, rows)) <= MOST_ROWS
    shown: list[int | shapes.Result] = []
    undone: set[int] = set()
    for places in slices(range(len(sent)), _AT_ONCE):
        found = await summaries.verdicts(connection, _positions(sent[n] for n in places))
        for place in places:
            verdict = found[entry] if isinstance(entry := sent[place], int) else entry
            status = verdict["status"]
            summary.counts[status, verdict["code"]] += 1
            customer_ids.add(found[entry]["customer_id"] if isinstance(entry, int) else None)
            if any(place in span for span in rows):
                undone.update([place] * (status != "done"))
            elif lists_all or (status != "done" and status in statuses_shown):
                if lists_all or len(shown) < PROBLEMS_SHOWN:
                    shown.append(entry)
                else:
                    summary.has_more_problems = True
    summary.customer_ids = sorted(filter(None, customer_ids))
    summary.results = await results_of(connection, shown)
    for sheet, span in zip(sheets, rows, strict=True):
        summary.sheets.append(await _report(connection, sheet, sent, undone.intersection(span)))
    return summary


async def results_of(
    connection: Connection, sent: Sequence[int | shapes.Result]
) -> list[shapes.Result]:
    found = await reports.results_at(connection, _positions(sent))
    return [found[x][1] if isinstance(x, int) else x for x in sent]


async def books_in_brief(connection: Connection, customer_ids: Sequence[str]) -> BriefBooks:
    """As much of these customers' books as a person would read."""
    few_notes = await summaries.has_few(connection, "notes", customer_ids, MOST_ROWS)
    few_invoices = await summaries.has_few(connection, "invoices", customer_ids, MOST_ROWS)
    return {
        "credit_notes": await reports.notes_of(connection, customer_ids) if few_notes else [],
        "note_totals": [] if few_notes else await summaries.note_totals(connection, customer_ids),
        "invoices": await reports.invoices_of(connection, customer_ids) if few_invoices else [],
        "balances": await reports.balances_of(connection, customer_ids, first_open=MOST_ROWS + 1),
        "unlinked": await summaries.count_unlinked(connection, customer_ids),
    }


def sheet_report(
    sent: SentSheet, totals: Totals, problems: Mapping[int, Verdict], held: Mapping[int, Request]
) -> SheetReport:
    """`problems` has the result of each row that is not done, and `held` those not approved."""
    plan, rows = sent.plan, sent.plan.sheet.rows
    statuses = Counter(result["status"] for result in problems.values())
    left = problems.keys() | held.keys()
    before = sum(sent.is_repeat(index) and index not in left for index in plan.answers)
    report: SheetReport = {
        "file": plan.sheet.name,
        "batch": plan.batch or None,
        "rows": len(rows),
        "credited": len(rows) - len(left) - before,
        "credited_before": before,
        "waiting": statuses["waiting"],
        "rejected": statuses["rejected"],
        "totals": totals.views(),
        "remarks": [*plan.sheet.remarks, *sent.remarks],
        "problems": [
            {
                "origin": rows[index].origin,
                "invoice_id": rows[index].invoice_id,
                "customer_id": rows[index].customer_id,
                "repeat": sent.is_repeat(index),
                **_verdict(result),
            }
            for index, result in sorted(problems.items())
        ],
    }
    if requests := list(held.values()):
        report["pending_approval"] = {
            "rows": len(requests),
            "ids": sorted({x.file_id for x in requests if x.file_id}),
            "totals": approval_queue.totals_of(requests),
        }
    return report


async def _report(
    connection: Connection, sheet: SentSheet, sent: Sequence[int | shapes.Result], undone: set[int]
) -> SheetReport:
    totals, problems = Totals(), {}
    held: dict[int, Request] = {}
    for indexes in slices(range(len(sheet.plan.sheet.rows)), _AT_ONCE):
        new = _positions(sent[sheet.offset + n] for n in indexes if not sheet.is_repeat(n))
        totals.add(await summaries.credited_by(connection, new))
        places = {x: n for n in indexes if isinstance(x := sent[sheet.offset + n], int)}
        found = await approval_queue.not_carried_out(connection, list(places))
        held |= {places[position]: request for position, request in found.items()}
        wanted = [n for n in indexes if sheet.offset + n in undone]
        results = await results_of(connection, [sent[sheet.offset + n] for n in wanted])
        for index, result in zip(wanted, results, strict=True):
            problems[index] = _verdict(result)
    return sheet_report(sheet, totals, problems, held)


def _verdict(result: Verdict) -> Verdict:
    return {"status": result["status"], "code": result["code"], "detail": result["detail"]}


def _positions(sent: Iterable[int | shapes.Result]) -> list[int]:
    return [entry for entry in sent if isinstance(entry, int)]
