"""Monitoring settings."""

from .base import SettingsGroup


class MonitoringSettings(SettingsGroup):
    pass
