"""Accepting messages: every inlet stores through here, under one short lock."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Self

import structlog

from creditnotes.domain.engine.results_and_events import bare_result
from creditnotes.domain.messages import keys
from creditnotes.domain.messages.admission import Sender, refusal_at_inlet
from creditnotes.domain.messages.envelope import Envelope, read_envelope
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.limits import MAX_MESSAGE_BYTES
from creditnotes.domain.values.refusals import Refused

from ..database import Connection, Lock, lock
from . import outbox
from .routing import UNKNOWN_CUSTOMER, adopt_waiting, lane_of, owners

log = structlog.get_logger()
FIRST_LOOK = timedelta(seconds=2)
_KEPT_OF_OVERSIZE_BYTES = 64 * 1024
_COLUMNS = (
    *("position", "key", "source", "message_id", "type", "fingerprint", "body", "origin"),
    *("refusal_code", "refusal_detail", "traceparent"),
)


@dataclass(frozen=True, slots=True)
class ValidatedMessage:
    """A message that has been read, and the key that it is stored under."""

    body: bytes
    origin: str | None
    envelope: Envelope
    key: uuid.UUID
    # The same input as an earlier release read it.
    earlier: "ValidatedMessage | None" = None

    @classmethod
    def of(cls, incoming: Incoming, sender: Sender) -> Self:
        if incoming.fault:
            envelope = Envelope(incoming.id, refusal=Refused("invalid_message", incoming.fault))
        else:
            envelope = read_envelope(incoming.raw)
        if envelope.refusal and (error := envelope.refusal.__cause__):
            log.error("checking a message failed", message_id=envelope.id, exc_info=error)
        body = incoming.raw
        if len(body) > MAX_MESSAGE_BYTES:
            body = body[:_KEPT_OF_OVERSIZE_BYTES]
        key = message_key(envelope.source, envelope.id or "")
        earlier = incoming.earlier and cls.of(Incoming(incoming.earlier, incoming.origin), sender)
        checked = cls(body, incoming.origin, envelope, key, earlier or None)
        # Neither of these may use up the key of the message that it poses as, or failed to be.
        if refusal := refusal_at_inlet(envelope, sender):
            return checked.refused(refusal)
        if envelope.refusal and not envelope.fingerprint:
            return checked.refused(envelope.refusal)
        return checked

    def as_first_sent(self, known: Mapping[Any, tuple[int, str | None]]) -> "ValidatedMessage":
        """Input that was stored in its earlier form is a repeat of that, and no conflict."""
        if (earlier := self.earlier) and (first := known.get(earlier.key)):
            return earlier if first[1] == earlier.envelope.fingerprint else self
        return self

    def refused(self, refusal: Refused) -> Self:
        """Keyed by its content, so that sending it again adds no row."""
        content = hashlib.sha256(self.body).hexdigest()
        key = _digest("refused", refusal.code, refusal.detail, self.origin or "", content)
        return replace(self, key=key, envelope=replace(self.envelope, data=None, refusal=refusal))


@dataclass(slots=True)
class Stored:
    # For each message, the position of the row that answers it.
    positions: list[int] = field(default_factory=list)
    repeats: int = 0
    has_queued: bool = False
    has_results: bool = False


def message_key(source: str, message_id: str) -> uuid.UUID:
    """Stored for good, so the recipe must never change."""
    return _digest("message", source, message_id)


def _digest(*parts: str) -> uuid.UUID:
    return uuid.UUID(bytes=hashlib.sha256("\x00".join(parts).encode()).digest()[:16])


async def store(
    connection: Connection,
    messages: Sequence[ValidatedMessage],
    sender: Sender,
    wait_limit: timedelta,
) -> Stored:
    """Store messages in order, within the caller's transaction."""
    await lock(connection, Lock.INBOX)
    known = await _known(connection, [*messages, *(x.earlier for x in messages if x.earlier)])
    first = {key: fingerprint for key, (_, fingerprint) in known.items()}
    messages, conflicts = [message.as_first_sent(known) for message in messages], []
    for index, message in enumerate(messages):
        if (
            first.setdefault(message.key, message.envelope.fingerprint)
            != message.envelope.fingerprint
        ):
            detail = "a message with this source and id was already sent with other data"
            messages[index] = message.refused(Refused("idempotency_conflict", detail))
            conflicts.append(messages[index])
    known |= await _known(connection, conflicts)

    new: dict[uuid.UUID, ValidatedMessage] = {}
    for message in messages:
        if message.key not in known:
            new.setdefault(message.key, message)
    positions = {key: position for key, (position, _) in known.items()}
    stored = Stored(repeats=len(messages) - len(new))
    if known:
        # A producer resends until it sees a result, so it is published again.
        stored.has_results = await outbox.repeat_results(connection, list(positions.values()))
    if new:
        row = await connection.fetchrow(
            "SELECT clock() AS now, ARRAY(SELECT nextval('inbox_position')"
            " FROM generate_series(1, $1) ORDER BY 1) AS positions",
            len(new),
        )
        assert row
        positions |= zip(new, row["positions"], strict=True)
        numbered = dict(zip(row["positions"], new.values(), strict=True))
        await _insert(connection, numbered, sender, row["now"])
        await _enqueue(connection, numbered, row["now"], wait_limit, stored)
    stored.positions = [positions[message.key] for message in messages]
    return stored


