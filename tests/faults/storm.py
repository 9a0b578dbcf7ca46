"""Messages under faults, then an audit: `python -m tests.faults.storm`.

The seed fixes the messages and the order of faults; where each one strikes is up to the machine.
"""

import argparse
import asyncio
import statistics
import sys
import time
from collections import defaultdict
from dataclasses import dataclass, field
from random import Random

from tests.faults.audit import audit
from tests.faults.workload import Producer, Workload
from tests.faults.world import World, open_world
from tests.harness import eventually

RESUME_SECONDS = 30
_GIVE_UP_SECONDS = 180
_BURSTS = 5
_BURST_SECONDS = 0.3
_DUE = """
SELECT EXISTS (SELECT FROM pending) OR EXISTS (SELECT FROM outbox)
    OR EXISTS (SELECT FROM refunds WHERE status = 'pending'),
    (SELECT count(DISTINCT id) FROM events)
"""


@dataclass
class Outcome:
    # For each kind of fault: the seconds until a refund asked for just after it was announced.
    resumed: dict = field(default_factory=lambda: defaultdict(list))
    findings: dict = field(default_factory=dict)
    counts: dict = field(default_factory=dict)


class Storm:
    def __init__(self, world, seed):
        self.world, self.outcome = world, Outcome()
        self.workload = Workload(Random(f"messages {seed}"))
        self.producer = Producer(world.servers.redis_url, Random(f"repeats {seed}"))
        self._announced_at = {}
        world.receiver.answer = self._note_announcement

    async def strike(self, fault, count):
        """One fault amid `count` messages, while earlier faults' leases may still be running."""
        while fault == "freeze_worker" and self.world.frozen:  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        flowing = asyncio.create_task(self._flow(self.workload.messages(count)))
        await asyncio.sleep(self.world.random.uniform(0.1, _BURSTS * _BURST_SECONDS))
        struck_at, probe = time.monotonic(), self.workload.probe()
        await getattr(self.world, fault)()
        await self.producer.send(probe)
        await flowing
        customer = probe[0]["data"]["customer_id"]
        announced_at = await eventually(lambda: self._announced_at.get(customer), _GIVE_UP_SECONDS)
        self.outcome.resumed[fault].append(announced_at - struck_at)

    async def is_settled(self):
        answered = len(self.producer.answered_at) == len(self.producer.sent)
        ((due, events),) = await self.world.query(_DUE)
        delivered = len(self.world.receiver.events) >= events
        return answered and delivered and not due and not self.world.frozen

    async def _flow(self, messages):
        for burst in range(_BURSTS):
            start, end = (len(messages) * n // _BURSTS for n in (burst, burst + 1))
            await self.producer.send(messages[start:end])
            await asyncio.sleep(_BURST_SECONDS)

    def _note_announcement(self, request):
        if b"credit_note.refund_succeeded" in request.body:
            self._announced_at.setdefault(request.event["subject"], time.monotonic())
        return 200


def plan(seed, count):
    """Every kind of fault in a random order, over and over."""
    random, faults = Random(f"faults {seed}"), []
    while len(faults) < count:
        faults += random.sample(World.FAULTS, len(World.FAULTS))
    return faults[:count]


async def run_storm(seed, messages, faults, sabotage=None, say=lambda text: None):
    async with open_world(Random(f"victims {seed}"), sabotage) as world:
        storm = Storm(world, seed)
        outcome, producing = storm.outcome, asyncio.create_task(storm.producer.run())
        try:
            for number, fault in enumerate(faults, 1):
                await storm.strike(fault, -(-messages // len(faults)))
                say(f"{number}/{len(faults)} {fault}: {outcome.resumed[fault][-1]:.1f} s")
            await eventually(storm.is_settled, _GIVE_UP_SECONDS, pause=0.5)
        except AssertionError as error:
            outcome.findings["progress"] = [f"work stopped after {fault}: {error}"]
        # Time for a thawed worker to do its worst.
        await asyncio.sleep(2)
        outcome.findings |= await audit(world, storm.producer)
        producing.cancel()
        await asyncio.gather(producing, return_exceptions=True)
        outcome.counts = {
            "messages": len(storm.producer.sent),
            "repeats": storm.producer.repeats,
            "notes": (await world.query("SELECT count(*) FROM notes"))[0][0],
            "refunds": len(world.stripe.ledger),
            "refund requests": len(world.stripe.refund_requests),
            "events": len(world.receiver.events),
            "commits cut": world.cutter.cuts,
        }
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--sabotage", choices=["provider-key", "customer-lock"])
    options = parser.parse_args()
    faults = plan(options.seed, options.faults)
    outcome = asyncio.run(
        run_storm(
            options.seed, options.messages, faults, options.sabotage, lambda x: print(x, flush=True)
        )
    )
    print(", ".join(f"{count:,} {name}" for name, count in outcome.counts.items()))
    for fault, seconds in sorted(outcome.resumed.items()):
        usual, most = statistics.median(seconds), max(seconds)
        print(f"{fault:16}{len(seconds):4} times; resumed in {usual:.1f} s, {most:.1f} s at most")
        if most > RESUME_SECONDS:
            outcome.findings[f"recovery from {fault}"] = [f"it took {most:.1f} s"]
    for check, findings in outcome.findings.items():
        print(f"FAILED {check} ({len(findings):,})", *findings[:5], sep="\n    ")
    print("Failed." if outcome.findings else "Nothing was lost, reordered or paid twice.")
    return bool(outcome.findings)


if __name__ == "__main__":
    sys.exit(main())
