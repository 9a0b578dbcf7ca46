"""The whole loop with a billing system, under lost replies, repeats, disorder and kills.

People work on both sides at once. At the end the billing system's amounts due, balances and
refunds must equal ours.

    python -m tests.faults.billing_loop chargebee --seed 3 --steps 1000
"""

import argparse
import asyncio
import sys
from collections import Counter
from contextlib import AsyncExitStack, suppress
from decimal import Decimal
from random import Random

import asyncpg
import httpx

from creditnotes.adapters.postgres.database import own_connection
from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.runtime.servers import Installation, prepare_database
from creditnotes.workers.services import open_services
from creditnotes.workers.settings import Settings
from tests.adapters.billing.chargebee_stand_in import ChargebeeStandIn
from tests.adapters.billing.stand_in import Refusal
from tests.adapters.billing.stripe_stand_in import StripeStandIn
from tests.builders import message
from tests.faults.world import open_world
from tests.harness import Driver, eventually
from tests.workers.billing.conftest import callbacks_app, settings_for

CUSTOMERS = ("cus_ada", "cus_bo", "cus_cy")
# Billed only at the start, and never collected from, so that notes can always be reversed.
SETTLED = "cus_dee"
# Has paid a part of one invoice, with a card that takes no refund. The rest is never collected.
PART_PAID = "cus_eli"
_EVERYONE = (*CUSTOMERS, SETTLED, PART_PAID)
_STEPS_PER_KILL = 40
_STEPS_PER_DECLINE = 10
_BUSY = """
SELECT (SELECT count(*) FROM pending WHERE state = 'queued') + (SELECT count(*) FROM refund_calls)
    + (SELECT count(*) FROM billing_objects WHERE due_at IS NOT NULL)
    + (SELECT count(*) FROM obligations WHERE state = 'due' AND (leased OR NOT lets_pass))"""
# Waits are cut short. A dead worker's lease on a write is not.
_HASTEN = """
UPDATE refund_calls SET due_at = now() WHERE NOT leased;
UPDATE obligations SET due_at = now() WHERE state = 'due' AND NOT leased AND NOT lets_pass;
UPDATE provider_pauses SET next_try_at = now();
UPDATE billing_objects SET due_at = now(), leased_until = least(leased_until, now() + '5 s')
WHERE due_at IS NOT NULL"""


def dollars(cents):
    return str(Decimal(cents).scaleb(-2))


