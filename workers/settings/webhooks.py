"""Webhook settings."""

from .base import SettingsGroup


class WebhookSettings(SettingsGroup):
    pass
