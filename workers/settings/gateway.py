"""Gateway settings."""

from .base import SettingsGroup


class GatewaySettings(SettingsGroup):
    pass
