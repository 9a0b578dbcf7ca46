"""Document settings."""

from .base import SettingsGroup


class DocumentSettings(SettingsGroup):
    pass
