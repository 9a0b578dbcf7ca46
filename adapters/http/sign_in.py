"""OpenID Connect's code flow, with PKCE, state and nonce."""

import secrets
import time
from dataclasses import dataclass, field
from typing import Any

import httpx
import jwt
from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749 import parameters
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc.errors import JoseError

from .identity import CLOCK_SKEW_SECONDS, InvalidToken, KeysUnavailable, TokenVerifier

_FETCH_SECONDS = 10
_REFRESH_SECONDS = 300
_METHODS, _BASIC = "token_endpoint_auth_methods_supported", "client_secret_basic"
_FORM = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}


class SignInFailed(Exception):
    """The text is for the person signing in, and quotes no token."""


def _secret() -> str:
    return secrets.token_urlsafe(32)


@dataclass(frozen=True)
class Attempt:
    """What ties the provider's answer to the browser that asked."""

    state: str = field(default_factory=_secret)
    nonce: str = field(default_factory=_secret)
    verifier: str = field(default_factory=_secret)


@dataclass
class RelyingParty:
    issuer: str
    tokens: TokenVerifier
    client_id: str
    client_secret: str | None = field(repr=False)
    redirect_uri: str
    scopes: list[str]
    _described: dict[str, Any] = field(default_factory=dict)
    _described_at: float = float("-inf")

    async def address_for(self, attempt: Attempt, **asked: str) -> str:
        address: str = parameters.prepare_grant_uri(
            (await self._provider())["authorization_endpoint"],
            self.client_id,
            "code",
            self.redirect_uri,
            list(dict.fromkeys(["openid", *self.scopes])),
            attempt.state,
            nonce=attempt.nonce,
            code_challenge=create_s256_code_challenge(attempt.verifier),
            code_challenge_method="S256",
            **asked,
        )
        return address

    async def claims_for(self, attempt: Attempt, code: str) -> dict[str, Any]:
        answer = await self._redeem(attempt, code)
        if not isinstance(token := answer.get("id_token"), str):
            raise SignInFailed("the identity provider sent no ID token")
        expected = {
            "nonce": attempt.nonce,
            "client_id": self.client_id,
            "access_token": answer.get("access_token"),
        }
        try:
            claims = await self.tokens.claims(token, self.client_id)
            id_token = CodeIDToken(claims, jwt.get_unverified_header(token), params=expected)
            id_token.validate(leeway=CLOCK_SKEW_SECONDS)
        except InvalidToken as error:
            raise SignInFailed(str(error)) from None
        except JoseError as error:
            raise SignInFailed(f"the ID token is not valid ({error.description})") from None
        except KeysUnavailable:
            raise SignInFailed("the identity provider's keys cannot be fetched") from None
        return claims

    async def _redeem(self, attempt: Attempt, code: str) -> dict[str, Any]:
        provider = await self._provider()
        method = "none"
        if self.client_secret and _BASIC in provider.get(_METHODS, [_BASIC]):
            method = _BASIC
        elif self.client_secret:
            method = "client_secret_post"
        body = parameters.prepare_token_request(
            "authorization_code",
            redirect_uri=self.redirect_uri,
            code=code,
            code_verifier=attempt.verifier,
        )
        address, headers, body = ClientAuth(self.client_id, self.client_secret, method).prepare(
            "POST", provider["token_endpoint"], dict(_FORM), body
        )
        return await _json("POST", address, headers=headers, content=body)

    async def _provider(self) -> dict[str, Any]:
        if time.monotonic() - self._described_at > _REFRESH_SECONDS:
            address = f"{self.issuer.rstrip('/')}/.well-known/openid-configuration"
            described = await _json("GET", address)
            if described.get("issuer") != self.issuer:
                raise SignInFailed("the identity provider names itself as another issuer")
            as_safe = ("https://", self.issuer.partition("//")[0])
            for name in ("authorization_endpoint", "token_endpoint"):
                if not str(described.get(name)).startswith(as_safe):
                    raise SignInFailed(f"the identity provider has no https:// {name}")
            self._described, self._described_at = described, time.monotonic()
        return self._described


async def _json(method: str, address: str, **request: Any) -> dict[str, Any]:
    try:
        async with httpx.AsyncClient(timeout=_FETCH_SECONDS) as client:
            reply = await client.request(method, address, **request)
        answer = reply.json()
    except (httpx.HTTPError, httpx.InvalidURL):
        raise SignInFailed("the identity provider cannot be reached") from None
    except ValueError:
        answer = None
    if not (reply.is_success and isinstance(answer, dict)):
        cause = str(answer.get("error", ""))[:100] if isinstance(answer, dict) else "without JSON"
        raise SignInFailed(f"the identity provider answered {reply.status_code} {cause}")
    return answer
