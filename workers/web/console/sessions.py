"""What every request goes through: its session, the CSRF check, and reading what it sent."""

import hmac
import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.access import console_sessions
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.limits import MAX_ID_LENGTH, MAX_LINES
from creditnotes.workers.services import Services
from creditnotes.workers.settings import Settings

from ..common.callers import APPROVE, DEVELOPER, READ, WRITE, Caller, caller_from_claims
from ..common.problems import Problem
from .rendering import Trouble, redirect, url, with_notice
from .wording import who

Endpoint = Callable[[Request], Awaitable[Response]]
SESSION_COOKIE = "creditnotes_session"
# The credit form has three fields for each line.
_MOST_FIELDS = 3 * MAX_LINES + 100


@dataclass(frozen=True)
class User:
    caller: Caller
    name: str

    @property
    def may_write(self) -> bool:
        return WRITE in self.caller.grants

    @property
    def may_approve(self) -> bool:
        return APPROVE in self.caller.grants


class Upload(NamedTuple):
    name: str
    content: bytes


def services_of(request: Request) -> Services:
    services: Services = request.app.state.gateway.services
    return services


def user_of(request: Request) -> User:
    user: User = request.state.user
    return user


def form_of(request: Request) -> dict[str, str]:
    form: dict[str, str] = request.state.form
    return form


def upload_of(request: Request) -> Upload | None:
    return getattr(request.state, "upload", None)


def whole_number(fields: Mapping[str, str], name: str) -> int:
    text = fields.get(name) or "0"
    if not (text.isascii() and text.isdecimal() and len(text) < 18):
        raise Trouble(400, "Bad request", f"“{name}” must be a whole number.")
    return int(text)


def page(endpoint: Endpoint, *, public: bool = False) -> Endpoint:
    """`endpoint`, behind sign-in unless it is `public`, and behind the CSRF check if posted to."""

    async def guarded(request: Request) -> Response:
        known = get_cookie(request, SESSION_COOKIE)
        # A visitor gets a cookie before any session, so that the sign-in form has a token too.
        cookie = known or secrets.token_urlsafe(32)
        request.state.csrf = _derived(cookie, "csrf")
        request.state.user = await _user(services_of(request), cookie) if known else None
        if not (public or request.state.user):
            return _to_sign_in(request)
        if request.method == "POST":
            request.state.form = await _read_form(request)
        response = await endpoint(request)
        if not known and response.status_code == 200:
            set_cookie(request, response, SESSION_COOKIE, cookie)
        return response

    return guarded


def _to_sign_in(request: Request) -> Response:
    """And from there back to the page, or to the one whose button was pressed."""
    if request.method == "GET":
        return redirect(url("sign-in", next=f"{request.url.path}?{request.url.query}".rstrip("?")))
    try:
        pressed_on = urlsplit(request.headers.get("referer", ""))
    except ValueError:
        pressed_on = urlsplit("")
    back = with_notice(f"{pressed_on.path}?{pressed_on.query}", "session_ended")
    return redirect(url("sign-in", next=back, notice="session_ended"))


async def begin_session(
    request: Request, response: Response, claims: dict[str, Any] | None
) -> None:
    """Without `claims`, for the development token. The cookie is always a new one."""
    services, cookie = services_of(request), secrets.token_urlsafe(32)
    await end_session(request)
    proof = {"claims": claims} if claims else {"development": _developer(services.settings, cookie)}
    lifetime = timedelta(hours=services.settings.console_session_hours)
    await console_sessions.begin(services.pool, cookie, proof, lifetime)
    set_cookie(request, response, SESSION_COOKIE, cookie)


async def end_session(request: Request) -> None:
    await console_sessions.end(services_of(request).pool, get_cookie(request, SESSION_COOKIE))


def get_cookie(request: Request, name: str) -> str:
    return request.cookies.get(_cookie_name(request, name), "")


def set_cookie(
    request: Request, response: Response, name: str, value: str, seconds: int | None = None
) -> None:
    # Lax, as the identity provider sends the browser back from another site.
    response.set_cookie(
        _cookie_name(request, name),
        value,
        max_age=seconds,
        secure=_is_secure(request),
        httponly=True,
        samesite="lax",
    )


def _is_secure(request: Request) -> bool:
    return (services_of(request).settings.console_url or str(request.url)).startswith("https:")


def _cookie_name(request: Request, name: str) -> str:
    # The prefix keeps a neighbouring host from planting the cookie.
    return f"__Host-{name}" if _is_secure(request) else name


def _derived(cookie: str, purpose: str) -> str:
    return hmac.new(cookie.encode(), purpose.encode(), "sha256").hexdigest()


def _developer(settings: Settings, cookie: str) -> str | None:
    """Changes with the development token, which so ends the sessions that the old one began."""
    if settings.production or not settings.dev_token:
        return None
    return _derived(cookie, f"development {settings.dev_token.get_secret_value()}")


async def _user(services: Services, cookie: str) -> User | None:
    settings = services.settings
    proof = await console_sessions.proof_of(services.pool, cookie) or {}
    if (claims := proof.get("claims")) and claims["iss"] == settings.oidc_issuer:
        caller = caller_from_claims(claims, settings)
        names = (claims.get(name) for name in ("name", "preferred_username", "email"))
        name = next((x for x in names if x and isinstance(x, str)), who(caller.name, {}))
        return User(caller, name) if READ in caller.grants else None
    if (digest := proof.get("development")) and digest == _developer(settings, cookie):
        return User(DEVELOPER, "Developer")
    return None


async def _read_with_file(request: Request) -> list[tuple[str, str]]:
    try:
        async with request.form(max_files=1, max_fields=_MOST_FIELDS) as form:
            for value in form.values():
                if isinstance(value, UploadFile) and value.filename:
                    name = jsontext.storable(value.filename)[:MAX_ID_LENGTH]
                    request.state.upload = Upload(name, await value.read())
            return [(name, x) for name, x in form.items() if isinstance(x, str) and x]
    except Problem:
        detail = "The console takes up to 5 MB. Send a larger file with “creditnotes publish”."
        way_out = ("Choose another file", url("bulk"))
        raise Trouble(413, "The file is too large", detail, way_out) from None
    except HTTPException as error:
        raise Trouble(400, "Bad form", str(error.detail)) from None


async def _read_form(request: Request) -> dict[str, str]:
    try:
        if request.headers.get("content-type", "").startswith("multipart/form-data"):
            fields = await _read_with_file(request)
        else:
            text = (await request.body()).decode()
            fields = parse_qsl(text, errors="strict", max_num_fields=_MOST_FIELDS)
    except ValueError:
        raise Trouble(400, "Bad form", "The form is not UTF-8, or has too many fields.") from None
    form = {name: value.replace("\r\n", "\n") for name, value in fields}
    is_ours = request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    if not (
        is_ours and hmac.compare_digest(form.pop("csrf", "").encode(), request.state.csrf.encode())
    ):
        detail = "Nothing was done. Go back, load the page again and repeat it."
        raise Trouble(403, "This form is out of date", detail)
    if not all(jsontext.is_storable(name + value) for name, value in form.items()):
        raise Trouble(400, "Bad form", "The form holds a NUL character, which cannot be stored.")
    return form
