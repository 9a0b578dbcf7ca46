"""What a verified callback tells, turned into messages."""

import re
from collections.abc import Sequence
from typing import Any

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds import (
    callback_targets,
    provider_disputes,
    refund_checks,
    unclear_events,
)
from creditnotes.adapters.postgres.refunds.callback_targets import OurRefund, Scope
from creditnotes.adapters.postgres.refunds.provider_disputes import Dispute
from creditnotes.adapters.providers import DisputeNotice, Notice, RefundNotice, UnclearNotice

from .overlaps import overlaps
from .provider_messages import REFUND_UPDATED, provider_message

_OUR_REFUND_ID = re.compile(r"ref_[0-9a-f]{32}")


class NoticeReader:
    """For use under the inbox's lock, so that messages are stored in the order they are noted."""

    def __init__(self, connection: Connection, scope: Scope, *, reports_overlap: bool) -> None:
        self._connection = connection
        self._scope = scope
        self._reports_overlap = reports_overlap

    async def messages(self, notice: Notice) -> list[ValidatedMessage]:
        if isinstance(notice, RefundNotice):
            return await self._of_refund(notice) if notice.amount else []
        if isinstance(notice, DisputeNotice):
            return await self._of_dispute(notice)
        await self._keep(notice)
        return []

    async def _keep(self, notice: UnclearNotice) -> None:
        ours = await self._our_refund(notice.refund_id)
        names = [*notice.payment_references, *([ours.payment_reference] if ours else [])]
        await unclear_events.store(self._connection, self._scope, notice, names)

    async def _of_refund(self, notice: RefundNotice) -> list[ValidatedMessage]:
        fields: dict[str, Any] = {
            "provider_refund_id": notice.id,
            "amount": f"{notice.amount:f}",
            "currency": notice.currency,
            "status": notice.status,
            "failure_reason": notice.failure_reason,
        }
        ours = await self._our_refund(notice.refund_id)
        if not ours and _is_our_id(notice.refund_id):
            # Books restored from a backup lack it until its message is sent again, with its note.
            fields |= {"refund_id": notice.refund_id, "issue_note": False}
        elif (
            ours and ours.is_in_scope and notice.connected_account in (None, ours.connected_account)
        ):
            fields["refund_id"] = notice.refund_id
        else:
            # Any account can write our id on a refund of its own.
            ours = None
        references = await self._references(
            [ours.payment_reference] if ours else notice.payment_references
        )
        if notice.status == "pending" and not ours:
            await refund_checks.watch(self._connection, self._scope.provider, notice.id, references)
        messages = []
        for reference in references:
            if self._reports_overlap:
                await provider_disputes.note_refund(
                    self._connection, self._scope, reference, notice
                )
                for dispute in await self._revised(reference):
                    messages += await self._disputed(dispute)
            messages.append(self._message(REFUND_UPDATED, fields, reference))
        return messages

    async def _of_dispute(self, notice: DisputeNotice) -> list[ValidatedMessage]:
        dispute = await provider_disputes.note(self._connection, self._scope, notice)
        changed = {dispute.id: dispute}
        if self._reports_overlap and dispute.payment_references:
            changed |= {x.id: x for x in await self._revised(dispute.payment_references[0])}
        return [message for x in changed.values() for message in await self._disputed(x)]

    async def _revised(self, reference: str) -> list[Dispute]:
        """The payment's disputes and reversals that now count for another amount."""
        connection, scope = self._connection, self._scope
        if not (disputes := await provider_disputes.of_payment(connection, scope, reference)):
            return []
        found = overlaps(disputes, await provider_disputes.refunds_of(connection, scope, reference))
        return [
            await provider_disputes.set_overlap(connection, scope, dispute.id, found[dispute.id])
            for dispute in disputes
            if found[dispute.id] != dispute.overlap
        ]

    async def _disputed(self, dispute: Dispute) -> list[ValidatedMessage]:
        fields: dict[str, Any] = {"id": dispute.id, "status": dispute.status}
        if dispute.amount:
            rest = dispute.amount - dispute.overlap
            fields |= {"amount": f"{rest or dispute.amount:f}", "currency": dispute.currency}
            if not rest:
                fields["status"] = "won"
        facts = [fields]
        if dispute.reopened:
            # In the books a result is not undone by `open`, so a second dispute holds the money.
            hold, won = fields | {"id": f"{dispute.id}:reopened"}, {"status": "won"}
            facts = [hold, fields | won] if dispute.status == "open" else [fields, hold | won]
        stage = [dispute.stage, dispute.revision] if dispute.revision else dispute.stage
        # Some Adyen accounts give a dispute no id but its payment's.
        references = await self._references(dispute.payment_references or [dispute.id])
        return [
            self._message("payment.disputed", x, name, stage) for name in references for x in facts
        ]

    async def _our_refund(self, refund_id: str | None) -> OurRefund | None:
        if not (refund_id and _is_our_id(refund_id)):
            return None
        return await callback_targets.our_refund(self._connection, self._scope, refund_id)

    async def _references(self, names: Sequence[str]) -> Sequence[str]:
        return await callback_targets.references_to_use(self._connection, self._scope, names)

    def _message(
        self, kind: str, fields: dict[str, Any], reference: str, stage: int | list[int] = 0
    ) -> ValidatedMessage:
        whose = {"payment_reference": reference, "accounts": self._scope.accounts or None}
        return provider_message(self._scope.provider, kind, fields | whose, stage)


def _is_our_id(name: object) -> bool:
    return isinstance(name, str) and bool(_OUR_REFUND_ID.fullmatch(name))
