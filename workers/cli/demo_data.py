"""Made-up books for `demo --serve`: a month of business, and some things left to settle.

It turns the database's clock back and plants a fault, so it is for throwaway servers only.
"""

import hashlib
import random
from collections.abc import Iterable, Iterator
from typing import Any

from creditnotes.adapters.postgres import staging
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import to_major

from ..services import Services
from .runner.run import Run

Sent = tuple[str, dict[str, Any]]
_DAYS = 29
_CUSTOMERS = (
    ("harbour", "Harbour Freight Lines", "USD"),
    ("mueller", "Müller & Söhne GmbH", "EUR"),
    ("atelier", "Atelier Lumière", "EUR"),
    ("fern", "Fern Analytics", "GBP"),
    ("kestrel", "Kestrel Labs", "USD"),
    ("nordlys", "Nordlys Design", "EUR"),
)


async def add_history(services: Services) -> None:
    """Workers must be running."""
    chance = random.Random(1)
    for days_ago in range(_DAYS, 0, -1):
        await staging.set_clock_back(services.pool, days_ago)
        numbers = range(1300 - 10 * days_ago, 1300 - 10 * days_ago + chance.randint(1, 7))
        await _send(services, f"day-{days_ago}", (x for n in numbers for x in _sale(n, chance)))
    await staging.backdate_attempts(services.pool)
    await staging.set_clock_back(services.pool, 0)


async def add_loose_ends(services: Services) -> None:
    await _send(services, "today", _loose_ends())
    asked = {"invoice_id": made_up_id("in", 1305), "amount": "108.00"}
    async with staging.notes_failing(services.pool):
        await _send(services, "faulty", [("refund.requested", asked)])


def _sale(number: int, chance: random.Random) -> Iterator[Sent]:
    yield _invoice(number, chance.randrange(len(_CUSTOMERS)))
    data = {"invoice_id": made_up_id("in", number)}
    amount = to_major(chance.randrange(1200, 9000, 120), "EUR")
    if chance.random() < 0.45:
        yield "refund.requested", data | {"amount": amount}
    else:
        credit = {"reason": "goodwill", "total": f"-{amount}", "outcome": "hold"}
        yield "credit_note.create", data | credit


def _loose_ends() -> Iterator[Sent]:
    cards = {1301: "decline", 1302: "decline_once"}
    yield from (_invoice(n, n % len(_CUSTOMERS), cards.get(n, "ok")) for n in range(1301, 1307))
    yield "refund.requested", {"invoice_id": made_up_id("in", 1301)}
    yield "refund.requested", {"invoice_id": made_up_id("in", 1302), "amount": "72.00"}
    yield "payment.disputed", {"payment_id": made_up_id("pay", 1303), "status": "open"}
    outside = {"provider": "sandbox", "payment_reference": "ok-1304", "provider_refund_id": "re_71"}
    yield (
        "provider.refund_updated",
        outside | {"amount": "48.00", "status": "succeeded", "issue_note": False},
    )
    draft = {"invoice_id": made_up_id("in", 1306), "reason": "service_outage", "draft": True}
    yield "credit_note.create", draft | {"lines": [{"invoice_line_id": "li_91c0"}]}
    yield "refund.requested", {"invoice_id": made_up_id("in", 1399), "amount": "25.00"}


def made_up_id(prefix: str, name: object) -> str:
    """As a billing system's, which is nothing like the number that people read."""
    return f"{prefix}_{hashlib.sha256(f'{prefix}{name}'.encode()).hexdigest()[:14]}"


def _invoice(number: int, customer: int, card: str = "ok") -> Sent:
    handle, name, currency = _CUSTOMERS[customer]
    lines = (
        {"id": "li_8f2a", "description": "Team plan, 12 seats", "amount": "360", "quantity": "12"},
        {"id": "li_91c0", "description": "Priority support", "amount": "90"},
    )
    payment = {
        "id": made_up_id("pay", number),
        "provider": "sandbox",
        "reference": f"{card}-{number}",
    }
    return "invoice.finalized", {
        "id": made_up_id("in", number),
        "number": f"INV-{number}",
        "customer_id": made_up_id("cus", handle),
        "customer": {"name": name, "email": f"accounts@{handle}.example"},
        "currency": currency,
        "lines": [line | {"taxes": [{"rate": "20", "name": "VAT"}]} for line in lines],
        "payments": [payment | {"amount": "540"}],
    }


async def _send(services: Services, name: str, messages: Iterable[Sent]) -> None:
    run = Run(services)
    events = (
        {"id": f"{name}-{n}", "source": "demo", "type": kind, "data": data}
        for n, (kind, data) in enumerate(messages, 1)
    )
    await run.send(Incoming(jsontext.dumps(event).encode()) for event in events)
    await run.settle()
