"""What people need to know of refunds that are not over, and of accounts that are paused."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Money, Time
from creditnotes.domain.values.money import to_major

from ..database import PLAN_FENCE, Connection
from ..rows import shaped
from .refund_calls import UNANSWERED

# Most urgent first.
State = Literal[
    # Only a person can tell what the provider did: `refund.record`.
    "flagged",
    # The customer is still owed the money: `refund.resolve`.
    "failed",
    # A person must pay it to a bank account, and then `refund.record` it.
    "transfer",
    # A request went unanswered. It is being sent again under its key, or looked up.
    "unknown",
    # The provider has not taken it yet.
    "queued",
    # The provider has it, and has not finished.
    "accepted",
]
STATES: tuple[State, ...] = get_args(State)

_UNSETTLED = f"""
SELECT refund.*, call.due_at, coalesce(call.account, refund.provider) AS account,
    CASE WHEN status = 'failed' THEN owed ELSE amount END AS open_amount,
    CASE
        WHEN status = 'failed' THEN 'failed'
        WHEN origin = 'bank' THEN 'transfer'
        WHEN coalesce(call.flagged_at, checked.flagged_at) IS NOT NULL THEN 'flagged'
        WHEN call.refund_id IS NULL THEN 'accepted'
        WHEN call.lease > 0 AND EXISTS (
            SELECT FROM refund_attempts WHERE refund_id = refund.id AND {UNANSWERED}
                -- Not one that is still under way.
                AND (outcome IS NOT NULL OR started_at < now() - interval '30 seconds')
            {PLAN_FENCE}
        ) THEN 'unknown'
        ELSE 'queued'
    END AS state,
    CASE WHEN status = 'failed' THEN failure_reason
        WHEN origin = 'bank' THEN format('to %s, %s; %s', bank_account ->> 'name',
            bank_account ->> 'iban', coalesce('in the file ' || transfer_file, 'in no file'))
        ELSE coalesce(call.last_error, checked.last_error) END AS cause,
    CASE WHEN status = 'failed' THEN updated_at ELSE created_at END AS since
FROM refunds AS refund
LEFT JOIN refund_calls AS call ON call.refund_id = refund.id
LEFT JOIN refund_checks AS checked USING (provider, provider_refund_id, payment_reference)
WHERE status = 'pending' OR owed > 0
"""


class UnsettledRefund(TypedDict):
    id: str
    state: State
    cause: str | None
    credit_note_id: str
    credit_note_number: str
    customer_id: str
    entity: str
    invoice_id: str | None
    provider: str
    account: str
    payment_id: str | None
    payment_reference: str
    provider_refund_id: str | None
    amount: Money
    currency: str
    since: Time
    next_try_at: Time | None
    attempts: int


class PausedAccount(TypedDict):
    account: str
    provider: str
    cause: Literal["down", "credentials", "rate_limited", "setup"]
    detail: str
    paused_at: Time
    next_try_at: Time
    refunds_waiting: int


async def listed(
    connection: Connection, states: Sequence[str] = STATES, limit: int = 200
) -> list[UnsettledRefund]:
    """In the order of `states`, then oldest first. A failed one's `amount` is what it owes."""
    rows = await connection.fetch(
        f"""
        SELECT shown.id, state, cause, note_id AS credit_note_id, number AS credit_note_number,
            customer_id, entity, invoice_id, provider, account, payment_id, payment_reference,
            provider_refund_id, open_amount AS amount, shown.currency, since,
            CASE WHEN state <> 'flagged' THEN due_at END AS next_try_at,
            (SELECT count(*) FROM refund_attempts WHERE refund_id = shown.id) AS attempts
        FROM (
            SELECT * FROM ({_UNSETTLED}) AS unsettled WHERE state = ANY($1)
            ORDER BY array_position($1, state), since, id LIMIT $2
        ) AS shown JOIN notes ON notes.id = note_id
        ORDER BY array_position($1, state), since, shown.id
        """,
        list(states),
        limit,
    )
    return [
        shaped(UnsettledRefund, row, amount=to_major(row["amount"], row["currency"]))
        for row in rows
    ]


async def totals(connection: Connection) -> list[Any]:
    """Rows of `state`, `provider`, `currency`, `count`, `amount_minor` and `oldest_at`."""
    return await connection.fetch(
        f"""
        SELECT state, provider, currency, count(*), sum(open_amount) AS amount_minor,
            min(since) AS oldest_at
        FROM ({_UNSETTLED}) AS unsettled GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
        """
    )


async def paused_accounts(connection: Connection) -> list[PausedAccount]:
    """Those that hold refunds up."""
    rows = await connection.fetch(
        """
        SELECT account, split_part(account, ':', 1) AS provider, cause, detail, paused_at,
            next_try_at, refunds_waiting
        FROM provider_pauses AS pause, LATERAL (
            SELECT count(*) AS refunds_waiting FROM refund_calls
            WHERE account = pause.account AND flagged_at IS NULL
        ) AS calls
        WHERE refunds_waiting > 0 ORDER BY account
        """
    )
    return [shaped(PausedAccount, row) for row in rows]
