"""Gateway settings."""

from decimal import Decimal
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from creditnotes.domain.messages.fields import Id

from .base import Listed, SettingsGroup


def safe_url(url: str) -> str:
    """Whoever can alter the identity provider's answers can sign in as anyone."""
    parts = urlsplit(url)
    on_loopback = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
    if not (on_loopback or (parts.scheme == "https" and parts.hostname)):
        raise ValueError("must be an https:// URL, or http:// on loopback")
    return url


def _fit_for_a_header(values: list[str]) -> list[str]:
    if not all("!" <= letter <= "~" and letter not in '"\\' for letter in "".join(values)):
        raise ValueError("must be ASCII, without spaces, quotes or backslashes")
    return values


SafeUrl = Annotated[str, AfterValidator(safe_url)]


class GatewaySettings(SettingsGroup):
    http_host: Id = "127.0.0.1"
    http_port: Annotated[int, Field(ge=0, le=65535)] = 8000
    http_wait_seconds: Annotated[Decimal, Field(ge=0, le=60)] = Decimal(5)
    # Longer than a load balancer keeps an idle connection, or it may send on one that we close.
    http_keepalive_seconds: Annotated[int, Field(ge=1, le=24 * 3600)] = 75
    dev_token: SecretStr | None = None

    oidc_issuer: SafeUrl | None = None
    oidc_audience: Id | None = None
    oidc_jwks_url: SafeUrl | None = None
    oidc_audience_claim: Id = "aud"
    oidc_subject_claim: Id = "sub"
    oidc_roles_claim: Id = "roles"
    oidc_acr_claim: Id = "acr"
    oidc_amr_claim: Id = "amr"
    oidc_auth_time_claim: Id = "auth_time"
    oidc_read_roles: Listed = ["creditnotes:read"]
    oidc_write_roles: Listed = ["creditnotes:write"]
    oidc_approve_roles: Listed = ["creditnotes:approve"]

    # Production requires AAL2 whatever this says.
    require_aal2: bool = False
    aal2_acr_values: Annotated[Listed, AfterValidator(_fit_for_a_header)] = ["aal2", "aal3"]
    aal2_amr_values: Listed = ["mfa"]
    aal2_max_age_seconds: Annotated[int, Field(ge=1, le=24 * 3600)] = 900

    @model_validator(mode="after")
    def _names_the_provider_in_full(self) -> Self:
        if bool(self.oidc_issuer) != bool(self.oidc_audience):
            raise ValueError("oidc_issuer and oidc_audience must be set together")
        if self.oidc_jwks_url and not self.oidc_issuer:
            raise ValueError("oidc_jwks_url needs oidc_issuer and oidc_audience")
        return self
