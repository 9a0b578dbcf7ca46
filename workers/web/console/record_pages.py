"""Pages that look things up: search, lists, and single records."""

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.reads import queries, reports, timeline
from creditnotes.adapters.postgres.reads.names import customers_named
from creditnotes.adapters.postgres.reads.queries import NoteFilter
from creditnotes.adapters.postgres.search import finding
from creditnotes.domain.values.limits import MAX_ID_LENGTH

from ..common.downloads import download
from . import offers, view_models
from .names import render_with_names
from .rendering import not_found, redirect, render, url
from .sessions import services_of, whole_number

_PER_PAGE = 50
_PER_SECTION = 20


async def search(request: Request) -> Response:
    pool, query = services_of(request).pool, request.query_params.get("q", "").strip()
    query = query[:MAX_ID_LENGTH]
    found = finding.Found([], [], [], is_complete=True)
    if query:
        found = await finding.search(pool, query, _PER_SECTION + 1)
    hits = {"note": found.notes, "invoice": found.invoices, "customer": found.customers}
    pages = [url(page, id=hit) for page, ids in hits.items() for hit in ids]
    if len(pages) == 1 and found.is_complete:
        return redirect(pages[0])
    async with snapshot(pool) as connection:
        notes = await queries.load_notes(connection, found.notes[:_PER_SECTION])
        invoices = await queries.load_invoices(connection, found.invoices[:_PER_SECTION])
        customers = await customers_named(connection, found.customers[:_PER_SECTION])
    return render(
        request,
        "search",
        query=query,
        found=found,
        shown=_PER_SECTION,
        notes=[view_models.note_shown(x) for x in notes],
        invoices=[view_models.invoice_shown(x) for x in invoices],
        customers=customers,
    )


async def notes(request: Request) -> Response:
    asked = {x: request.query_params.get(x, "") for x in ("status", "customer", "invoice")}
    wanted = NoteFilter(
        asked["customer"] or None, asked["invoice"] or None, status=asked["status"] or None
    )
    async with snapshot(services_of(request).pool) as connection:
        cursor = request.query_params.get("after")
        page = await view_models.listed_notes(connection, wanted, _PER_PAGE, cursor)
    about = {"customer_id": asked["customer"], "invoice_id": asked["invoice"]}
    return await render_with_names(request, "notes", 200, **page, **asked, **about)


async def note(request: Request) -> Response:
    async with snapshot(services_of(request).pool) as connection:
        found = await view_models.note(connection, request.query_params.get("id", ""))
        steps = await timeline.of_note(connection, found.id)
        debits = await queries.debit_notes_of(connection, found.id) if found.reversed else []
        billed = await queries.load_invoice(connection, found.invoice_id or "")
    shown = view_models.note_shown(found)
    waiting = (x for x in shown.get("approvals", ()) if x["status"] == "pending")
    return await render_with_names(
        request,
        "note",
        note=shown,
        obstacles=await offers.against_approving(
            request, (x | {"customer_id": found.customer_id} for x in waiting)
        ),
        invoice=billed and view_models.invoice_shown(billed, in_full=True),
        debits=[view_models.note_shown(x) for x in debits],
        timeline=steps,
        offers=await offers.on_note(request, found),
        under_way=await offers.under_way(services_of(request).pool),
    )


async def document(request: Request) -> Response:
    asked = request.query_params
    if (kind := asked.get("format", "")) not in ("pdf", "ubl"):
        raise not_found("format", kind)
    response = await download(services_of(request), asked.get("id", ""), kind)
    # Some browsers' PDF viewers do not start under the console's content security policy.
    disposition = response.headers["Content-Disposition"].partition(";")[2]
    response.headers["Content-Disposition"] = f"attachment;{disposition}"
    return response


async def invoice(request: Request) -> Response:
    async with snapshot(services_of(request).pool) as connection:
        found = await view_models.invoice(connection, request.query_params.get("id", ""))
        page = await view_models.listed_notes(
            connection, NoteFilter(invoice_id=found.id), _PER_SECTION
        )
    shown = view_models.invoice_shown(found, in_full=True)
    ways = {
        refund_id: await offers.ways_to_account(request, found.id, refund_id)
        for refund_id in (x["provider_refund_id"] for x in shown["unlinked_refunds"])
    }
    return await render_with_names(
        request,
        "invoice",
        200,
        invoice=shown,
        ways=ways,
        offers=await offers.on_invoice(request, found),
        under_way=await offers.under_way(services_of(request).pool),
        **page,
    )


async def customer(request: Request) -> Response:
    customer_id, before = (request.query_params.get(name, "") for name in ("id", "before"))
    async with snapshot(services_of(request).pool) as connection:
        invoices = await queries.newest_invoices(connection, customer_id, _PER_SECTION + 1, before)
        # Finding the latest invoice reads all of the customer's, so it is done once.
        if invoices and not before:
            named = [{"customer_id": customer_id, "customer": invoices[0].details.get("customer")}]
        elif not (named := await customers_named(connection, [customer_id])):
            raise not_found("customer", customer_id)
        balances = await reports.balances_of(connection, [customer_id])
        page = await view_models.listed_notes(connection, NoteFilter(customer_id), _PER_SECTION)
    return render(
        request,
        "customer",
        customer=named[0],
        balances=balances,
        invoices=[view_models.invoice_shown(x) for x in invoices[:_PER_SECTION]],
        more_invoices=len(invoices) > _PER_SECTION,
        **page,
    )


async def message(request: Request) -> Response:
    position = whole_number(request.query_params, "position")
    async with snapshot(services_of(request).pool) as connection:
        found = await view_models.message(connection, position)
    return await render_with_names(request, "message", message=found)
