"""What every request passes through: the size limit, safe paths and headers, and the log."""

import re
import time
from urllib.parse import unquote

import structlog
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from creditnotes.domain.values.limits import MAX_MESSAGE_BYTES

from .problems import Problem

log = structlog.get_logger()
_API = "/v1/"
_KEPT_ESCAPED = re.compile("%(2F|25)", re.IGNORECASE)


class Guard:
    def __init__(self, app: ASGIApp, pages: str) -> None:
        """Under the path `pages`, a body that is too large is answered by whoever reads it."""
        self._app, self._pages = app, pages

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, received, status = time.monotonic(), 0, 500
        is_api = scope["path"].startswith(_API)

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_MESSAGE_BYTES:
                raise _too_large()
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers.setdefault("X-Content-Type-Options", "nosniff")
                if is_api:
                    headers.setdefault("Cache-Control", "no-store")
            await send(message)

        if is_api and scope.get("raw_path"):
            # The server has unescaped the path, which would split an id such as "2026/17" in two.
            scope["path"] = unquote(
                _KEPT_ESCAPED.sub(r"%25\1", scope["raw_path"].decode("latin-1"))
            )
        try:
            problem = _turned_away(scope, is_page=scope["path"].startswith(self._pages))
            app = problem.response() if problem else self._app
            await app(scope, receive_within_limit, send_with_headers)
        finally:
            # Never the query, which can hold a sign-in code.
            (log.info if is_api else log.debug)(
                "request",
                method=scope["method"],
                path=scope["path"][:500],
                status=status,
                caller=scope.get("state", {}).get("caller"),
                milliseconds=round((time.monotonic() - started) * 1000),
            )


def _turned_away(scope: Scope, *, is_page: bool) -> Problem | None:
    length = Headers(scope=scope).get("content-length", "")
    if not is_page and length.isdecimal() and int(length[:20]) > MAX_MESSAGE_BYTES:
        return _too_large()
    if "\x00" in scope["path"]:
        return Problem(404, "not_found", "no id holds a NUL")
    if b"%00" in scope["query_string"]:
        return Problem(422, "invalid_request", "the query holds a NUL")
    return None


def _too_large() -> Problem:
    return Problem(413, "too_large", f"a request's body may have {MAX_MESSAGE_BYTES:,} bytes")
