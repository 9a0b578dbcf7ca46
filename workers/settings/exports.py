"""Export settings."""

from .base import SettingsGroup


class ExportSettings(SettingsGroup):
    pass
