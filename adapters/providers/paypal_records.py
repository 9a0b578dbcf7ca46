"""Reading PayPal's refunds and disputes."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from .amounts import major_units
from .interface import DisputeNotice, DisputeStatus, RefundNotice, RefundStatus

_STATUSES: dict[str, RefundStatus] = {
    "COMPLETED": "succeeded",
    "FAILED": "failed",
    "CANCELLED": "failed",
}
_BUYER_WON = ("RESOLVED_BUYER_FAVOUR", "RESOLVED_BUYER_FAVOR", "ACCEPTED")
_CAPTURE_LINK = re.compile(r"/payments/captures/([^/?]+)$")


def our_id(record: dict[str, Any]) -> str | None:
    return record.get("custom_id") or record.get("invoice_id")


def refund(record: dict[str, Any]) -> RefundNotice:
    status = _STATUSES.get(record["status"], "pending")
    links = (_CAPTURE_LINK.search(link["href"]) for link in record.get("links", ()))
    reason = record.get("status_details", {}).get("reason") or record["status"]
    return RefundNotice(
        id=record["id"],
        payment_references=[unquote(found[1]) for found in links if found],
        status=status,
        amount=major_units(record["amount"]["value"]),
        currency=record["amount"]["currency_code"],
        refund_id=our_id(record),
        failure_reason=reason if status == "failed" else None,
    )


def disputes(record: dict[str, Any]) -> Iterator[DisputeNotice]:
    """One for each capture in dispute. With several, each is taken to be disputed whole."""
    status: DisputeStatus = "open"
    amount, outcome = record.get("dispute_amount"), record.get("dispute_outcome", {})
    if record["status"] == "RESOLVED":
        status = "lost" if outcome.get("outcome_code") in _BUYER_WON else "won"
        amount = (outcome.get("amount_refunded") if status == "lost" else None) or amount
    captures = [x["seller_transaction_id"] for x in record["disputed_transactions"]]
    amount = amount if len(captures) == 1 else None
    updated = record.get("update_time")
    for capture in captures:
        yield DisputeNotice(
            id=record["dispute_id"] + f":{capture}" * (len(captures) > 1),
            payment_references=[capture],
            status=status,
            amount=major_units(amount["value"]) if amount else None,
            currency=amount["currency_code"] if amount else None,
            stage=int(datetime.fromisoformat(updated).timestamp()) if updated else 0,
        )
