"""What billing systems last showed of our notes, and what decides what they should show."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Literal, NamedTuple

from ..database import Connection

WRITE_BACK = "write-back"
_IS_CONNECTED = """EXISTS (
    SELECT FROM invoices WHERE (customer_id, entity) = (notes.customer_id, notes.entity)
        AND billing_system = $2)"""


def _spent_there(since: str) -> str:
    """Of a note's credit. A billing system tells the time in whole seconds."""
    return f"""(
        SELECT coalesce(sum((spend -> 'matched' ->> notes.id)::bigint), 0)::bigint
        FROM invoices, json_array_elements(spent_upstream) AS spend
        WHERE invoices.id = ANY(ARRAY(SELECT invoice_id FROM applications WHERE note_id = notes.id))
            AND (spend ->> 'spent_at')::timestamptz >= date_trunc('second', {since}))"""


class Surroundings(NamedTuple):
    """Of a note."""

    # Its customer has an invoice from the billing system.
    is_connected: bool
    # Of its credit, what the billing system spent, and took back by itself.
    spent_there: int
    taken_back_there: int
    # What our debit notes put back on the amount due, and when the last was issued.
    raised: int
    reversed_at: datetime | None
    # Of its invoice.
    overpayments_returned: int
    in_step_with: str | None
    # A write has been sent, or its credit handed over. The latter alone writes no note.
    is_followed: bool
    credit_only: bool


async def surroundings(
    connection: Connection, note_id: str, system: str, connected_at: datetime
) -> Surroundings:
    """What was spent before the first connection was there already, so is not handed over."""
    since = "CASE WHEN credit_only THEN $3::timestamptz ELSE '-infinity' END"
    row = await connection.fetchrow(
        f"""
        SELECT {_IS_CONNECTED}, {_spent_there(since)},
            debits.*, (
                SELECT coalesce(sum(total - reversed), 0)::bigint FROM notes AS other
                WHERE other.invoice_id = notes.invoice_id AND reason = 'overpayment'
                    AND kind = 'credit' AND draft IS NULL),
            in_step_with, copy.note_id IS NOT NULL, coalesce(credit_only, false)
        FROM notes LEFT JOIN billing_copies AS copy ON copy.note_id = notes.id, LATERAL (
            SELECT coalesce(sum(taken) FILTER (WHERE imported), 0)::bigint AS taken_back_there,
                coalesce(sum(total - taken) FILTER (WHERE NOT imported), 0)::bigint AS raised,
                max(issued_at)
            FROM notes AS debit, CAST(debit.details ->> 'taken_back' AS bigint) AS taken
            WHERE debit.reverses = $1 AND debit.draft IS NULL
        ) AS debits
        WHERE id = $1
        """,
        *(note_id, system, connected_at),
    )
    assert row
    return Surroundings(*row)


async def expect(connection: Connection, note_id: str, credit: int) -> bool:
    """Before a note's first write, which may be made unheard. False if it is followed already."""
    status = await connection.execute(
        "INSERT INTO billing_copies VALUES ($1, 0, $2, NULL, '{}', '{}') ON CONFLICT DO NOTHING",
        note_id,
        credit,
    )
    return status != "INSERT 0 0"


async def keep(
    connection: Connection,
    note_id: str,
    credited: int,
    credit: int,
    in_step_with: str | None,
    cleared: Sequence[str],
    blocked: Sequence[str],
) -> bool:
    """Says whether that is news."""
    status = await connection.execute(
        """
        INSERT INTO billing_copies AS old VALUES ($1, $2, $3, $4, $5, $6)
        ON CONFLICT (note_id) DO UPDATE SET credited = $2, credit = $3, in_step_with = $4,
            cleared_refunds = $5, blocked_refunds = $6, read_at = now()
        WHERE (old.credited, old.credit, old.in_step_with, old.cleared_refunds, old.blocked_refunds)
            IS DISTINCT FROM ($2, $3, $4, $5, $6)
        """,
        *(note_id, credited, credit, in_step_with, cleared, blocked),
    )
    return status != "INSERT 0 0"


async def hasten_pay_outs(connection: Connection, note_id: str) -> None:
    await connection.execute(
        """
        UPDATE refund_calls SET due_at = now(), last_error = NULL WHERE refund_id = ANY(ARRAY(
            SELECT refund_id FROM refund_calls JOIN refunds ON refunds.id = refund_id
            WHERE note_id = $1 AND from_credit AND NOT leased
                AND NOT EXISTS (SELECT FROM refund_attempts WHERE refund_id = refunds.id)
            FOR UPDATE OF refund_calls SKIP LOCKED))
        """,
        note_id,
    )


