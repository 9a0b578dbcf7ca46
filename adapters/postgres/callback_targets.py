"""Finding what a callback is about."""

from collections.abc import Sequence
from dataclasses import replace

from ..providers import DisputeNotice
from .database import Connection


async def reference_of_refund(connection: Connection, provider: str, refund_id: str) -> str | None:
    reference: str | None = await connection.fetchval(
        "SELECT payment_reference FROM refunds WHERE id = $1 AND provider = $2", refund_id, provider
    )
    return reference


async def references_to_use(
    connection: Connection, provider: str, names: Sequence[str]
) -> Sequence[str]:
    """The name by which the books know a payment. Until they do, it may come under any."""
    if len(names) < 2:
        return names
    known = await connection.fetchval(
        """
        SELECT reference FROM payments WHERE reference = ANY($2) AND provider = $1
        ORDER BY status = 'failed', array_position($2, reference) LIMIT 1
        """,
        provider,
        names,
    )
    return [known] if known else names


async def furthest_stage(
    connection: Connection, provider: str, notice: DisputeNotice
) -> DisputeNotice:
    """Note what `notice` says, and return the dispute as it now stands."""
    await connection.execute(
        """
        INSERT INTO provider_disputes AS known VALUES ($1, $2, $3, $4, $5, $6, $7)
        ON CONFLICT (provider, id) DO UPDATE
        SET (stage, status, amount, currency) = ($4, $5, $6, $7) WHERE known.stage <= $4
        """,
        provider,
        notice.id,
        notice.payment_references,
        notice.stage,
        notice.status,
        notice.amount,
        notice.currency,
    )
    row = await connection.fetchrow(
        """
        UPDATE provider_disputes
        SET payment_references = coalesce(nullif($3::text[], '{}'), payment_references)
        WHERE provider = $1 AND id = $2
        RETURNING payment_references, stage, status, amount, currency
        """,
        provider,
        notice.id,
        notice.payment_references,
    )
    assert row
    return replace(notice, **row)
