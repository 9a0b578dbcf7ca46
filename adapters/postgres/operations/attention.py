"""What needs a person: each thing with its cause, the money that it holds, and what settles it."""

from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Any, NotRequired

from typing_extensions import TypedDict

from creditnotes.domain.engine.shapes import Money, Time
from creditnotes.domain.messages.envelope import read_envelope
from creditnotes.domain.values.money import DIGITS, to_major, to_minor
from creditnotes.domain.values.refusals import Refused

from ..database import Connection
from ..refunds import unclear_events
from ..rows import shaped
from ..webhooks import webhook_reports
from .attention_commands import Remedy, Row
from .attention_kinds import KINDS, RECENTLY_REFUSED, Kind

FAILING_ENDPOINT = "failing_endpoint"
NAMES = (*(kind.name for kind in KINDS), FAILING_ENDPOINT)
_LIMITS = """WITH limits AS (
    SELECT clock() - $1::interval AS refused_since, clock() - $2::interval AS pending_before)"""
_LARGEST_BODY_READ = 32 * 1024


class Item(TypedDict):
    kind: str
    subject: str
    cause: str | None
    since: Time | None
    amount: Money | None
    currency: str | None
    customer_id: str | None
    invoice_id: str | None
    credit_note_id: str | None
    credit_note_number: str | None
    refund_id: str | None
    payment_id: str | None
    provider: str | None
    provider_refund_id: str | None
    position: int | None
    source: str | None
    message_id: str | None
    message_type: str | None
    endpoint_id: str | None
    commands: list[str]
    # Of the ways to settle it that the books were asked about, those that they would accept.
    ways: list[str]
    # Why they would accept none, or why one must wait.
    obstacle: str | None


class Fault(TypedDict):
    """What is known of an item that holds no money."""

    subject: str
    cause: str
    commands: list[str]
    since: NotRequired[Time | None]
    endpoint_id: NotRequired[str]


class Group(TypedDict):
    kind: str
    title: str
    action: str
    count: int
    amounts: dict[str, Money]
    items: list[Item]


_NOTHING_KNOWN: dict[str, Any] = dict.fromkeys(Item.__annotations__) | {"ways": []}
# Given messages as their customer, type and data: why each would be refused, if it would be.
Refusals = Callable[[Connection, Sequence[tuple[str, str, Row]]], Awaitable[list[Refused | None]]]


@dataclass(frozen=True)
class Limits:
    # How long a refusal is shown, and how long a provider may take before its refund is.
    refused_for: timedelta
    pending_for: timedelta


async def groups(
    connection: Connection,
    limits: Limits,
    refusals: Refusals,
    most: int,
    skip: int,
    only: Collection[str],
) -> list[Group]:
    """Every kind, with its count, its money in each currency, and up to `most` of its items."""
    found = [
        await _group(
            connection, kind, limits, refusals, most * (not only or kind.name in only), skip
        )
        for kind in KINDS
    ]
    endpoints = [
        _endpoint_item(endpoint)
        for endpoint in await webhook_reports.endpoints(connection)
        if endpoint["state"] != "active" or endpoint["failed"]
    ]
    action = "Mend the receiver, then resume it, and replay what was given up. No event is lost."
    return [*found, group_of(FAILING_ENDPOINT, "Failing endpoints", action, endpoints, most, skip)]


def group_of(kind: str, title: str, action: str, items: list[Fault], most: int, skip: int) -> Group:
    """For a kind that holds no money and has few items."""
    shown = [item_of(kind, **item) for item in items[skip : skip + most]]
    return Group(kind=kind, title=title, action=action, count=len(items), amounts={}, items=shown)


def item_of(kind: str, **known: object) -> Item:
    return shaped(Item, _NOTHING_KNOWN | known, kind=kind)


async def dismiss(
    connection: Connection, limits: Limits, positions: Sequence[int] | None, by: str
) -> list[int]:
    """Take the refusals and unclear events at `positions` off the list, or else every refusal.

    Returns those that were on it.
    """
    rows = await connection.fetch(
        f"""{_LIMITS}
        INSERT INTO dismissals (position, dismissed_by)
        SELECT position, $4 FROM results AS item
        WHERE {RECENTLY_REFUSED} AND ($3::bigint[] IS NULL OR position = ANY($3)) ORDER BY position
        ON CONFLICT DO NOTHING RETURNING position
        """,
        *(limits.refused_for, limits.pending_for, positions, by),
    )
    events = await unclear_events.dismiss(connection, positions, by) if positions else []
    return sorted([*(row["position"] for row in rows), *events])