async def pay_out_held(
    connection: Connection, refund_id: str, writing: Collection[str] | None = None
) -> Literal["waits", "blocked"] | None:
    """Whether the refund pays out credit that the billing system still has, or has spent.

    An account that is not among `writing` will be given no more than it has.
    """
    held: Literal["waits", "blocked"] | None = await connection.fetchval(
        """
        SELECT CASE WHEN $1 = ANY(cleared_refunds) THEN NULL
            WHEN $1 = ANY(blocked_refunds) THEN 'blocked'
            WHEN state <> 'done' AND (coalesce(account = ANY($3), true) OR coalesce(
                copy.credit > 0, (SELECT imported FROM notes WHERE id = refunds.note_id))
            ) THEN 'waits' END
        FROM refunds JOIN obligations ON (kind, subject) = ($2, refunds.note_id)
            LEFT JOIN billing_copies AS copy ON copy.note_id = refunds.note_id
        WHERE refunds.id = $1 AND from_credit
        """,
        *(refund_id, WRITE_BACK, writing),
    )
    return held


async def owe_unwritten(
    connection: Connection, account: str, system: str, entity: str, since: datetime
) -> None:
    """Notes from while nothing was written, or from before their customer was known there."""
    await connection.execute(
        f"""
        INSERT INTO obligations (kind, subject, account, note_id, line, place)
        SELECT $5, id, $1, id, customer_id, position FROM notes
        WHERE entity = $3 AND issued_at >= $4 AND kind = 'credit' AND NOT imported
            AND expires_at IS NULL
            AND NOT EXISTS (SELECT FROM billing_copies WHERE note_id = notes.id) AND {_IS_CONNECTED}
        ORDER BY id
        ON CONFLICT (kind, subject) DO UPDATE
        SET state = 'due', due_at = now(), owed_since = now(), ended_at = NULL
        WHERE obligations.state = 'done'
        """,
        *(account, system, entity, since, WRITE_BACK),
    )


# The books take a spend from the oldest note, so one of these may have paid for a later note's.
_EARLY_CREDIT = f"""
    FROM notes WHERE entity = $1 AND issued_at < $3 AND credit_balance > 0 AND NOT imported
        AND expires_at IS NULL AND {_IS_CONNECTED}
        AND (remaining > held OR {_spent_there("$4::timestamptz")} > 0)
        AND NOT EXISTS (SELECT FROM billing_copies WHERE note_id = notes.id)"""


class Early(NamedTuple):
    """Which notes are from before go-live."""

    entity: str
    system: str
    go_live: datetime
    connected_at: datetime


async def with_early_credit(connection: Connection, early: Early) -> int:
    """How many have credit that the billing system was never given."""
    return int(await connection.fetchval(f"SELECT count(*) {_EARLY_CREDIT}", *early))


async def hand_over(connection: Connection, early: Early) -> list[tuple[str, str, int]]:
    """From now on their credit is followed. Returns each one's id, customer and position."""
    rows = await connection.fetch(
        f"""
        WITH early AS (SELECT id, customer_id, position {_EARLY_CREDIT}), followed AS (
            INSERT INTO billing_copies
                (note_id, credited, credit, cleared_refunds, blocked_refunds, credit_only)
            SELECT id, 0, 0, '{{}}', '{{}}', true FROM early ON CONFLICT DO NOTHING)
        SELECT * FROM early
        """,
        *early,
    )
    return [(row[0], row[1], row[2]) for row in rows]


class Unwritten(NamedTuple):
    number: str
    cause: str


async def unwritten(connection: Connection, account: str) -> list[Unwritten]:
    rows = await connection.fetch(
        """
        SELECT number, coalesce(last_error, pause.detail, 'it waits for its turn')
        FROM obligations JOIN notes ON notes.id = note_id
            LEFT JOIN provider_pauses AS pause USING (account)
        WHERE account = $1 AND state IN ('due', 'refused') ORDER BY owed_since
        """,
        account,
    )
    return [Unwritten(*row) for row in rows]


async def credited_beyond_ours(
    connection: Connection, invoice_ids: Sequence[str]
) -> dict[str, int]:
    """By invoice: credit that a debit note took back from a copy which has to stand there."""
    rows = await connection.fetch(
        """
        SELECT invoice_id, sum(least(taken_back, copy.credited - total + reversed))::bigint
        FROM notes JOIN billing_copies AS copy ON note_id = id
        WHERE invoice_id = ANY($1) AND copy.credited > total - reversed GROUP BY 1
        """,
        invoice_ids,
    )
    return {row[0]: row[1] for row in rows}
