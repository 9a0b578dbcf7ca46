"""Export settings."""

from typing import Self, get_args

from pydantic import field_validator, model_validator

from creditnotes.domain.books.journal import Account
from creditnotes.domain.books.ledgers import Ledger
from creditnotes.domain.messages.fields import Id

from .base import SettingsGroup

_ACCOUNTS = sorted(get_args(Account))


class ExportSettings(SettingsGroup):
    # What the general ledger calls each of our accounts.
    account_names: dict[str, Id] = {}
    # By entity. One that has a ledger of its own takes nothing from `account_names`.
    ledgers: dict[Id, Ledger] = {}

    @property
    def currencies(self) -> dict[str, str]:
        """That of each entity which names one."""
        entities = getattr(self, "entities", {})
        return {name: entity.currency for name, entity in entities.items() if entity.currency}

    @property
    def datev_entities(self) -> list[str]:
        return [name for name, ledger in self.ledgers.items() if ledger.datev]

    @field_validator("account_names", mode="before")
    @classmethod
    def _codes_as_text(cls, names: object) -> object:
        if not isinstance(names, dict):
            return names
        return {key: str(name) if type(name) is int else name for key, name in names.items()}

    @field_validator("account_names")
    @classmethod
    def _are_accounts(cls, names: dict[str, str]) -> dict[str, str]:
        if unknown := names.keys() - set(_ACCOUNTS):
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join(_ACCOUNTS)}")
        return names

    @model_validator(mode="after")
    def _ledgers_have_entities(self) -> Self:
        entities = getattr(self, "entities", None)
        if entities and (unknown := self.ledgers.keys() - entities.keys()):
            raise ValueError(f"ledgers.{min(unknown)}: there is no such entity")
        return self
