"""Invoices and standalone notes whose entries cannot be shown in their entity's currency."""

from collections.abc import Mapping

from ..books import rates
from ..database import Connection
from .attention import Group, Item, item_of
from .attention_commands import publishing_one_of

MISSING_RATE = "missing_rate"
_ACTION = (
    "Give the rate in place of RATE. Until then the exports lack these figures in the books'"
    " currency, and the month cannot be closed."
)


async def group(
    connection: Connection, currencies: Mapping[str, str], most: int, skip: int
) -> Group:
    """Within a transaction. `currencies` has that of each entity which names one."""
    count, lacking = (
        await rates.missing(connection, currencies, most, skip) if currencies else (0, [])
    )
    return Group(
        kind=MISSING_RATE,
        title="Missing exchange rates",
        action=_ACTION,
        count=count,
        amounts={},
        items=[_item(missing) for missing in lacking],
    )


def _item(missing: rates.MissingRate) -> Item:
    kind = "invoice" if missing.invoice_id else "credit_note"
    data = {f"{kind}_id": missing.invoice_id or missing.note_id, "exchange_rate": "RATE"}
    holder = f"the invoice {missing.invoice_id}" if missing.invoice_id else "it"
    return item_of(
        MISSING_RATE,
        subject=missing.note_number or missing.invoice_id,
        cause=f"{holder} does not say what 1 {missing.currency} is in {missing.books_currency}",
        since=missing.since,
        customer_id=missing.customer_id,
        invoice_id=missing.invoice_id,
        credit_note_id=missing.note_id,
        credit_note_number=missing.note_number,
        commands=publishing_one_of(f"{kind}.supplement", data),
    )
