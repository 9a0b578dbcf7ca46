"""How the books stand beside the billing system. Workers carry out a sync, never the console."""

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.database import snapshot
from creditnotes.adapters.postgres.operations import heartbeats
from creditnotes.workers.operations.status import UNREAD_OBJECT

from .. import verdicts
from ..names import render_with_names
from ..rendering import Trouble
from ..sessions import services_of

_KINDS = (UNREAD_OBJECT, "refused_write", "late_write")
_OF_EACH_KIND = 20


async def sync(request: Request) -> Response:
    services = services_of(request)
    if not services.billing:
        raise Trouble(404, "No billing system", "The settings connect none.")
    from creditnotes.adapters.postgres.billing import syncs

    async with snapshot(services.pool) as connection:
        workers = await heartbeats.live(connection)
        found = [await syncs.standing(connection, x.name) for x in services.billing.values()]
    accounts = []
    for standing in found:
        listed = standing.report["differences"] if standing.report else []
        accounts.append(
            {
                "standing": standing,
                "verdict": verdicts.of_sync(standing, workers),
                "differences": [x | {f"{x['kind']}_id": x["id"]} for x in listed],
            }
        )
    groups = await services.status.needs_attention(_OF_EACH_KIND, only=_KINDS)
    return await render_with_names(
        request,
        "jobs/sync",
        accounts=accounts,
        groups=[x for x in groups if x["count"] and x["kind"] in _KINDS],
        under_way={},
    )
