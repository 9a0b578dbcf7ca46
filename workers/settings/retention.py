"""Retention settings."""

from .base import SettingsGroup


class RetentionSettings(SettingsGroup):
    pass
