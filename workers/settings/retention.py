"""Retention settings."""

from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, Field

from .base import SettingsGroup

FOREVER = "forever"


def _none_for_forever(value: object) -> object:
    # TOML has no null, and an empty variable counts as unset.
    return None if isinstance(value, str) and value.lower() == FOREVER else value


Days = Annotated[
    Annotated[Decimal, Field(ge=0, le=36500)] | None, BeforeValidator(_none_for_forever)
]


class RetentionSettings(SettingsGroup):
    retain_message_bodies_days: Days = None
    retain_erased_documents_days: Days = None
    retain_webhook_attempts_days: Days = Decimal(30)
    retain_finished_writes_days: Days = Decimal(400)
    prune_interval_seconds: Annotated[int, Field(ge=1, le=7 * 86400)] = 3600
