"""The operators' web console: pages rendered on the server, with no script."""

import asyncio

import structlog
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from creditnotes.adapters.postgres.database import UNREACHABLE
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.runtime.logs import describe
from creditnotes.workers.runtime.servers import Installation

from ..common.problems import Problem
from . import actions, outcomes, overview_pages, record_pages, sign_in
from .filters import sentence
from .forms import credit, on_a_note, reissue
from .jobs import bulk, exports, sync, transfers
from .rendering import ROOT, Trouble, redirect, render, url
from .sessions import page

log = structlog.get_logger()
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self';"
    " form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Frame-Options": "DENY",
}
# An export or a dry run holds a connection and a snapshot of its own for as long as it takes.
_LONG_READS_AT_ONCE = 2
_BOTH = ["GET", "POST"]
_FORMS = {
    "/credit": credit.credit,
    "/standalone": credit.standalone,
    "/edit": credit.edit,
    "/apply": on_a_note.apply,
    "/pay-out": on_a_note.pay_out,
    "/transfer": on_a_note.transfer,
    "/send": on_a_note.send,
    "/reissue": reissue.reissue,
}


def add_console(app: FastAPI, installation: Installation) -> None:
    routes = [
        Route("/", page(overview_pages.overview)),
        Route("/attention", page(overview_pages.attention)),
        Route("/approvals", page(overview_pages.approvals)),
        Route("/search", page(record_pages.search)),
        Route("/notes", page(record_pages.notes)),
        Route("/note", page(record_pages.note)),
        Route("/document", page(record_pages.document)),
        Route("/invoice", page(record_pages.invoice)),
        Route("/customer", page(record_pages.customer)),
        Route("/message", page(record_pages.message)),
        *(Route(path, page(form), methods=_BOTH) for path, form in _FORMS.items()),
        Route("/review", page(actions.propose), methods=["POST"]),
        Route("/action", page(actions.show)),
        Route("/confirm", page(actions.confirm), methods=["POST"]),
        Route("/activity", page(outcomes.activity)),
        Route("/exports", page(exports.exports)),
        Route("/export", page(exports.download)),
        Route("/bulk", page(bulk.upload), methods=_BOTH),
        Route("/bulk/file", page(bulk.show)),
        Route("/bulk/confirm", page(bulk.confirm), methods=["POST"]),
        Route("/transfers", page(transfers.transfers), methods=_BOTH),
        Route("/transfers/review", page(transfers.review)),
        Route("/transfers/confirm", page(transfers.confirm), methods=["POST"]),
        Route("/transfers/file", page(transfers.file)),
        Route("/transfers/download", page(transfers.download), methods=["POST"]),
        Route("/sync", page(sync.sync)),
        Route("/sign-in", page(sign_in.sign_in, public=True), methods=_BOTH),
        Route("/sign-in/start", page(sign_in.start, public=True)),
        Route("/sign-in/callback", page(sign_in.callback, public=True)),
        Route("/sign-out", page(sign_in.sign_out), methods=["POST"]),
        Mount("/static", StaticFiles(packages=[(__name__, "static")])),
    ]
    explained = (Trouble, Problem, Refused, HTTPException, *UNREACHABLE, Exception)
    console = Starlette(
        routes=routes,
        middleware=[Middleware(_with_headers)],
        exception_handlers=dict.fromkeys(explained, _explain),
    )
    console.state.installation, console.state.gateway = installation, app.state
    console.state.long_reads = asyncio.Semaphore(_LONG_READS_AT_ONCE)
    console.state.relying_party = sign_in.relying_party(installation.settings, app.state.verifier)
    # The router's own redirect would name the scheme and host behind the proxy.
    app.add_route(ROOT, _to_overview, include_in_schema=False)
    app.mount(ROOT, console, "console")


async def _to_overview(_: Request) -> Response:
    return redirect(url())


async def _explain(request: Request, error: Exception) -> Response:
    match error:
        case Trouble():
            status, title, detail = error.status, error.title, error.detail
        case _ if isinstance(error, UNREACHABLE) or getattr(error, "status_code", None) == 503:
            log.warning("server unavailable", part="console", error=describe(error))
            status, title = 503, "The database does not answer"
            detail = (
                "Load this page again in a moment. If you were confirming an action, do not enter"
                " it anew: it may have gone through, and loading again never repeats it."
            )
        case Problem() | Refused():
            status = getattr(error, "status_code", 400)
            title, detail = "That cannot be done", sentence(error.detail)
        case HTTPException():
            status, title, detail = error.status_code, error.detail, "There is no such page."
        case _:
            status, title, detail = 500, "Something went wrong", "The gateway's log has the cause."
    way_out = getattr(error, "way_out", None)
    response = render(request, "trouble", status, title=title, detail=detail, way_out=way_out)
    # The page for an unexpected error is sent from outside the middleware.
    response.headers.update(_HEADERS)
    return response


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                is_static = scope["path"].startswith(url("static/")) and message["status"] < 400
                headers["Cache-Control"] = "max-age=86400" if is_static else "no-store"
            await send(message)

        await app(scope, receive, send_with_headers)

    return serve
