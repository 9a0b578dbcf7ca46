"""Putting bank transfers into a payment file. A transfer only ever goes into one."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

from creditnotes.adapters.postgres.database import Connection, clock, transaction
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds import transfer_files
from creditnotes.adapters.postgres.refunds.transfer_files import Transfer, TransferFile
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import show

from ..issuing.intake import Intake
from ..issuing.preview import refusals
from ..settings import CannotRun

# Whoever makes the file, so that two who make the same one send the same messages.
_SOURCE = "cli"
_HELD = {"waits": "still has its credit", "blocked": "has spent its credit; record it as failed"}


class Pending(NamedTuple):
    due: list[Transfer]
    # Each with the rest of a sentence that starts with its name.
    left_out: list[tuple[Transfer, str]]
    filed: list[Transfer]


async def pending(connection: Connection, entity: str | None, *, has_billing: bool) -> Pending:
    from creditnotes.adapters.exports.sepa import can_carry
    from creditnotes.adapters.postgres.billing.copies import pay_out_held

    found = Pending([], [], [])
    for x in await transfer_files.pending(connection):
        if entity not in (None, x.entity):
            continue
        if x.file_id:
            found.filed.append(x)
        elif has_billing and (held := await pay_out_held(connection, x.id)):
            found.left_out.append((x, f"is left out, as the billing system {_HELD[held]}."))
        elif not can_carry(x):
            why = "is no SEPA transfer; pay it by hand and record it."
            found.left_out.append((x, f"({show(x.amount, x.currency)}) {why}"))
        else:
            found.due.append(x)
    return found


async def not_payable(
    policy: Policy, connection: Connection, transfers: Sequence[Transfer]
) -> dict[str, str]:
    """By id, why a transfer must not be paid now, whether or not it is in a file."""
    filings = [
        (x.customer_id, "refund.file", {"refund_id": x.id, "file_id": x.file_id or "any"})
        for x in transfers
    ]
    found = await refusals(policy, connection, filings)
    return {x.id: why.detail for x, why in zip(transfers, found, strict=True) if why}


async def make_file(
    intake: Intake, due: Sequence[Transfer], day: date | None, sender: Sender
) -> str:
    """Of one entity's transfers. It holds those that workers then accept into it."""
    name, sender = due[0].entity, replace(sender, sources=frozenset({_SOURCE}))
    settings = intake.policy.entity(name)
    if not settings.bank_account:
        raise CannotRun(f"set entities.{name}.bank_account, the account to pay from")
    # One commit holds the file and its messages, so a crash cannot part the two.
    async with transaction(intake.pool) as connection:
        now = await clock(connection)
        today = now.astimezone(ZoneInfo(settings.timezone)).date()
        if day and day < today:
            raise CannotRun("--on lies in the past")
        # Derived, so that after a restore the bank knows the same transfers by the same id.
        parts = [str(await transfer_files.came_to_nothing(connection)), *(x.id for x in due)]
        file_id = f"SEPA-{hashlib.sha256(' '.join(parts).encode()).hexdigest()[:20].upper()}"
        messages = [ValidatedMessage.of(_filing(x, file_id), sender) for x in due]
        stored = await intake.store(connection, messages, sender)
        debtor = settings.bank_account.model_dump(exclude_none=True)
        file = TransferFile(file_id, name, debtor, now, day or today)
        await transfer_files.add(connection, file, stored.positions)
    await intake.wake_for(stored)
    return file_id


def _filing(transfer: Transfer, file_id: str) -> Incoming:
    event = {"id": f"{file_id}/{transfer.id}", "source": _SOURCE, "type": "refund.file"}
    data = {"refund_id": transfer.id, "file_id": file_id}
    return Incoming(jsontext.dumps(event | {"data": data}).encode(), transfer.id)