class Loop:
    def __init__(self, world, vendor, driver, client, random):
        self.world, self.vendor, self.stripe = world, vendor, world.stripe
        self.driver, self.pool, self.client, self.random = driver, driver.pool, client, random
        self.undelivered, self.counts = [], Counter()
        self._kill_at_next_write = False
        write = vendor.write

        def write_and_do_harm(path, form):
            reply = write(path, form)
            if random.random() < 0.3:
                vendor.fail_writes.append(random.choice(["drop", "drop", "500", "drop_unmade"]))
                self.counts["writes harmed"] += 1
            if self._kill_at_next_write:
                self._kill_at_next_write = False
                self.counts["kills during a write"] += 1
                for worker in world.workers:
                    worker.kill()
            return reply

        vendor.write = write_and_do_harm
        self._closed_card, create = None, self.stripe.create

        def create_unless_closed(request, payment, *more):
            if payment == self._closed_card:
                return self.stripe.error(422)
            return create(request, payment, *more)

        self.stripe.create = create_unless_closed

    async def run(self, steps):
        with self.vendor.locked():
            self.vendor.pay(self.vendor.add_invoice(SETTLED, 90_000, tax=20))
            self.vendor.add_invoice(SETTLED, 50_000, 40_000, tax=20)
            self._part_paid = self.vendor.add_invoice(PART_PAID, 900_000, tax=20)
            self._closed_card = self.vendor.pay(self._part_paid, 500_000)
        # What else is credited depends on timing. These are sure to be written, and to stand.
        fields = {"invoice_id": self._part_paid, "outcome": "applied_to_invoice"}
        for total in ("-1.10", "-2.20", "-3.30", "-4.40"):
            await self.driver.store(
                message("credit_note.create", reason="goodwill", total=total, **fields)
            )
        for step in range(steps):
            with self.vendor.locked(), suppress(Refusal):
                self._act_there()
            await self._deliver(0.6)
            await self._act_here()
            if step % _STEPS_PER_DECLINE == _STEPS_PER_DECLINE - 1:
                await self._set_off_declined_refunds()
                await self._refund_to_the_closed_card()
            self._do_harm()
            self._kill_at_next_write |= step % _STEPS_PER_KILL == _STEPS_PER_KILL // 2
            await self._replace_the_dead()
            await self._hasten()
            await asyncio.sleep(0.1)
        await self._settle()
        for _ in range(3):
            await self._see_to_what_is_listed()
            await self._settle()

    def _act_there(self):
        random, vendor = self.random, self.vendor
        invoices = [x for x in vendor.invoices.values() if SETTLED not in x.values()]
        invoices = [x for x in invoices if x["id"] != self._part_paid]
        unpaid = [x["id"] for x in invoices if x["status"] in ("open", "payment_due")]
        paid = [x["id"] for x in invoices if x["amount_paid"] > 20_000]
        move, amount = random.random(), random.randint(100, 900)
        if move < 0.15 or not invoices:
            vendor.add_invoice(
                random.choice(CUSTOMERS), random.randint(40_000, 90_000), 999, tax=20
            )
        elif move < 0.27 and unpaid:
            vendor.pay(random.choice(unpaid))
        elif move < 0.32 and unpaid:
            vendor.add_note(random.choice(unpaid), amount)
        elif move < 0.42 and paid:
            vendor.add_note(
                random.choice(paid), amount, **{random.choice(["refund", "credit"]): amount}
            )

    async def _act_here(self):
        """Some of it is refused, as it would be for a person who has not seen the latest."""
        random, cents = self.random, self.random.randint(100, 1500)
        invoices = await self.driver.column(
            f"SELECT id FROM invoices WHERE customer_id <> '{PART_PAID}' ORDER BY id"
        )
        notes = await self.pool.fetch(
            """
            SELECT id, remaining, customer_id, refund + out_of_band + paid_out AS gone, imported
            FROM notes WHERE kind = 'credit' AND total > reversed ORDER BY position
            """
        )
        with_credit = [x["id"] for x in notes if x["remaining"]]
        reversible = [x["id"] for x in notes if x["customer_id"] == SETTLED and not x["gone"]]
        move = random.random()
        if move < 0.15 and with_credit:
            note = random.choice(with_credit)
            sent = message("credit_note.pay_out", credit_note_id=note, amount=dollars(cents // 3))
        elif move < 0.25 and reversible:
            fields = {"reverses": random.choice(reversible), "total": dollars(cents // 4)}
            sent = message("credit_note.create", reason="other", **fields)
        elif move < 0.3 and reversible:
            sent = message("credit_note.void", credit_note_id=random.choice(reversible))
        elif invoices:
            split = {"refund": dollars(cents // 2), "credit_balance": dollars(cents // 3)}
            outcome = random.choice(["auto", "auto", "auto", "refund", "out_of_band", split])
            fields = {"invoice_id": random.choice(invoices), "total": dollars(-cents)}
            sent = message("credit_note.create", reason="goodwill", outcome=outcome, **fields)
        else:
            return
        await self.driver.store(*[sent] * random.choice([1, 1, 2]))

    async def _refund_to_the_closed_card(self):
        cents = self.random.randint(100, 1500)
        applied = self.random.choice([0, cents // 2])
        outcome = {"refund": dollars(cents - applied), "applied_to_invoice": dollars(applied)}
        fields = {"invoice_id": self._part_paid, "total": dollars(-cents), "outcome": outcome}
        await self.driver.store(message("credit_note.create", reason="goodwill", **fields))

    async def _set_off_declined_refunds(self):
        query = "SELECT note_id FROM refunds WHERE owed > 0 AND NOT from_credit"
        for note in await self.driver.column(query):
            await self.driver.store(
                message("refund.resolve", credit_note_id=note, action="applied_to_invoice")
            )

    def _do_harm(self):
        move = self.random.random()
        if move < 0.05 and not self.vendor.fail_reads:
            self.vendor.fail_reads.append(self.random.choice(["503", "drop_unmade"]))
        elif move < 0.1:
            self.stripe.script("drop")
        elif move < 0.3:
            self.vendor.forget_write_keys()

    async def _deliver(self, share):
        """Out of order, and some of them again later."""
        for server in dict.fromkeys((self.vendor, self.stripe)):
            with server.locked():
                self.undelivered += [(server.name, *webhook) for webhook in server.webhooks()]
        self.random.shuffle(self.undelivered)
        for _ in range(round(len(self.undelivered) * share)):
            name, headers, body = webhook = self.undelivered.pop()
            path = f"/v1/providers/{name}/callbacks"
            (await self.client.post(path, headers=headers, content=body)).raise_for_status()
            if share < 1 and self.random.random() < 0.2:
                self.undelivered.insert(0, webhook)

    async def _replace_the_dead(self):
        for dead in [worker for worker in self.world.workers if worker.poll() is not None]:
            self.world.workers.remove(dead)
            await self.world.start_worker()
            await self.world.cut_commits()

    async def _hasten(self):
        for statement in _HASTEN.split(";"):
            with suppress(asyncpg.DeadlockDetectedError):
                await self.pool.execute(statement)

    async def _settle(self):
        async def is_quiet():
            await self._replace_the_dead()
            await self._deliver(1)
            await self._hasten()
            events = len(self.vendor.events)
            is_idle = not await self.pool.fetchval(_BUSY)
            await self._deliver(1)
            return (
                is_idle
                and events == len(self.vendor.events)
                and not await self.pool.fetchval(_BUSY)
            )

        await eventually(is_quiet, seconds=300, pause=0.3)

    async def _see_to_what_is_listed(self):
        """As the causes in `status` tell a person to."""
        await self._set_off_declined_refunds()
        query = "SELECT note_id FROM refunds WHERE owed > 0 AND from_credit"
        for note in await self.driver.column(query):
            self.counts["pay-outs stopped"] += 1
            await self.driver.store(
                message("refund.resolve", credit_note_id=note, action="credit_balance")
            )
        for customer in CUSTOMERS:
            for name, invoice in (await self.driver.invoices(customer)).items():
                if Decimal(amount := invoice["amount_overpaid"]):
                    self.counts["collected before the note"] += 1
                    await self.driver.store(
                        message("refund.requested", invoice_id=name, amount=amount)
                    )
        query = "SELECT invoice_id FROM obligations JOIN notes ON id = note_id WHERE lets_pass"
        for name in set(await self.driver.column(query)):
            with self.vendor.locked():
                if self.vendor.invoices[name]["status"] != "paid" and name != self._part_paid:
                    self.vendor.pay(name)
        await obligations.retry(self.pool, "write-back", None)

    async def findings(self):
        found = [*self.vendor.violations, *self.stripe.violations]
        for check in (self._amounts_due, self._balances, self._refunds, self._left_over):
            found += [finding async for finding in check()]
        return found

    async def _amounts_due(self):
        ours = {}
        for customer in _EVERYONE:
            ours |= await self.driver.invoices(customer)
        for name, invoice in self.vendor.invoices.items():
            due = dollars(invoice.get("amount_remaining", invoice["amount_due"]))
            if (here := ours.get(name, {}).get("amount_due")) != due:
                yield f"invoice {name} has {due} due there, and {here} here"

    async def _balances(self):
        query = "SELECT coalesce(sum(remaining), 0) FROM notes WHERE customer_id = $1"
        for customer in _EVERYONE:
            here = await self.pool.fetchval(query, customer)
            if (there := self.vendor.credit_of(customer)) != here:
                yield f"{customer} has credit of {there} there, and {here} here"

    async def _refunds(self):
        rows = await self.pool.fetch(
            """
            SELECT provider_refund_id, amount, from_credit OR reason = 'overpayment' OR imported
            FROM refunds JOIN notes ON notes.id = note_id WHERE status = 'succeeded'
            """
        )
        paid = sorted((refund.id, refund.amount) for refund in self.stripe.ledger)
        booked = sorted((name, amount) for name, amount, _ in rows)
        if paid != booked:
            yield f"refunds paid or booked, and not both: {set(paid) ^ set(booked)}"
        written = str([form for _, form, _ in self.vendor.writes])
        for name, _, needs_no_link in rows:
            if not needs_no_link and (times := written.count(name)) != 1:
                yield f"the refund {name} is linked {times} times"

    async def _left_over(self):
        services = self.driver.services
        for group in await services.status.needs_attention():
            if group["kind"] not in ("refused_message", "waiting_message"):
                for item in group["items"]:
                    yield f"{group['kind']} {item['subject']}: {item['cause']}"
        async with own_connection(self.world.servers.database_url, long_running=True) as connection:
            for fault in (await verify(connection, services.policy)).faults:
                yield f"verify: {fault}"
        synced = await asyncio.to_thread(
            self.world.processes.run, "sync", "--dry-run", **self.world.settings
        )
        if synced.returncode:
            yield f"sync: {synced.stdout}{synced.stderr}"


async def run_loop(system, seed, steps, sabotage=None):
    """Returns the findings, and counts of what happened."""
    async with AsyncExitStack() as stack:
        stripe = StripeStandIn()
        vendor = stack.enter_context(ChargebeeStandIn(stripe)) if system == "chargebee" else stripe
        more = {"chargebee_write_back": "true", "go_live": "2020-01-01"}
        settings = {name: str(value) for name, value in (settings_for(vendor) | more).items()}
        world = await stack.enter_async_context(
            open_world(Random(seed), sabotage, stripe, settings)
        )
        urls = world.servers.database_url, world.servers.redis_url
        _, deployment = await prepare_database(urls[0], may_migrate=False)
        services = await stack.enter_async_context(
            open_services(Installation(Settings(**settings), *urls, deployment))
        )
        transport = httpx.ASGITransport(callbacks_app(services))
        client = httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1")
        await stack.enter_async_context(client)
        loop = Loop(world, vendor, Driver(services), client, Random(seed))
        await loop.run(steps)
        loop.counts |= {
            "notes": await services.pool.fetchval("SELECT count(*) FROM notes WHERE NOT imported"),
            "writes": len(vendor.writes),
            "refunds": len(stripe.ledger),
            "failed refunds set off": await services.pool.fetchval(
                "SELECT count(*) FROM refunds WHERE resolution = 'applied_to_invoice'"
            ),
            "commits cut": world.cutter.cuts,
        }
        return await loop.findings(), loop.counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=["stripe", "chargebee"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    findings, counts = asyncio.run(run_loop(options.system, options.seed, options.steps))
    print(", ".join(f"{count:,} {name}" for name, count in counts.items()))
    print(*findings or ["Amounts due, balances and refunds are equal on both sides."], sep="\n")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
