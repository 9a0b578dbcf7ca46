"""Finding what a callback is about, among the payments that it may speak for."""

from collections.abc import Sequence
from typing import NamedTuple

from ..database import Connection
from .refund_requests import options_of


class Scope(NamedTuple):
    """Whose callback it is."""

    provider: str
    # Those that verified it. Empty if it speaks for every entity.
    accounts: list[str]
    all_accounts: list[str]


class OurRefund(NamedTuple):
    payment_reference: str
    is_in_scope: bool
    connected_account: str | None


def account_of(provider: str, all_accounts: str) -> str:
    """SQL for the account that serves a row's `entity`, as `Policy.account` chooses it."""
    own = f"{provider} || ':' || entity"
    return f"CASE WHEN {own} = ANY({all_accounts}::text[]) THEN {own} ELSE {provider} END"


def in_scope(provider: str = "$1", accounts: str = "$2", all_accounts: str = "$3") -> str:
    """SQL on a row's `entity`, given SQL for the fields of a `Scope`."""
    account = account_of(provider, all_accounts)
    return f"(cardinality({accounts}::text[]) = 0 OR {account} = ANY({accounts}))"


async def our_refund(connection: Connection, scope: Scope, refund_id: str) -> OurRefund | None:
    row = await connection.fetchrow(
        f"""
        SELECT payment_reference, {in_scope()},
            (SELECT refund_options FROM payments WHERE id = payment_id)
        FROM refunds JOIN notes ON notes.id = note_id WHERE provider = $1 AND refunds.id = $4
        """,
        *scope,
        refund_id,
    )
    return OurRefund(row[0], row[1], options_of(row[2]).connected_account) if row else None


async def references_to_use(
    connection: Connection, scope: Scope, names: Sequence[str]
) -> Sequence[str]:
    """The name by which the books know a payment. Until they do, it may come under any."""
    if len(names) < 2:
        return names
    known = await connection.fetchval(
        f"""
        SELECT reference FROM payments JOIN invoices ON invoices.id = invoice_id
        WHERE provider = $1 AND reference = ANY($4) AND {in_scope()}
        ORDER BY payments.status = 'failed', array_position($4, reference) LIMIT 1
        """,
        *scope,
        names,
    )
    return [known] if known else names
