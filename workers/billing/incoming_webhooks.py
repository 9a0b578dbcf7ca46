"""A billing system's webhook: verified, and noted as objects to fetch. Nothing is called."""

from collections.abc import Iterable, Mapping

from creditnotes.adapters.billing.mapping import MALFORMED, cause
from creditnotes.adapters.postgres.billing import objects
from creditnotes.adapters.postgres.database import Pool
from creditnotes.adapters.providers import BadCallback

from ..refunds.callbacks import UnreadableCallback, check_ids
from .accounts import BillingAccount


async def take_webhook(
    pool: Pool, accounts: Iterable[BillingAccount], headers: Mapping[str, str], body: bytes
) -> None:
    """Raises `BadCallback` unless one of the accounts verifies it."""
    reasons, is_verified = [], False
    for account in accounts:
        try:
            refs = account.connector.read_webhook(headers, body)
            check_ids(part for ref in refs for part in ref)
        except BadCallback as error:
            reasons.append(str(error))
            continue
        except MALFORMED as error:
            raise UnreadableCallback(cause(error)) from error
        is_verified = True
        if refs:
            async with pool.acquire() as connection:
                await objects.note_changes(connection, account.name, dict.fromkeys(refs))
    if not is_verified:
        raise BadCallback("; ".join(dict.fromkeys(reasons)))
