"""How the rows of a bulk file read on a page: as they would fare, and as they have fared."""

from collections import Counter
from collections.abc import Sequence

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.reads import approval_queue, queries, reports, summaries
from creditnotes.domain.books.approvals import Request
from creditnotes.domain.engine.csv_credits import CreditRow
from creditnotes.domain.values.money import plain, to_major
from creditnotes.workers.bulk.dry_run import RehearsedRow
from creditnotes.workers.bulk.summary import Total, Totals

from ..filters import number
from ..view_models import Context, note_shown

# In the order in which they are listed, so that what is wrong comes first.
STATES = ("refused", "waiting", "queued", "held", "credited", "repeat")
PER_PAGE = 100
# The reader's advice names the command line's options.
_OPTIONS = {
    "give --decimal-mark point or --decimal-mark comma": "choose the decimal mark",
    "give --encoding": "set the encoding to",
    "--encoding sets": "you can set",
    "with --batch": "under a new batch name",
}


def in_the_forms_words(text: str) -> str:
    for option, words in _OPTIONS.items():
        text = text.replace(option, words)
    return text


def named(row: CreditRow, *, is_repeat: bool, detail: str | None) -> Context:
    return {
        "line": row.origin.rpartition(" ")[2],
        "invoice_id": row.invoice_id,
        "customer_id": row.customer_id,
        "asked": _asked(row),
        "is_repeat": is_repeat,
        "detail": detail and in_the_forms_words(detail.removeprefix(f"{row.origin}: ")),
    }


def foreseen(rehearsed: RehearsedRow) -> Context:
    result, request = rehearsed.result, rehearsed.request
    row = named(rehearsed.row, is_repeat=rehearsed.is_repeat, detail=result["detail"])
    row["state"] = _state(row, result["status"], result["code"], request)
    if request:
        row |= _money(request.figures.amount, request.currency)
    elif notes := rehearsed.notes:
        row |= _money(sum(note.credit for note in notes), notes[0].currency)
    return row


def listed(rows: Sequence[Context], skip: int) -> Context:
    in_order = sorted(rows, key=lambda row: STATES.index(row["state"]))
    counts = Counter(row["state"] for row in in_order)
    page = in_order[skip : skip + PER_PAGE]
    return {"rows": page, "counts": counts, "skip": skip, "more": len(rows) - skip - len(page)}


async def as_they_stand(
    connection: Connection, sent: list[Context], skip: int
) -> tuple[Context, list[Total]]:
    """A page of the rows, and what all of them have credited."""
    positions = [row["position"] for row in sent if row["position"]]
    verdicts = await summaries.verdicts(connection, positions)
    held = await approval_queue.not_carried_out(connection, positions)
    for row in sent:
        verdict = verdicts.get(row["position"], {"status": "rejected", "code": None})
        row["state"] = _state(row, verdict["status"], verdict["code"], held.get(row["position"]))
    shown, totals = listed(sent, skip), Totals()
    credited = [row["position"] for row in sent if row["state"] == "credited"]
    totals.add(await summaries.credited_by(connection, credited))

    stored = {row["position"]: row for row in shown["rows"] if row["position"]}
    results = {at: x for at, (_, x) in (await reports.results_at(connection, list(stored))).items()}
    note_ids = [result["credit_note_id"] or "" for result in results.values()]
    notes = {x.id: note_shown(x) for x in await queries.load_notes(connection, note_ids)}
    for position, result in results.items():
        row, request = stored[position], held.get(position)
        if row["state"] in ("refused", "waiting"):
            row["detail"] = f"it was {request.status}" if request else result["detail"]
        elif note := notes.get(result["credit_note_id"] or ""):
            row |= {"note": note, "amount": note["total"].lstrip("-"), "currency": note["currency"]}
    return shown, totals.views()


def _state(row: Context, status: str, code: str | None, request: Request | None) -> str:
    if status == "rejected":
        return "refused"
    if status == "waiting":
        return "queued" if code == "queued" else "waiting"
    # A rehearsed row that waits only because its file does has a request that is not needed.
    if request:
        return "held" if request.status in ("pending", "not_needed") else "refused"
    return "repeat" if row["is_repeat"] else "credited"


def _asked(row: CreditRow) -> str:
    """In the row's own terms, as its invoice may be unknown."""
    if row.is_percent:
        return f"{plain(row.credit)}%"
    return number(plain(row.credit)) + (f" {row.currencies[0]}" if len(row.currencies) == 1 else "")


def _money(amount: int, currency: str) -> Context:
    return {"amount": to_major(amount, currency), "currency": currency}
