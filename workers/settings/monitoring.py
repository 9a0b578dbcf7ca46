"""Monitoring settings."""

from typing import Annotated

from pydantic import Field

from .base import SettingsGroup

_Hours = Annotated[int, Field(ge=0, le=24 * 3650)]


class MonitoringSettings(SettingsGroup):
    # Off unless set, so that many workers can share a host.
    monitor_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    monitor_host: str = "127.0.0.1"
    stalled_after_seconds: Annotated[int, Field(ge=1)] = 300
    show_refusals_hours: _Hours = 24
    refund_delayed_after_hours: _Hours = 120
