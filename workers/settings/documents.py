"""Document settings. Logo, footer and locale belong to each entity."""

from pydantic import DirectoryPath

from .base import SettingsGroup


class DocumentSettings(SettingsGroup):
    font_dir: DirectoryPath | None = None
    # Unset, it is on everywhere but in production.
    install_fonts: bool | None = None
