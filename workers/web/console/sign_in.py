"""Signing in and out, with the identity provider or the development token."""

import hmac
import re
from base64 import urlsafe_b64decode, urlsafe_b64encode

import structlog
from starlette.requests import Request
from starlette.responses import Response

from creditnotes.adapters.http.identity import TokenVerifier
from creditnotes.adapters.http.sign_in import Attempt, RelyingParty, SignInFailed
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused
from creditnotes.workers.settings import Settings

from ..common.callers import READ, caller_from_claims
from ..common.problems import Problem
from . import sessions
from .filters import sentence
from .rendering import ROOT, Trouble, redirect, render, url, with_notice
from .sessions import form_of, services_of

log = structlog.get_logger()
_ATTEMPT_COOKIE = "creditnotes_sign_in"
_ATTEMPT_SECONDS = 900
_STEP_UP = "step-up"
_OUR_PAGE = re.compile(rf"{ROOT}/([a-z-]+(/[a-z]+)?)?(\?[!-~]{{0,2000}})?")


def relying_party(settings: Settings, tokens: TokenVerifier | None) -> RelyingParty | None:
    if not (settings.console_client_id and settings.oidc_issuer and tokens):
        return None
    secret = settings.console_client_secret
    return RelyingParty(
        settings.oidc_issuer,
        tokens,
        settings.console_client_id,
        secret.get_secret_value() if secret else None,
        f"{settings.console_url}{url('sign-in/callback')}",
        settings.console_scopes,
    )


async def sign_in(request: Request) -> Response:
    settings, going_to = services_of(request).settings, _our_page(request.query_params.get("next"))
    expected = None if settings.production else settings.dev_token
    error = None
    if request.method == "POST":
        given = form_of(request).get("token", "").strip()
        if expected and hmac.compare_digest(given.encode(), expected.get_secret_value().encode()):
            response = redirect(going_to)
            await sessions.begin_session(request, response, None)
            return response
        error = "That is not the development token."
    elif request.state.user:
        return redirect(going_to)
    return render(
        request,
        "sign_in",
        403 if error else 200,
        next=going_to,
        error=error,
        # From the link that `demo --serve` prints. It only fills the form in.
        token=request.query_params.get("token", ""),
        with_token=bool(expected),
        with_provider=bool(request.app.state.relying_party),
    )


async def start(request: Request) -> Response:
    """Off to the identity provider. With `step_up`, for a new sign-in with a second factor."""
    settings, attempt, asked = services_of(request).settings, Attempt(), {}
    purpose = _STEP_UP if request.query_params.get("step_up") else ""
    if purpose:
        asked = {"prompt": "login", "max_age": "0"}
        if settings.console_step_up_claims:
            asked["claims"] = jsontext.dumps(settings.console_step_up_claims)
        elif settings.aal2_acr_values:
            asked["acr_values"] = " ".join(settings.aal2_acr_values)
    elif request.query_params.get("other_account"):
        asked = {"prompt": "login"}
    try:
        response = redirect(await _party(request).address_for(attempt, **asked))
    except SignInFailed as error:
        raise _failed(502, str(error)) from None
    going_to = urlsafe_b64encode(_our_page(request.query_params.get("next")).encode()).decode()
    kept = ".".join((attempt.state, attempt.nonce, attempt.verifier, going_to.rstrip("="), purpose))
    sessions.set_cookie(request, response, _ATTEMPT_COOKIE, kept, _ATTEMPT_SECONDS)
    return response


async def callback(request: Request) -> Response:
    settings, answer = services_of(request).settings, request.query_params
    attempt, going_to, purpose = _attempt_answered(request)
    is_step_up = request.state.user and purpose == _STEP_UP
    if not answer.get("code"):
        if is_step_up:
            return redirect(with_notice(going_to, "step_up_cancelled"))
        raise _failed(403, f"the identity provider said {answer.get('error', 'nothing')[:100]}")
    try:
        claims = await _party(request).claims_for(attempt, answer["code"])
        jsontext.check_storable(claims)
        caller = caller_from_claims(claims, settings)
    except SignInFailed as error:
        raise _failed(403, str(error)) from None
    except (Problem, Refused) as error:
        raise _failed(403, error.detail) from None
    if READ not in caller.grants:
        roles = " or ".join([*settings.oidc_read_roles, *settings.oidc_write_roles])
        detail = f"The ID token of {caller.name} needs {roles} in “{settings.oidc_roles_claim}”."
        another = url("sign-in/start", other_account=1, next=going_to)
        raise Trouble(403, "You have no access", detail, ("Use another account", another))
    if is_step_up and caller.needs_step_up:
        going_to = with_notice(going_to, "no_second_factor")
    response = redirect(going_to)
    await sessions.begin_session(request, response, claims)
    sessions.set_cookie(request, response, _ATTEMPT_COOKIE, "", 0)
    log.info("signed in to the console", caller=caller.name, assurance=caller.assurance)
    return response


async def sign_out(request: Request) -> Response:
    await sessions.end_session(request)
    response = redirect(url("sign-in"))
    sessions.set_cookie(request, response, sessions.SESSION_COOKIE, "", 0)
    return response


def _attempt_answered(request: Request) -> tuple[Attempt, str, str]:
    try:
        kept = sessions.get_cookie(request, _ATTEMPT_COOKIE)
        state, nonce, verifier, going_to, purpose = kept.split(".")
        given = request.query_params.get("state", "")
        if state and nonce and hmac.compare_digest(state.encode(), given.encode()):
            page = urlsafe_b64decode(f"{going_to}==").decode()
            return Attempt(state, nonce, verifier), _our_page(page), purpose
    except ValueError:
        pass
    raise _failed(403, "it took too long, or was begun in another tab or browser")


def _our_page(address: str | None) -> str:
    return address if address and _OUR_PAGE.fullmatch(address) else url()


def _party(request: Request) -> RelyingParty:
    party: RelyingParty | None = request.app.state.relying_party
    if not party:
        raise Trouble(404, "Sign-in is not set up", "Set CREDITNOTES_CONSOLE_CLIENT_ID.")
    return party


def _failed(status: int, cause: str) -> Trouble:
    log.warning("console sign-in failed", error=cause)
    return Trouble(status, "Sign-in failed", sentence(cause))
