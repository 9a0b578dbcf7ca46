"""What must hold after any faults. Each check yields what it finds wrong."""

import asyncio
import hashlib
import json
from collections import Counter, defaultdict
from datetime import timedelta
from itertools import pairwise

from creditnotes.adapters.postgres.queue import packing
from tests.domain.model import Model
from tests.faults.shared_charges import charges, is_shared

_AMOUNTS = ("total", "subtotal", "refund", "credit_balance", "applied_to_invoice", "applied")
_NEVER_LOGGED = ("unexpected error", "message parked", "UniqueViolationError")


class _Replay(Model):
    """Its clock moves, since the oldest note's credit is spent first."""

    def _commit(self, decisions):
        super()._commit(decisions)
        self.now += timedelta(milliseconds=1)


async def audit(world, producer):
    """Findings by the name of their check."""
    checks = (results, intake, order, verdicts, ledger, numbers, deliveries, books, workers)
    found = {x.__name__: [y async for y in x(world, producer)] for x in (*checks, charges)}
    return {name: findings for name, findings in found.items() if findings}


async def results(world, producer):
    rows = await world.query(
        f"SELECT message_id, {packing.RESULT} FROM inbox LEFT JOIN results USING (position)"
        " WHERE inlet = 'stream'"
    )
    stored = defaultdict(list)
    for message_id, body in rows:
        stored[message_id].append(json.loads(packing.unpack_all([body or b"null"])[0]))
    for message_id in producer.sent:
        seen = [json.loads(body) for body in producer.results[message_id]]
        if len(seen) != 1 or stored[message_id] != seen:
            yield f"{message_id} has {len(seen)} final results; stored: {stored[message_id]}"
    for event_id, count in await world.query(
        "SELECT id, count(*) FROM events GROUP BY id HAVING count(*) > 1"
    ):
        yield f"the message behind {event_id} was decided {count} times"


async def intake(world, producer):
    positions = await _positions(world)
    stored = [x for x in producer.in_order_of_sending() if x in positions]
    for earlier, later in pairwise(stored):
        if positions[earlier] > positions[later]:
            yield f"{earlier} was sent before {later}, and stored after it"


async def order(world, producer):
    """A message's turn is its arrival, or that of its invoice if it came first."""
    rows = await world.query(
        """
        SELECT message_id, position, min(sequence) AS sequence, min(customer_id) AS customer_id
        FROM inbox LEFT JOIN events USING (position) WHERE inlet = 'stream' GROUP BY position
        """
    )
    sent = [(producer.sent[row["message_id"]]["data"], row) for row in rows]
    sent = [(data, row) for data, row in sent if not is_shared(row["message_id"])]
    arrived = {data["id"]: row["position"] for data, row in sent if "id" in data}
    turns = defaultdict(list)
    for data, row in sent:
        if row["sequence"]:
            turn = max(row["position"], arrived.get(data.get("invoice_id"), 0))
            turns[row["customer_id"]].append((row["sequence"], turn, "id" not in data, row[1]))
    for customer, decided in turns.items():
        if sorted(decided) != sorted(decided, key=lambda entry: entry[1:]):
            yield f"{customer}'s messages were decided as {[x[1:] for x in sorted(decided)]}"


async def verdicts(world, producer):
    """Each customer's messages are decided again, one by one in memory, where nothing fails."""
    positions = await _positions(world)
    notes = defaultdict(list)
    for position, *amounts in await world.query(
        f"SELECT position, {', '.join(_AMOUNTS)} FROM notes"
    ):
        notes[position].append(amounts)
    for messages in _by_customer(producer, sorted(positions, key=positions.get)):
        model, expected_notes = _Replay(), defaultdict(list)
        for message in messages:
            model.send(message)
        for note in model.books.notes.values():
            expected_notes[note.position].append([getattr(note, name) for name in _AMOUNTS])
        for place, message in enumerate(messages, 1):
            name, result = message["id"], model.result(message)
            expected = result["status"], result["code"], sorted(expected_notes[place])
            for result in map(json.loads, producer.results[name]):
                found = result["status"], result["code"], sorted(notes[positions[name]])
                if found != expected:
                    yield f"{message} gave {found}, and not {expected}"


def _by_customer(producer, names):
    invoices = [x["data"] for x in producer.sent.values() if x["type"] == "invoice.finalized"]
    owners, messages = {x["id"]: x["customer_id"] for x in invoices}, defaultdict(list)
    for message in (producer.sent[name] for name in names if not is_shared(name)):
        data = message["data"]
        messages[data.get("customer_id") or owners[data["invoice_id"]]].append(message)
    return messages.values()


async def _positions(world):
    return dict(await world.query("SELECT message_id, position FROM inbox WHERE inlet = 'stream'"))


async def ledger(world, producer):
    rows = await world.query(
        "SELECT id, payment_reference, amount FROM refunds"
        " WHERE status = 'succeeded' AND origin = 'service'"
    )
    ours = Counter(map(tuple, rows))
    theirs = Counter((x.our_id, x.payment, x.amount) for x in world.stripe.ledger)
    for refund in (ours - theirs) + (theirs - ours):
        yield f"{refund} succeeded {ours[refund]} times and was paid {theirs[refund]} times"
    # No one records a bank transfer here, and no provider may be asked to pay one.
    query = "SELECT id, status FROM refunds WHERE (status = 'succeeded') = (origin = 'bank')"
    for row in await world.query(query):
        yield f"{row['id']} is {row['status']}, though the provider declined none"
    for violation in world.stripe.violations:
        yield violation


async def numbers(world, producer):
    series = defaultdict(list)
    for (number,) in await world.query("SELECT number FROM notes ORDER BY issued_at, number"):
        prefix, _, count = number.rpartition("-")
        series[prefix].append(int(count))
    for prefix, counts in series.items():
        if counts != list(range(1, len(counts) + 1)):
            yield f"{prefix} has a gap or a repeat, or is out of order"


async def deliveries(world, producer):
    stored = {
        event_id: hashlib.sha256(packing.unpack_all([pack], [line])[0]).digest()
        for event_id, pack, line in await world.query(
            f"SELECT id, {packing.EVENT}, line FROM events"
        )
    }
    for event_id in stored.keys() - world.receiver.events.keys():
        yield f"{event_id} is not delivered"
    for request in world.receiver.requests:
        if hashlib.sha256(request.body).digest() != stored.get(request.id):
            yield f"{request.id} is not in the books as it was delivered"
    for request in world.receiver.unverified:
        yield f"{request.id} came with a bad signature"


async def books(world, producer):
    direct = {"database_url": world.servers.database_url}
    done = await asyncio.to_thread(world.processes.run, "verify", **direct)
    if done.returncode:
        yield done.stdout + done.stderr


async def workers(world, producer):
    for worker in world.workers:
        if worker.poll() is not None:
            yield f"a worker ended by itself: {worker.log.read_text()[-2000:]}"
    for worker in world.processes.started:
        for line in worker.log.read_text().splitlines():
            # No two customers share an id here, so only a message decided twice can clash.
            if any(text in line for text in _NEVER_LOGGED):
                yield line[-1500:]
