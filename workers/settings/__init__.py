"""Settings, from CREDITNOTES_* variables and an optional TOML file. Variables win."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Iterator
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    DirectoryPath,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import (
    BaseSettings,
    PydanticBaseSettingsSource,
    SettingsError,
)

from creditnotes.domain.books.policy import DEFAULT_TAX_REASON_CODES, Entity, Policy, Thresholds
from creditnotes.domain.messages.envelope import explain
from creditnotes.domain.messages.fields import AnyCase, Id, Reason

from .base import PREFIX, CannotRun, Listed
from .console import ConsoleSettings
from .email import EmailSettings
from .exports import ExportSettings
from .gateway import GatewaySettings
from .monitoring import MonitoringSettings
from .providers import ProviderSettings
from .retention import RetentionSettings
from .webhooks import WebhookSettings

__all__ = ["CannotRun", "SandboxSettings", "Settings", "load_settings", "unknown_variables"]

FILE_VARIABLE = f"{PREFIX}CONFIG"
DEFAULT_FILE = Path("creditnotes.toml")


class Settings(
    ConsoleSettings,
    EmailSettings,
    ExportSettings,
    GatewaySettings,
    MonitoringSettings,
    ProviderSettings,
    RetentionSettings,
    WebhookSettings,
):
    # Only `--sandbox` sets it, as it must never meet real books.
    sandbox: ClassVar[bool] = False
    # Anything else is refused, as "prod" would silently turn production's guards off.
    env: Annotated[Literal["development", "test", "staging", "production"], AnyCase] = "development"
    database_url: SecretStr | None = None
    redis_url: SecretStr | None = None
    data_dir: Path | None = None
    entities: dict[Id, Entity] = {}
    auto_apply: bool = True
    note_outside_refunds: bool = True
    reason_codes: Listed = []
    require_reason_code: bool = False
    tax_reason_codes: dict[Reason, Id] = {}
    approval_above: Thresholds | None = None
    approve_upstream_refunds: bool = False
    font_dir: DirectoryPath | None = None
    # Unset, it is on everywhere but in production.
    install_fonts: bool | None = None
    wait_hours: Annotated[Decimal, Field(gt=0, le=24 * 3650)] = Decimal(72)
    stream_length: Annotated[int, Field(ge=1000)] = 50_000
    frozen_after_seconds: Annotated[int, Field(ge=1)] = 15
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] | None = None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    @field_validator("database_url")
    @classmethod
    def _is_postgres(cls, url: SecretStr | None) -> SecretStr | None:
        return _with_scheme(url, "postgresql", "postgres")

    @field_validator("redis_url")
    @classmethod
    def _is_redis(cls, url: SecretStr | None) -> SecretStr | None:
        return _with_scheme(url, "redis", "rediss", "unix")

    @model_validator(mode="after")
    def _has_codes_to_require(self) -> Self:
        if self.require_reason_code and not self.reason_codes:
            raise ValueError("require_reason_code needs reason_codes")
        return self

    @property
    def has_approvals(self) -> bool:
        own = (entity.approval_above for entity in self.entities.values())
        return any(thresholds is not None for thresholds in (self.approval_above, *own))

    def shared_number_formats(self) -> Iterator[tuple[str, list[str]]]:
        """Each format with which several entities would issue the same numbers, and those."""
        users: dict[str, dict[str, None]] = {}
        for name, entity in self.entities.items():
            for series in ("credit", "debit", "rebill"):
                users.setdefault(entity.series(series)[0], {})[name] = None
        return ((pattern, list(names)) for pattern, names in users.items() if len(names) > 1)

    @property
    def production(self) -> bool:
        return self.env == "production"

    def policy(
        self, deployment: str, payout_providers: frozenset[str], accounts: Iterable[str] = ()
    ) -> Policy:
        return Policy(
            deployment=deployment,
            production=self.production,
            entities=self.entities,
            sends_email=bool(self.smtp_url),
            auto_apply=self.auto_apply,
            note_outside_refunds=self.note_outside_refunds,
            reason_codes=frozenset(self.reason_codes),
            require_reason_code=self.require_reason_code,
            tax_reason_codes=DEFAULT_TAX_REASON_CODES
            | {str(k): v for k, v in self.tax_reason_codes.items()},
            wait_limit=timedelta(milliseconds=int(self.wait_hours * 3_600_000)),
            payout_providers=payout_providers,
            approval_above=self.approval_above,
            approve_upstream_refunds=self.approve_upstream_refunds,
            own_accounts=frozenset(name for name in accounts if ":" in name),
        )


class SandboxSettings(Settings):
    """The sandbox pays every provider's refunds, and nothing outside can be reached."""

    sandbox: ClassVar[bool] = True

    @classmethod
    def like(cls, settings: Settings) -> Settings:
        if settings.production:
            raise CannotRun("production has no --sandbox: rehearse with CREDITNOTES_ENV=staging")
        outside = {*ProviderSettings.model_fields, *WebhookSettings.model_fields}
        kept = settings.model_fields_set - outside - {"database_url", "redis_url", "smtp_url"}
        return cls.model_construct(**{name: getattr(settings, name) for name in kept})


def _with_scheme(url: SecretStr | None, *schemes: str) -> SecretStr | None:
    if url and not url.get_secret_value().startswith(tuple(f"{name}://" for name in schemes)):
        raise ValueError(f"must start with {' or '.join(f'{name}://' for name in schemes)}")
    return url


def load_settings(file: Path | None = None) -> Settings:
    if file is None and os.environ.get(FILE_VARIABLE):
        file = Path(os.environ[FILE_VARIABLE])
    if file is None and DEFAULT_FILE.is_file():
        file = DEFAULT_FILE
    try:
        return Settings(**(_read_toml(file) if file else {}))
    except ValidationError as error:
        places = f"{PREFIX}* variables" + (f" and {file}" if file else "")
        raise CannotRun(f"bad setting in {places}: {explain(error)}") from None
    except SettingsError as error:
        raise CannotRun(f"bad {PREFIX}* variable, which must hold JSON: {error}") from None


def require_fit_for_production(settings: Settings) -> None:
    """Raise `CannotRun` if production would refuse these, whatever their `env` is."""

    class Given(Settings):
        @classmethod
        def settings_customise_sources(cls, *_: Any, **sources: Any) -> Any:
            return (sources["init_settings"],)

    given: dict[str, Any] = {name: getattr(settings, name) for name in settings.model_fields_set}
    given["env"] = "production"
    try:
        Given(**given)
    except ValidationError as error:
        raise CannotRun(explain(error).removeprefix("message: ")) from None


def unknown_variables() -> dict[str, str | None]:
    """Variables with our prefix that set nothing, each with the setting that it most resembles."""
    known = [FILE_VARIABLE, *(f"{PREFIX}{name.upper()}" for name in Settings.model_fields)]
    return {
        name: next(iter(difflib.get_close_matches(name, known, n=1, cutoff=0.85)), None)
        for name in os.environ
        if name.startswith(PREFIX) and name.partition("__")[0].upper() not in known
    }


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        raw = file.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        values = tomllib.loads(text, parse_float=Decimal)
    except OSError as error:
        raise CannotRun(f"cannot read the settings file {file}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise CannotRun(f"{file}: byte {error.start + 1} is not UTF-8; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise CannotRun(f"{file} is not valid TOML: {error}") from None
    if unknown := [name for name in values if name.lower() not in Settings.model_fields]:
        raise CannotRun(f"{file}: {unknown[0]!r} is not a setting")
    return {name.lower(): value for name, value in values.items()}
