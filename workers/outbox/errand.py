"""A kind of obligation, and what its code is given while it holds one."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.outbox.obligations import Obligation, Owed
from creditnotes.adapters.providers import OutcomeUnknown, ProviderError
from creditnotes.domain.engine.decide import Decision

from ..refunds.provider_calls import error_text
from ..refunds.retry_rules import attempt_outcome
from ..runtime.logs import describe

T = TypeVar("T")


class LeaseLost(Exception):
    """Another worker has taken the obligation over."""


@dataclass(frozen=True)
class Job:
    pool: Pool
    obligation: Obligation

    async def attempt(self, title: str, request: Callable[[], Awaitable[T]]) -> T:
        """Make a request that changes something there. It is on record before it leaves."""
        async with self.pool.acquire() as connection:
            attempt = await obligations.begin_attempt(
                connection, self.obligation, title, self.obligation.note_id
            )
        if attempt is None:
            raise LeaseLost
        try:
            answer = await request()
        except ProviderError as error:
            await self._end(attempt, attempt_outcome(error), error_text(error))
            raise
        except Exception as error:
            unknown = OutcomeUnknown(describe(error))
            await self._end(attempt, "unknown", error_text(unknown))
            raise unknown from error
        await self._end(attempt, "answered", None)
        return answer

    async def earlier_outcomes(self) -> list[str]:
        async with self.pool.acquire() as connection:
            return await obligations.outcomes(connection, self.obligation)

    async def _end(self, attempt: int, outcome: str, detail: str | None) -> None:
        async with self.pool.acquire() as connection:
            await obligations.end_attempt(connection, attempt, outcome, detail)


class Errand(ABC):
    # The role of the workers that carry it out.
    role: str
    # Those that its obligations name. No payment provider or other errand may have such a name.
    accounts: Collection[str]
    # For each account, in one worker.
    at_once = 8

    @abstractmethod
    def owed(self, decisions: Sequence[Decision]) -> Iterable[Owed]:
        """What a batch makes owed. It runs in the batch's transaction, and does no I/O."""

    @abstractmethod
    async def perform(self, job: Job) -> None:
        """Return once it is done. It may be run again after that, if the worker dies.

        `Declined` and `CannotLookUp` leave it to a person. After any other error it is tried again,
        and an error with a `cause` pauses the account.
        """
