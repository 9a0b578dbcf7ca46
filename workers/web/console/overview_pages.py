"""The overview, and what needs attention."""

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.operations.overview import Step, activity
from creditnotes.adapters.postgres.reads import approval_queue
from creditnotes.workers.operations import status

from . import offers
from .chart import chart_of
from .names import render_with_names
from .rendering import not_found, render
from .sessions import services_of, whole_number

_RANGES: dict[str, tuple[Step, int]] = {"24h": ("hour", 24), "30d": ("day", 30), "90d": ("day", 90)}
_OF_EACH_KIND = 5
_PER_PAGE = 50


async def overview(request: Request) -> Response:
    services = services_of(request)
    shown = request.query_params.get("range", "")
    shown = shown if shown in _RANGES else "30d"
    standing = await services.status.overview()
    groups = await services.status.needs_attention(most=0, queues=standing["queues"])
    async with services.pool.acquire() as connection:
        chart = chart_of(await activity(connection, *_RANGES[shown]))
    groups = [group for group in groups if group["count"]]
    return render(request, "overview", **standing, groups=groups, chart=chart, range=shown)


async def attention(request: Request) -> Response:
    kind = request.query_params.get("kind", "")
    if kind and kind not in status.KINDS:
        raise not_found("list", kind)
    most, skip = (
        (_PER_PAGE, whole_number(request.query_params, "skip")) if kind else (_OF_EACH_KIND, 0)
    )
    groups = await services_of(request).status.needs_attention(most, skip, only=[kind] * bool(kind))
    shown = [group for group in groups if group["count"] and kind in ("", group["kind"])]
    return await render_with_names(
        request,
        "attention",
        groups=shown,
        under_way=await offers.under_way(services_of(request).pool),
        clear=[group["title"] for group in groups if not group["count"]],
        kind=kind,
        skip=skip,
    )


async def approvals(request: Request) -> Response:
    async with snapshot(services_of(request).pool) as connection:
        queue = await approval_queue.queue(connection, _PER_PAGE)
    return await render_with_names(
        request,
        "actions/approvals",
        200,
        obstacles=await offers.against_approving(request, queue["requests"]),
        under_way=await offers.under_way(services_of(request).pool),
        **queue,
    )
