"""Addresses, and turning a template into a response."""

from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from urllib.parse import parse_qsl, urlencode
from zlib import crc32

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse

from . import filters

ROOT = "/console"


class Trouble(Exception):
    """Ends a request with a page that says what went wrong."""

    def __init__(
        self, status: int, title: str, detail: str, way_out: tuple[str, str] | None = None
    ) -> None:
        """`way_out` is the label and the address of a button."""
        self.status, self.title, self.detail, self.way_out = status, title, detail, way_out


def not_found(what: str, name: str) -> Trouble:
    return Trouble(404, "Not found", f"There is no {what} “{name[:200]}”.")


def url(page: str = "", **query: object) -> str:
    """Ids go in the query: they may hold slashes or be "..", which a browser would resolve."""
    given = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"{ROOT}/{page}" + (f"?{given}" if given else "")


def with_notice(address: str, notice: str) -> str:
    """The page then says why the visitor is back on it. `base.html` words each notice."""
    path, _, query = address.partition("?")
    return f"{path}?{urlencode(dict(parse_qsl(query)) | {'notice': notice})}"


def redirect(address: str) -> RedirectResponse:
    return RedirectResponse(address, status_code=303)


@cache
def _static(name: str) -> str:
    return url(f"static/{name}", v=crc32((files(__package__) / "static" / name).read_bytes()))


_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters |= {function.__name__: function for function in filters.FILTERS}
_templates.tests["nonzero"] = filters.nonzero
_templates.globals |= {"url": url, "static": _static}


def render(request: Request, name: str, status: int = 200, /, **values: object) -> HTMLResponse:
    frame = {
        "user": getattr(request.state, "user", None),
        "has_approvals": request.app.state.installation.settings.has_approvals,
        "has_billing": bool(request.app.state.installation.settings.billing_credentials),
        "csrf": getattr(request.state, "csrf", ""),
        "env": request.app.state.installation.settings.env,
        "names": {},
        "notice": request.query_params.get("notice"),
        "now": datetime.now(UTC),
    }
    return HTMLResponse(_templates.get_template(f"{name}.html").render(frame | values), status)
