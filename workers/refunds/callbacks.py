"""A provider's callback: verified by one of its accounts, then stored as messages."""

import asyncio
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from creditnotes.adapters.postgres.database import Lock, lock, transaction
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds.callback_targets import Scope
from creditnotes.adapters.providers import (
    BadCallback,
    DisputeNotice,
    Notice,
    Provider,
    ProviderError,
    Unavailable,
)
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.limits import MAX_ID_LENGTH

from ..issuing.intake import Intake
from ..runtime import tracing
from .callback_messages import NoticeReader
from .provider_accounts import provider_name
from .provider_calls import Account, Accounts
from .provider_messages import provider_sender


class UnreadableCallback(Exception):
    """It is the provider's own, but does not hold what such a callback must."""


async def take_callback(
    intake: Intake, known: Accounts, name: str, headers: Mapping[str, str], body: bytes
) -> bytes:
    """Store what the callback says, and return the reply that its provider expects."""
    accounts = {x: a for x, a in known.items() if provider_name(x) == name}
    try:
        told = await _verified(accounts, headers, body)
        for notices in told.values():
            for notice in notices:
                check_names(notice)
    except KeyError as error:
        raise UnreadableCallback(f"the field {error} is missing") from error
    except (
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise UnreadableCallback(jsontext.storable(str(error))[:200]) from error
    provider = accounts[next(iter(told))].provider
    if any(told.values()):
        await store_notices(intake, name, provider, _scoped(name, sorted(accounts), told))
    return provider.callback_reply


async def _verified(
    accounts: Mapping[str, Account], headers: Mapping[str, str], body: bytes
) -> dict[str, Sequence[Notice]]:
    """What the callback tells each account that verifies it. Several can share one secret."""
    told: dict[str, Sequence[Notice]] = {}
    faults: dict[str, Exception] = {}

    def may_be_for(account: str) -> bool:
        return not told or any(_may_share(accounts[account], accounts[other]) for other in told)

    for account in filter(may_be_for, accounts):
        try:
            async with asyncio.timeout(accounts[account].timeout_seconds):
                told[account] = await accounts[account].provider.read_callback(headers, body)
        except (BadCallback, ProviderError) as error:
            faults[account] = error
        except TimeoutError:
            faults[account] = Unavailable(f"{account} did not verify the callback in time")
    for account, fault in faults.items():
        # An account that could not be asked may be the one whose callback this is.
        if isinstance(fault, ProviderError) and may_be_for(account):
            raise fault
    if not told:
        reasons = "; ".join(dict.fromkeys(map(str, faults.values())))
        raise BadCallback(reasons or "it is not configured")
    return told


def _may_share(one: Account, other: Account) -> bool:
    ours, theirs = one.provider.callback_secrets, other.provider.callback_secrets
    return ours is None or theirs is None or not ours.isdisjoint(theirs)


def _scoped(
    name: str, all_accounts: list[str], told: Mapping[str, Sequence[Notice]]
) -> Iterator[tuple[Scope, Sequence[Notice]]]:
    """Accounts that were told the same are told it together."""
    for account, notices in told.items():
        accounts = sorted(other for other in told if told[other] == notices)
        if account == accounts[0]:
            yield scope_of(name, accounts, all_accounts), notices


def scope_of(name: str, accounts: list[str], all_accounts: list[str]) -> Scope:
    is_for_all = accounts == all_accounts and name in accounts
    return Scope(name, [] if is_for_all else accounts, all_accounts)


def check_ids(names: Iterable[object]) -> None:
    for x in names:
        if not (isinstance(x, str) and 0 < len(x) <= MAX_ID_LENGTH and jsontext.is_storable(x)):
            raise ValueError(f"an id must be text of 1 to {MAX_ID_LENGTH} characters")


def check_names(notice: Notice) -> None:
    check_ids((notice.id, *notice.payment_references))
    if isinstance(notice, DisputeNotice) and not (
        isinstance(notice.stage, int) and 0 <= notice.stage < 2**63
    ):
        raise ValueError("stage must be a whole number from 0")
    if notice.currency is not None and not re.fullmatch("[A-Za-z]{3}", notice.currency):
        raise ValueError("a currency is a code of three letters")


async def store_notices(
    intake: Intake,
    name: str,
    provider: Provider,
    told: Iterable[tuple[Scope, Sequence[Notice]]],
) -> list[int]:
    """Returns the positions of the messages that they became."""
    async with transaction(intake.pool) as connection:
        await lock(connection, Lock.INBOX)
        messages: list[ValidatedMessage] = []
        for scope, notices in told:
            reader = NoticeReader(connection, scope, reports_overlap=provider.reports_overlap)
            for notice in notices:
                messages += await reader.messages(notice)
        messages = await tracing.following_refunds(connection, messages)
        stored = await intake.store(connection, messages, provider_sender(name))
    await intake.wake_for(stored)
    for message in messages:
        # The rest is stored. An error has the provider send this again, until our fault is mended.
        if (refusal := message.envelope.refusal) and refusal.code == "internal_error":
            raise refusal
    return list(stored.positions)
