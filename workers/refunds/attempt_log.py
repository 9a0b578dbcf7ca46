"""Recording attempts and answers, for many calls in one commit."""

from collections import defaultdict
from dataclasses import dataclass

import structlog

from creditnotes.adapters.postgres.database import transaction
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.refunds import provider_accounts, refund_calls
from creditnotes.adapters.postgres.refunds.refund_calls import Call

from ..issuing.intake import Intake
from ..runtime.grouping import Grouped
from .provider_messages import provider_sender

log = structlog.get_logger()
# Each commit of answers takes the inbox's lock and makes a batch for the lanes.
_REST_SECONDS = 0.15


@dataclass(frozen=True, slots=True)
class Answer:
    call: Call
    account: str
    provider_message: ValidatedMessage
    is_refusal: bool
    # The attempt that it is the reply to.
    attempt: int | None


class RefundRecords:
    """`begin_attempt` gives None, and `store` False, where the lease has been lost."""

    def __init__(self, intake: Intake) -> None:
        self._intake, self.pool = intake, intake.pool
        self.begin_attempt = Grouped(self._begin_attempts)
        self.store = Grouped(self._store, _REST_SECONDS)

    async def _begin_attempts(self, calls: list[Call]) -> list[int | None]:
        async with self.pool.acquire() as connection:
            return await refund_calls.begin_attempts(connection, calls)

    async def _store(self, answers: list[Answer]) -> list[bool]:
        intake, has_queued, has_results = self._intake, False, False
        async with transaction(intake.pool) as connection:
            held = await refund_calls.finish(
                connection, [x.call for x in answers], [x.attempt for x in answers if x.attempt]
            )
            # A refund that exists is a fact whoever holds the lease. A refusal is not: the new
            # holder's request may be succeeding at this moment.
            kept = [(x.call.refund_id, x.call.lease) in held or not x.is_refusal for x in answers]
            resumed = await provider_accounts.resume(connection, {x.account for x in answers})
            by_provider = defaultdict(list)
            for answer, keep in zip(answers, kept, strict=True):
                if keep:
                    by_provider[answer.call.provider].append(answer.provider_message)
            for provider, messages in by_provider.items():
                sender = provider_sender(provider)
                stored = await intake.store(connection, messages, sender)
                has_queued |= stored.has_queued
                has_results |= stored.has_results
        for account in resumed:
            log.warning("provider account resumed", account=account)
        await intake.waker.wake(messages=has_queued, events=has_results, refunds=bool(resumed))
        return kept
