"""Console settings."""

from .base import SettingsGroup


class ConsoleSettings(SettingsGroup):
    pass
