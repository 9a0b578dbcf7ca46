"""The numbers and names that a page shows in place of ids."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.access.console_actions import Action
from creditnotes.adapters.postgres.database import Connection, snapshot
from creditnotes.adapters.postgres.reads import queries
from creditnotes.adapters.postgres.reads.names import names_of

from .rendering import render
from .sessions import services_of
from .wording import MENTION, MENTIONED

_KIND_OF_FIELD = {
    "customer_id": "customer",
    "payment_id": "payment",
    **dict.fromkeys(("credit_note_id", "reverses"), "note"),
    **dict.fromkeys(("invoice_id", "replaces", "replaced_by"), "invoice"),
    **dict.fromkeys(("caller", "requested_by", "decided_by"), "caller"),
}
# The service's own sentences, which mention ids.
_SENTENCES = ("detail", "cause", "by", "title", "cannot_issue", "obstacle")


async def render_with_names(
    request: Request, template: str, status: int = 200, /, **values: object
) -> Response:
    wanted: dict[str, set[str]] = defaultdict(set)
    for record in _records(values):
        for kind, id_ in _ids_in(record):
            wanted[kind].add(id_)
    async with snapshot(services_of(request).pool) as connection:
        names = await names_of(connection, wanted)
        if wanted["line"]:
            names |= await _line_names(connection, wanted["invoice"], wanted["line"])
    return render(request, template, status, names=names, **values)


async def _line_names(
    connection: Connection, invoice_ids: set[str], line_ids: set[str]
) -> dict[tuple[str, str], str]:
    """A line's id is unique only on its invoice, so it is named if the page's invoices agree."""
    found = defaultdict(set)
    for invoice in await queries.load_invoices(connection, list(invoice_ids)):
        for line in (x for x in invoice.lines if x.id in line_ids):
            found[line.id].add(line.description or line.id)
    return {("line", id_): names.pop() for id_, names in found.items() if len(names) == 1}


def _records(value: object) -> Iterator[Mapping[str, Any]]:
    if isinstance(value, Action):
        value = value.data
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from _records(part)


def _ids_in(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for field, kind in _KIND_OF_FIELD.items():
        # A note or an invoice carries its customer's name itself.
        if isinstance(record.get(field), str) and not (kind == "customer" and record.get(kind)):
            yield kind, record[field]
    if "amount_due" in record and "id" in record:
        yield "invoice", record["id"]
    for text in (record.get(field) for field in _SENTENCES):
        for quoted, caller in MENTION.findall(text) if isinstance(text, str) else ():
            # Lines are read from whole invoices, so only where a sentence speaks of one.
            kinds = (x for x in MENTIONED if x != "line" or "line" in str(text))
            yield from ((kind, quoted) for kind in kinds) if quoted else [("caller", caller)]
