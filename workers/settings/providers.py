"""Provider settings."""

from .base import SettingsGroup


class ProviderSettings(SettingsGroup):
    pass
