"""A provider that moves no real money, and misbehaves as the payment's reference asks."""

import zlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Money
from creditnotes.domain.values.money import to_major

from ..postgres.database import Connection, Lock, Pool, lock, transaction
from ..postgres.rows import shaped
from . import OutcomeUnknown, Provider, ProviderRefund, RefundRequest, Unavailable

_FLAKY_FAILURES = 2
_STATUS_BY_PREFIX = {"stuck": "pending", "decline": "failed"}

# Stores what the sandbox says of its own accord about one of our refunds.
Callback = Callable[[RefundRequest, ProviderRefund], Awaitable[None]]


class Payout(TypedDict):
    payment_reference: str
    amount: Money
    currency: str


class Sandbox(Provider):
    """Its record is in the database, so that every worker meets the same provider."""

    pays_other_methods = True
    key_lifetime = timedelta.max

    def __init__(self, pool: Pool, call_back: Callback) -> None:
        self._pool = pool
        self._call_back = call_back

    async def refund(self, request: RefundRequest) -> ProviderRefund:
        reference = request.payment_reference
        if reference.startswith("decline_once"):
            async with transaction(self._pool) as connection:
                status, requests = await _decline_the_first(connection, request)
        else:
            prefixes = (
                x for prefix, x in _STATUS_BY_PREFIX.items() if reference.startswith(prefix)
            )
            status, requests = await _receive(self._pool, request, next(prefixes, "succeeded"))
        if status is None:
            raise Unavailable("the sandbox is unavailable")
        if reference.startswith("lost_reply") and requests == 1:
            raise OutcomeUnknown("the sandbox did not reply in time")
        refund = _refund(request, status)
        if reference.startswith(("early_callback", "late_fail")):
            await self._call_back(request, refund)
        if reference.startswith("late_fail") and status == "succeeded":
            await self._pool.execute(
                "UPDATE sandbox_refunds SET status = 'failed' WHERE key = $1", request.key
            )
            reason = "the bank sent the money back"
            await self._call_back(request, replace(refund, status="failed", failure_reason=reason))
        return refund

    async def look_up(self, request: RefundRequest) -> ProviderRefund | None:
        status = await self._pool.fetchval(
            "SELECT status FROM sandbox_refunds WHERE key = $1", request.key
        )
        return _refund(request, status) if status else None


async def paid(connection: Connection, references: Sequence[str]) -> list[Payout]:
    """What the sandbox paid to these payments and did not take back."""
    rows = await connection.fetch(
        """
        SELECT payment_reference, amount, currency FROM sandbox_refunds
        WHERE payment_reference = ANY($1) AND status = 'succeeded' ORDER BY ordinal
        """,
        references,
    )
    return [shaped(Payout, row, amount=to_major(row["amount"], row["currency"])) for row in rows]


async def _decline_the_first(
    connection: Connection, request: RefundRequest
) -> tuple[str | None, int]:
    reference = request.payment_reference
    await lock(connection, Lock.SANDBOX, zlib.crc32(reference.encode()) >> 1)
    query = "SELECT true FROM sandbox_refunds WHERE payment_reference = $1 LIMIT 1"
    had_one = await connection.fetchval(query, reference)
    return await _receive(connection, request, "succeeded" if had_one else "failed")


async def _receive(
    database: Connection | Pool, request: RefundRequest, status: str
) -> tuple[str | None, int]:
    """The refund's status, None while it is not accepted, and how often it has been asked for."""
    row = await database.fetchrow(
        """
        INSERT INTO sandbox_refunds AS known (key, payment_reference, amount, currency, status)
        VALUES ($1, $2, $3, $4, CASE WHEN $6 = 0 THEN $5 END)
        ON CONFLICT (key) DO UPDATE SET requests = known.requests + 1,
            status = coalesce(known.status, CASE WHEN known.requests >= $6 THEN $5 END)
        RETURNING status, requests
        """,
        request.key,
        request.payment_reference,
        request.amount_minor,
        request.currency,
        status,
        _FLAKY_FAILURES if request.payment_reference.startswith("flaky") else 0,
    )
    assert row
    return row["status"], row["requests"]


def _refund(request: RefundRequest, status: Any) -> ProviderRefund:
    reason = "the card was declined" if status == "failed" else None
    return ProviderRefund(f"sbx_{request.key}", status, request.amount_minor, reason)
