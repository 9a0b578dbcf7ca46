"""Messages under faults, then an audit: `python -m tests.faults.storm`.

The seed fixes the messages and the order of faults; where each one strikes is up to the machine.
"""

import argparse
import asyncio
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from random import Random

from tests.faults.audit import audit
from tests.faults.workload import Producer, Workload
from tests.faults.world import World, open_world

RESUME_SECONDS = 30
_GIVE_UP_SECONDS = 180
_FAULTS_PER_WAVE = 8
_SECONDS_PER_FAULT = 3
_STEPS_PER_FAULT = 10
_DUE = """
SELECT EXISTS (SELECT FROM pending) OR EXISTS (SELECT FROM outbox)
    OR EXISTS (SELECT FROM refunds WHERE status = 'pending'),
    (SELECT count(DISTINCT id) FROM events), EXISTS (SELECT FROM pending WHERE state = 'parked')
"""


@dataclass
class Outcome:
    faults: Counter = field(default_factory=Counter)
    # For each fault, the seconds until a refund asked for just after it had been announced.
    resumed: list = field(default_factory=list)
    # For each wave, the seconds from its last fault until nothing at all was left to do.
    settled: list = field(default_factory=list)
    findings: dict = field(default_factory=dict)
    counts: dict = field(default_factory=dict)


class Storm:
    def __init__(self, world, seed):
        self.world, self.outcome = world, Outcome()
        self.workload = Workload(Random(f"messages {seed}"))
        self.producer = Producer(world.servers.redis_url, Random(f"repeats {seed}"))
        self._announced_at = {}
        world.receiver.answer = self._note_announcement

    async def wave(self, count, faults):
        """Faults overlap within a wave. Says whether everything settled after it."""
        messages = self.workload.messages(count)
        flowing = asyncio.create_task(self._flow(messages, len(faults) * _STEPS_PER_FAULT))
        probes = []
        for fault in faults:
            await asyncio.sleep(_SECONDS_PER_FAULT * self.world.random.uniform(0.5, 1.3))
            struck_at, probe = time.monotonic(), self.workload.probe()
            await getattr(self.world, fault)()
            await self.producer.send(probe)
            probes.append((fault, probe[0]["data"]["customer_id"], struck_at))
        self.outcome.faults.update(faults)
        await flowing
        if not await self._settle():
            return False
        self.outcome.settled.append(time.monotonic() - struck_at)
        self.outcome.resumed += [(self._announced_at[x] - at, fault) for fault, x, at in probes]
        while self.world.frozen:  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        return True

    async def _flow(self, messages, steps):
        for step in range(steps):
            start, end = (len(messages) * n // steps for n in (step, step + 1))
            await self.producer.send(messages[start:end])
            await asyncio.sleep(_SECONDS_PER_FAULT / _STEPS_PER_FAULT)

    async def _settle(self):
        deadline = time.monotonic() + _GIVE_UP_SECONDS
        while time.monotonic() < deadline:
            await asyncio.sleep(0.5)
            answered = len(self.producer.answered_at) == len(self.producer.sent)
            ((due, events, parked),) = await self.world.query(_DUE)
            if parked:
                break
            if answered and not due and len(self.world.receiver.events) >= events:
                return True
        return False

    def _note_announcement(self, request):
        if b"credit_note.refund_succeeded" in request.body:
            self._announced_at.setdefault(request.event["subject"], time.monotonic())
        return 200


def plan(seed, count, kinds=World.FAULTS):
    """Waves with every kind of fault, and one freeze at most, so that one worker is left."""
    random, waves = Random(f"faults {seed}"), []
    others = [kind for kind in kinds if kind != "freeze_worker"]
    for done in range(0, count, _FAULTS_PER_WAVE):
        size = min(_FAULTS_PER_WAVE, count - done)
        wave = [*kinds, *random.choices(others, k=size)][:size]
        waves.append(random.sample(wave, size))
    return waves


async def run_storm(seed, messages, waves, sabotage=None, say=lambda text: None):
    async with open_world(Random(f"victims {seed}"), sabotage) as world:
        storm = Storm(world, seed)
        outcome, producing = storm.outcome, asyncio.create_task(storm.producer.run())
        for number, faults in enumerate(waves, 1):
            if not await storm.wave(-(-messages // len(waves)), faults):
                outcome.findings["progress"] = [f"wave {number} never settled: {faults}"]
                break
            slowest, fault = max(outcome.resumed[-len(faults) :])
            say(
                f"wave {number} of {len(waves)}: resumed within {slowest:.1f} s ({fault}),"
                f" settled in {outcome.settled[-1]:.1f} s"
            )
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
    waves = plan(options.seed, options.faults)
    outcome = asyncio.run(
        run_storm(
            options.seed, options.messages, waves, options.sabotage, lambda x: print(x, flush=True)
        )
    )
    print(", ".join(f"{count:,} {name}" for name, count in outcome.counts.items()))
    for fault, count in sorted(outcome.faults.items()):
        seconds = sorted(taken for taken, kind in outcome.resumed if kind == fault) or [0]
        middle = seconds[len(seconds) // 2]
        print(f"{fault:16}{count:4} times; resumed in {middle:.1f} s, {seconds[-1]:.1f} s at most")
    if late := [x for x in outcome.resumed if x[0] > RESUME_SECONDS]:
        outcome.findings["recovery"] = [f"{seconds:.1f} s after {kind}" for seconds, kind in late]
    for check, findings in outcome.findings.items():
        print(f"FAILED {check} ({len(findings):,})", *findings[:5], sep="\n    ")
    print("Failed." if outcome.findings else "Nothing was lost, reordered or paid twice.")
    return bool(outcome.findings)


if __name__ == "__main__":
    sys.exit(main())
