"""What all forms share: they are shown, read, tried against the books, and sent on to review."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.postgres.access import console_actions
from creditnotes.adapters.postgres.access.console_actions import KEPT_FORM, PAGE
from creditnotes.domain.engine.shapes import Result

from ..actions import propose_as_user, require_writer, to_review
from ..names import render_with_names
from ..offers import tried
from ..rendering import redirect
from ..sessions import form_of, services_of, user_of
from .entry import BadForm, Entry

# The type and data of the message that a filled-in form asks for.
Reader = Callable[[Entry], tuple[str, dict[str, Any]]]


async def serve_form(
    request: Request,
    template: str,
    address: str,
    read: Reader,
    initial: dict[str, str] | None = None,
    /,
    **shown: object,
) -> Response:
    """A post always ends in a redirect, so that Back never has to send it again."""
    require_writer(request)
    if request.method == "POST":
        return await _submitted(request, address, read)
    form, error = await kept_form(request, initial or {})
    return await render_with_names(
        request,
        f"forms/{template}",
        422 if error else 200,
        address=address,
        form=form,
        error=error,
        settings=services_of(request).settings,
        **shown,
    )


async def kept_form(
    request: Request, initial: dict[str, str]
) -> tuple[dict[str, str], dict[str, str] | None]:
    """What the user typed, if they have come back to the form, and their mistake if any."""
    pool = services_of(request).pool
    kept = await console_actions.find(pool, request.query_params.get("from", ""))
    if kept and kept.caller == user_of(request).caller.name:
        return kept.form, kept.data.get("error")
    return initial, None


async def _submitted(request: Request, address: str, read: Reader) -> Response:
    entry = Entry(form_of(request))
    form = entry.form | {PAGE: address}
    try:
        kind, data = read(entry)
        result = await tried(request, kind, data)
        if result["status"] != "done":
            raise entry.fault(result["code"], result["detail"] or "")
        _require_whole_split(data, result)
    except BadForm as fault:
        error = {"field": fault.field, "detail": fault.detail}
        kept = await propose_as_user(request, KEPT_FORM, {"error": error}, form)
        return redirect(f"{address}&from={kept}")
    return await to_review(request, kind, data, form)


def _require_whole_split(data: dict[str, Any], preview: Result) -> None:
    """The message takes what a split leaves over as settled elsewhere, which nobody typed."""
    split = data.get("outcome")
    if isinstance(split, dict) and "out_of_band" in split:
        for note in preview["credit_notes"]:
            if (
                short := Decimal(note["outcome"]["out_of_band"]) - Decimal(split["out_of_band"])
            ) > 0:
                detail = f"The parts are {short} {note['currency']} short of the note's total."
                raise BadForm("outcome", detail)