async def _known(
    connection: Connection, messages: Sequence[ValidatedMessage]
) -> dict[uuid.UUID, tuple[int, str | None]]:
    if not messages:
        return {}
    rows = await connection.fetch(
        "SELECT key, position, fingerprint FROM inbox WHERE key = ANY($1)",
        [message.key for message in messages],
    )
    return {row["key"]: (row["position"], row["fingerprint"]) for row in rows}


async def _insert(
    connection: Connection, messages: dict[int, ValidatedMessage], sender: Sender, now: datetime
) -> None:
    of_sender = {
        "inlet": sender.inlet,
        "caller": sender.caller,
        "assurance": sender.assurance,
        "may_operate": sender.may_operate,
        "credit_limits": None if (x := sender.credit_limits) is None else jsontext.dumps(x),
        "by_operator": sender.by_operator,
        "may_approve": sender.may_approve,
        "file_id": sender.file_id,
        "received_at": now,
    }
    alike = tuple(of_sender.values())
    rows = [
        (
            position,
            message.key,
            (envelope := message.envelope).source,
            envelope.id,
            envelope.type,
            envelope.fingerprint,
            message.body,
            message.origin,
            refusal.code if (refusal := envelope.refusal) else None,
            jsontext.storable(refusal.detail) if refusal else None,
            envelope.traceparent,
            *alike,
        )
        for position, message in messages.items()
    ]
    await connection.copy_records_to_table("inbox", records=rows, columns=[*_COLUMNS, *of_sender])


async def _enqueue(
    connection: Connection,
    messages: dict[int, ValidatedMessage],
    now: datetime,
    wait_limit: timedelta,
    stored: Stored,
) -> None:
    routes = {
        position: keys.route(data) if (data := message.envelope.data) else UNKNOWN_CUSTOMER
        for position, message in messages.items()
    }
    wanted = {key for route in routes.values() if not isinstance(route, str) for key in route}
    owner = await owners(connection, wanted)
    rows: list[tuple[Any, ...]] = []
    claims: list[tuple[int, str]] = []
    waiting = []
    for position, route in routes.items():
        message, wait_key = messages[position], None
        if isinstance(route, str):
            customer_id = route
        elif not (customer_id := next((owner[key] for key in route if key in owner), "")):
            wait_key = route[-1]
            result = bare_result(message.envelope, message.origin, keys.wait_for(wait_key))
            waiting.append(outbox.Result(position, customer_id, result))
        for key in keys.claims(message.envelope.data) if message.envelope.data else ():
            claims.append((position, key))
            if customer_id:
                owner.setdefault(key, customer_id)
        size = len(message.body) if message.envelope.data else 0
        rows.append((position, customer_id, lane_of(customer_id), size, wait_key))
        stored.has_queued |= not wait_key
    await connection.execute(
        """
        WITH claimed AS (INSERT INTO claims SELECT * FROM unnest($6::bigint[], $7::text[]))
        INSERT INTO pending
            (position, customer_id, lane, size, wait_key, state, expires_at, look_at)
        SELECT new.*, CASE WHEN wait_key IS NULL THEN 'queued' ELSE 'waiting' END,
            CASE WHEN wait_key IS NOT NULL THEN $8::timestamptz END,
            CASE WHEN wait_key IS NOT NULL THEN least($8, $9) END
        FROM unnest($1::bigint[], $2::text[], $3::smallint[], $4::integer[], $5::text[])
            AS new (position, customer_id, lane, size, wait_key)
        """,
        *zip(*rows, strict=True),
        [position for position, _ in claims],
        [key for _, key in claims],
        now + wait_limit,
        now + FIRST_LOOK,
    )
    await adopt_waiting(connection, list({position for position, _ in claims}))
    stored.has_results |= await outbox.record_results(connection, waiting, now)
