"""Keeping billing systems' copies of notes in step with the books."""

import hashlib
import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from creditnotes.adapters.billing.copies import (
    Copy,
    CreditSpent,
    Wanted,
    Write,
    cannot_lower,
    cannot_raise,
)
from creditnotes.adapters.postgres.billing import copies
from creditnotes.adapters.postgres.billing.copies import WRITE_BACK, Early, Surroundings
from creditnotes.adapters.postgres.database import Pool, snapshot, transaction
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.outbox.obligations import Owed
from creditnotes.adapters.postgres.reads import queries
from creditnotes.adapters.providers import Declined, NotYet
from creditnotes.domain.books.notes import Note
from creditnotes.domain.engine.decide import Decision

from ..outbox.errand import Errand, Job, LeaseLost
from ..refunds.retry_rules import Verdict
from ..runtime.roles import REFUNDS
from .accounts import BillingAccount
from .wanted import set_off, unmirrored_debit, wanted_of

_MOST_WRITES = 10


def outbox_account(account: BillingAccount) -> str:
    """Apart from the provider of the same name, as its key may allow refunds and not notes."""
    return f"billing/{account.name}"


async def owe_unwritten(pool: Pool, account: BillingAccount) -> None:
    if account.connector.writes_back:
        name, since = outbox_account(account), await account.go_live()
        async with pool.acquire() as connection:
            await copies.owe_unwritten(connection, name, account.system, account.entity, since)


async def early_notes(account: BillingAccount) -> Early:
    return Early(
        account.entity, account.system, await account.go_live(), await account.connected_at()
    )


async def hand_over(pool: Pool, account: BillingAccount) -> None:
    """Owe the credit that is left on notes from before go-live, but not the notes."""
    if account.connector.writes_back:
        name, early = outbox_account(account), await early_notes(account)
        async with transaction(pool) as connection:
            owed = (
                Owed(WRITE_BACK, note_id, name, note_id, None, customer_id, position)
                for note_id, customer_id, position in await copies.hand_over(connection, early)
            )
            await obligations.owe(connection, owed)


class WriteBack(Errand):
    """A note is owed whenever it changes. A customer's notes are written in the order of issue."""

    role = REFUNDS
    at_once = 4

    def __init__(self, pool: Pool, accounts: Iterable[BillingAccount], deployment: str) -> None:
        self._pool, self._deployment = pool, deployment
        self._accounts = {outbox_account(account): account for account in accounts}
        self._name_of = {account.entity: name for name, account in self._accounts.items()}
        self.accounts = tuple(self._accounts)

    def owed(self, decisions: Sequence[Decision]) -> Iterator[Owed]:
        for note in (note for decision in decisions for note in decision.notes):
            if (account := self._name_of.get(note.entity)) and _may_need_a_write(note):
                yield Owed(
                    WRITE_BACK, note.id, account, note.id, None, note.customer_id, note.position
                )

    async def hold_pay_out(self, refund_id: str) -> Verdict:
        """Credit is paid out here only once it has been taken back there."""
        async with self._pool.acquire() as connection:
            held = await copies.pay_out_held(connection, refund_id, self.accounts)
        if held == "blocked":
            return "the billing system spent this credit before it could be taken back there"
        return NotYet("the credit must first be taken back in the billing system") if held else None

    async def perform(self, job: Job) -> None:
        account, note_id = self._accounts[job.obligation.account], job.obligation.subject
        go_live, connected_at = await account.go_live(), await account.connected_at()
        async with snapshot(self._pool) as connection:
            [note] = await queries.load_notes(connection, [note_id])
            around = await copies.surroundings(connection, note_id, account.system, connected_at)
            invoice = await queries.load_invoice(connection, note.invoice_id or "")
        if note.is_overpayment or (invoice and invoice.billing_system != account.system):
            invoice = None
        # A note that has been written is followed, even if go-live has since been moved.
        is_early = (
            not (note.imported or around.is_followed) and (note.issued_at or go_live) < go_live
        )
        wanted = wanted_of(note, None if around.credit_only else invoice, around, account.id_there)
        if is_early or note.expires_at or not around.is_connected:
            async with self._pool.acquire() as connection:
                await copies.hasten_pay_outs(connection, note_id)
        else:
            await self._follow(job, account, note, wanted, around)
        system = account.system.title()
        if is_early or around.credit_only:
            is_new = any((x.applied_at or go_live) >= go_live for x in note.applications)
            if is_new and (amount := set_off(note, invoice)) > 0:
                raise cannot_lower(system, wanted, amount)
        elif invoice and (amount := unmirrored_debit(note, invoice, around)):
            raise cannot_raise(system, wanted, amount)

    async def _follow(
        self, job: Job, account: BillingAccount, note: Note, wanted: Wanted, around: Surroundings
    ) -> None:
        digest = hashlib.sha256(repr(wanted).encode()).hexdigest()
        if digest != around.in_step_with:
            copy = await self._bring_in_step(job, account, wanted, around)
            await self._keep(job, note, wanted, copy, None if copy.obstacle else digest)
            if copy.obstacle:
                raise copy.obstacle

    async def _bring_in_step(
        self, job: Job, account: BillingAccount, wanted: Wanted, around: Surroundings
    ) -> Copy:
        connector = account.connector
        tried: list[tuple[Write, Declined | None]] = []
        # A refusal is kept under its key, and would be replayed after its cause was mended.
        refusals = (await job.earlier_outcomes()).count("declined")
        while True:
            copy = await account.call(partial(connector.copy_of, wanted))
            if not (write := copy.next_write):
                return copy
            earlier = [refusal for before, refusal in tried if before == write]
            if earlier or len(tried) == _MOST_WRITES:
                lag = NotYet(f"{account.name} does not yet show what was written to it")
                return copy._replace(obstacle=next(filter(None, earlier), lag))
            if not (tried or around.is_followed):
                async with self._pool.acquire() as connection:
                    if not await copies.expect(connection, wanted.note_id, wanted.credit):
                        raise NotYet("its credit was handed over meanwhile")
            name = "\x00".join((self._deployment, wanted.note_id, write.step, str(refusals)))
            send = partial(connector.write, write, str(uuid.uuid5(uuid.NAMESPACE_OID, name)))
            try:
                await job.attempt(write.title, partial(account.call, send))
            except Declined as refusal:
                # The invoice may have been paid, or the credit spent, since it was read.
                tried.append((write, refusal))
                refusals += 1
            else:
                tried.append((write, None))

    async def _keep(
        self, job: Job, note: Note, wanted: Wanted, copy: Copy, in_step_with: str | None
    ) -> None:
        pay_outs = [refund.id for refund in note.refunds if refund.from_credit]
        cleared = pay_outs if copy.credit <= wanted.credit else []
        blocked = pay_outs if isinstance(copy.obstacle, CreditSpent) else []
        async with transaction(self._pool) as connection:
            if not await obligations.renew(connection, job.obligation):
                raise LeaseLost
            figures = copy.credited, copy.credit, in_step_with
            if await copies.keep(connection, note.id, *figures, cleared, blocked):
                await obligations.wake_line(connection, job.obligation)
                await copies.hasten_pay_outs(connection, note.id)


def _may_need_a_write(note: Note) -> bool:
    if note.kind != "credit" or not note.is_issued or note.expires_at:
        return False
    return not note.imported or bool(note.reversed or note.issued_outcome or _has_paid_out(note))


def _has_paid_out(note: Note) -> bool:
    return any(refund.from_credit for refund in note.refunds)
