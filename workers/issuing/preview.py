"""Deciding a message against the books as they stand, and keeping nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import structlog

from creditnotes.adapters.postgres.books.loading import load_books
from creditnotes.adapters.postgres.database import Connection, Pool, clock, is_transient, snapshot
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.adapters.postgres.queue.routing import UNKNOWN_CUSTOMER
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.books.unit_of_work import Arrival
from creditnotes.domain.engine import shapes
from creditnotes.domain.engine.decide import Message, decide
from creditnotes.domain.engine.effect import effect_of
from creditnotes.domain.engine.numbering import Stamps
from creditnotes.domain.engine.read_set import ReadSet
from creditnotes.domain.engine.results_and_events import bare_result, preview_view
from creditnotes.domain.messages import keys
from creditnotes.domain.messages.admission import Sender
from creditnotes.domain.messages.envelope import read_envelope
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import OtherCustomer, Refused, internal_error

from .e_invoice_checks import Forecast

log = structlog.get_logger()
_AFTER_EVERY_MESSAGE = 2**63 - 1
_TRIED_AT_ONCE = 500
_ANY_OPERATOR = Sender("preview", "", may_operate=True, by_operator=True, may_approve=True)


async def preview(
    pool: Pool, policy: Policy, message: ValidatedMessage, sender: Sender
) -> shapes.Result:
    try:
        result = await _preview(pool, policy, message, sender)
        if message.earlier and result["code"] == "invoice_conflict":
            return await _preview(pool, policy, message.earlier, sender)
        return result
    except Exception as error:
        if is_transient(error):
            raise
        # It has no row to park, and must not stop the stream behind it.
        log.exception("preview failed", message_id=message.envelope.id)
        refusal = internal_error(error)
        return bare_result(message.envelope, message.origin, refusal) | {"preview": True}


async def refusals(
    policy: Policy, connection: Connection, messages: Sequence[tuple[str, str, Mapping[str, Any]]]
) -> list[Refused | None]:
    """Why each of an operator's messages would be refused if it were sent alone, or else None.

    They are given as their customer, type and data, and share one reading of the books.
    """
    found: list[Refused | None] = []
    for start in range(0, len(messages), _TRIED_AT_ONCE):
        read_set, tried, now = ReadSet(), [], await clock(connection)
        for customer_id, kind, data in messages[start : start + _TRIED_AT_ONCE]:
            event = {"id": "any", "source": "preview", "type": kind, "data": data}
            envelope = replace(read_envelope(jsontext.dumps(event).encode()), preview=True)
            if envelope.data:
                read_set.add(envelope.data, customer_id, policy)
            arrival = Arrival.of(_ANY_OPERATOR, _AFTER_EVERY_MESSAGE, "any", customer_id, now)
            tried.append(Message(arrival, envelope))
        books = await load_books(connection, read_set)
        for message in tried:
            try:
                verdict = decide(books, policy, message, now).verdict
            except Exception as error:
                # One record that cannot be decided must not hide all else that needs attention.
                log.exception("preview failed", type=message.envelope.type)
                verdict = internal_error(error)
            found.append(verdict if isinstance(verdict, Refused) else None)
    return found


async def _preview(
    pool: Pool, policy: Policy, message: ValidatedMessage, sender: Sender
) -> shapes.Result:
    data = message.envelope.data
    route = keys.route(data) if data else UNKNOWN_CUSTOMER
    customer_id = route if isinstance(route, str) else UNKNOWN_CUSTOMER
    while True:
        read_set = ReadSet()
        if data:
            read_set.add(data, customer_id, policy)
        # Ended before deciding, which may take long enough for the session to count as frozen.
        async with snapshot(pool) as connection:
            now = await clock(connection)
            books = await load_books(connection, read_set)
        arrival = Arrival.of(sender, _AFTER_EVERY_MESSAGE, str(message.key), customer_id, now)
        envelope = replace(message.envelope, preview=True)
        decision = decide(books, policy, Message(arrival, envelope, message.origin), now)
        if not isinstance(decision.verdict, OtherCustomer):
            result = preview_view(decision, Stamps(now)) | {
                "effect": effect_of(decision.notes, decision.requests)
            }
            forecast = Forecast(policy, books, now)
            if records := forecast.follow(decision):
                async with pool.acquire() as connection:
                    result["e_invoices"] = await forecast.check(connection, records)
            return result
        if customer_id:
            raise decision.verdict
        customer_id = decision.verdict.customer_id