async def _group(
    connection: Connection, kind: Kind, limits: Limits, refusals: Refusals, most: int, skip: int
) -> Group:
    values = (limits.refused_for, limits.pending_for)
    totals = await connection.fetch(
        f"""{_LIMITS} SELECT currency, count(*), sum(amount) AS amount
        FROM ({kind.query}) AS item GROUP BY 1 ORDER BY 1""",
        *values,
    )
    rows = []
    if totals and most:
        rows = await connection.fetch(
            f"{_LIMITS} SELECT * FROM ({kind.query}) AS item ORDER BY {kind.order}"
            f" LIMIT {most:d} OFFSET {skip:d}",
            *values,
        )
    items = await _items(connection, kind, rows, refusals)
    await _add_amounts_asked(connection, {x["position"]: x for x in items if x["position"]})
    return {
        "kind": kind.name,
        "title": kind.title,
        "action": kind.action,
        "count": sum(row["count"] for row in totals),
        "amounts": {
            row["currency"]: to_major(int(row["amount"]), row["currency"])
            for row in totals
            if row["currency"]
        },
        "items": items,
    }


async def _items(
    connection: Connection, kind: Kind, rows: Sequence[Any], refusals: Refusals
) -> list[Item]:
    known = [_NOTHING_KNOWN | dict(row) for row in rows]
    offers = [kind.commands(item) for item in known]
    messages = [
        (item["customer_id"], x.message_type, x.data)
        for item, offered in zip(known, offers, strict=True)
        for x in offered
        if isinstance(x, Remedy)
    ]
    answers = iter(await refusals(connection, messages))
    return [_item(kind, *pair, answers) for pair in zip(known, offers, strict=True)]


def _item(
    kind: Kind,
    item: dict[str, Any],
    offered: Sequence[str | Remedy],
    answers: Iterator[Refused | None],
) -> Item:
    commands, ways, refused = [], [], []
    for offer in offered:
        if isinstance(offer, str):
            commands.append(offer)
        elif refusal := next(answers):
            refused.append(refusal)
        else:
            ways.append(offer.way)
            commands += filter(None, [offer.command])
    telling = (x.detail for x in refused if not ways or x.code == "refund_in_progress")
    if item["currency"]:
        item["amount"] = to_major(int(item["amount"]), item["currency"])
    item["subject"] = item["subject"] or "unreadable message"
    item["obstacle"] = next(telling, None)
    return shaped(Item, item, kind=kind.name, commands=commands, ways=ways)


def _endpoint_item(endpoint: webhook_reports.EndpointReport) -> Fault:
    name, state = endpoint["name"], endpoint["state"]
    cause, commands = {
        "active": (endpoint["last_error"] or "it failed earlier", []),
        "failing": (endpoint["last_error"], [f"resume {name}"]),
        "paused": (f"paused: {endpoint['pause_reason']}", [f"resume {name}"]),
        "unserved": ("no running worker has it in its settings", [f"remove {name}"]),
    }[state]
    commands += [f"replay --endpoint {name} --failed"] * bool(endpoint["failed"])
    since = endpoint["paused_at"] or endpoint["failing_since"] or endpoint["oldest_failed_at"]
    return {
        "subject": f"{name} ({endpoint['origin']})",
        "endpoint_id": name,
        "cause": f"{cause}; {endpoint['pending']:,} to send, {endpoint['failed']:,} given up",
        "since": since or endpoint["oldest_pending_at"],
        "commands": [f"creditnotes webhooks {command}" for command in commands],
    }


async def _add_amounts_asked(connection: Connection, items: dict[int, Item]) -> None:
    """A message holds no money in the books, so it shows the amount that it names, if any."""
    if not items:
        return
    rows = await connection.fetch(
        "SELECT position, body FROM inbox WHERE position = ANY($1) AND octet_length(body) <= $2",
        list(items),
        _LARGEST_BODY_READ,
    )
    asked = {row["position"]: read_envelope(row["body"]).data for row in rows}
    for position, data in asked.items():
        items[position]["invoice_id"] = getattr(data, "invoice_id", None)
    invoices = await connection.fetch(
        "SELECT id, currency FROM invoices WHERE id = ANY($1)",
        [item["invoice_id"] for item in items.values()],
    )
    currencies = {row["id"]: row["currency"] for row in invoices}
    for position, data in asked.items():
        item = items[position]
        if amount := getattr(data, "amount", None) or getattr(data, "total", None):
            currency = getattr(data, "currency", None) or currencies.get(item["invoice_id"])
            item |= {"amount": _spelled(amount.copy_abs(), currency), "currency": currency}


def _spelled(amount: Decimal, currency: str | None) -> str:
    try:
        if currency in DIGITS:
            return to_major(to_minor(amount, currency, "amount"), currency)
    except Refused:
        pass
    return f"{amount:f}"
