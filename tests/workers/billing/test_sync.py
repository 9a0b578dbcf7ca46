"""`sync`, and the settings that turn it on."""

import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from random import Random
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from creditnotes.adapters.billing import Connector, Fact, Page, Reading, Ref
from creditnotes.workers.billing import accounts
from creditnotes.workers.settings import CannotRun, Settings
from tests.builders import goodwill, invoice, message
from tests.harness import eventually
from tests.workers.billing.conftest import ADA, Connected, only, settings_for
from tests.workers.billing.history import act


def as_text(vendor, **more):
    return {name: str(value) for name, value in (settings_for(vendor) | more).items()}


@pytest.mark.parametrize("seed", range(3))
async def test_it_loads_any_history_and_a_second_run_adds_nothing(shop, seed):
    random, shop.vendor.time = Random(seed), int(time.time()) - 86_400
    for _ in range(60):
        act(shop.vendor, random)
    shop.vendor.fail_reads += ["429", "drop_unmade", "503"]

    await shop.sync(step="load")
    await shop.driver.drain()

    await shop.assert_in_step()
    again = await shop.sync()
    assert (again["new_messages"], again["difference_count"]) == (0, 0)
    assert again["read"]["invoice"] == len(shop.vendor.invoices)


async def test_a_dry_run_stores_nothing(shop):
    shop.vendor.add_invoice(ADA, 10_000)
    assert (await shop.sync(step="rehearse"))["not_loaded"] == 1
    assert await shop.driver.column("SELECT position FROM inbox") == []


async def test_since_leaves_out_old_invoices_but_for_those_with_a_new_note(shop):
    shop.vendor.time = int(datetime(2026, 1, 1, tzinfo=UTC).timestamp())
    _, credited = (shop.vendor.add_invoice(ADA, 10_000) for _ in range(2))
    shop.vendor.time = None
    shop.vendor.add_note(credited, 1000)
    report = await shop.sync(datetime(2026, 2, 1, tzinfo=UTC))
    assert report["differences"] == []
    assert {x: y["amount_due"] for x, y in (await shop.driver.invoices(ADA)).items()} == {
        credited: "90.00"
    }


async def test_a_difference_is_named_and_exits_with_1(shop, processes):
    invoice = shop.vendor.add_invoice(ADA, 10_000)
    await shop.hear()
    await shop.driver.send(
        message(
            "payment.updated", id="cash", invoice_id=invoice, amount="40.00", status="succeeded"
        )
    )

    done = processes.run("sync", "--json", **as_text(shop.vendor))

    assert done.returncode == 1, done.stderr
    [found] = json.loads(done.stdout)["accounts"][0]["differences"]
    assert [found[x] for x in ("id", "figure", "theirs", "ours")] == [
        invoice,
        "amount_due",
        "100.00",
        "60.00",
    ]


@only("stripe")
async def test_it_goes_on_after_a_kill_within_the_rate_limit(vendor, driver, processes):
    for number in range(450):
        vendor.add_invoice(f"cus_{number % 50}", 1000)
    first = processes.start("sync", **as_text(vendor, stripe_rate_limit=2))
    await eventually(lambda: driver.column("SELECT 1 FROM billing_figures"))
    first.kill()
    first.wait()
    assert vendor.most_in_a_second() <= 2

    done = processes.run("sync", "--json", **as_text(vendor))

    assert done.returncode == 0, done.stdout + done.stderr
    [report] = json.loads(done.stdout)["accounts"]
    assert report["resumed"]
    assert report["read"]["invoice"] < 450
    assert await driver.column("SELECT count(*) FROM invoices") == [450]


@only("chargebee")
async def test_a_worker_fetches_by_itself(vendor, driver, processes):
    invoice = vendor.add_invoice(ADA, 10_000)
    await processes.workers(**as_text(vendor))
    assert await eventually(lambda: driver.column("SELECT id FROM invoices")) == [invoice]


async def test_a_plug_in_needs_only_fetch_and_history(driver_with, monkeypatch):
    class Ledger(Connector):
        def __init__(self, options, scope):
            self.amount = options["amount"]

        async def fetch(self, ref):
            data = {"id": ref.id, "customer_id": ADA, "currency": "USD", "billing_system": "ledger"}
            lines = [{"id": "l1", "amount": self.amount}]
            return Reading(ref, [Fact("invoice.finalized", data | {"lines": lines})])

        async def history(self, since, cursor):
            return Page([await self.fetch(Ref("invoice", "A-1"))], None)

    entry = SimpleNamespace(name="ledger", load=lambda: Ledger)
    monkeypatch.setattr(accounts, "entry_points", lambda group: [entry])
    driver = await driver_with(billing_system="ledger", billing_options={"amount": "7.00"})
    shop = Connected(driver, None, None, None)
    await shop.sync()
    assert (await shop.invoice("A-1"))["total"] == "7.00"
    with pytest.raises(CannotRun, match="'zuora' is not stripe or chargebee"):
        await driver_with(billing_system="zuora")


STRIPE = {"billing_system": "stripe", "stripe_api_key": "sk_test_1"}


@pytest.mark.parametrize(
    ("settings", "entities"),
    [
        ({"stripe_api_key": "sk_test_1"}, []),
        (STRIPE, [None]),
        (STRIPE | {"entities": {"eu": {}}}, ["eu"]),
        (STRIPE | {"provider_accounts": {"eu": {"stripe_api_key": "sk_test_2"}}}, ["eu", None]),
        (
            {"billing_system": "stripe", "provider_accounts": {"eu": {"stripe_api_key": "sk_2"}}},
            ["eu"],
        ),
        (
            {"stripe_api_key": "sk_1", "provider_accounts": {"eu": {"billing_system": "stripe"}}},
            ["eu"],
        ),
    ],
)
def test_which_entities_are_connected(settings, entities):
    assert list(Settings(**settings).billing_credentials) == entities


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"billing_system": "stripe"}, "stripe_api_key is needed too"),
        ({"billing_system": "chargebee", "chargebee_api_key": "k"}, "chargebee_site is needed"),
        ({"chargebee_site": "acme.example/"}, "chargebee_site"),
        ({"chargebee_webhook_login": "password"}, "must be user:password"),
        (STRIPE | {"entities": {"eu": {}, "us": {}}}, "not clear whose invoices"),
        (STRIPE | {"provider_accounts": {"eu": {"billing_system": "stripe"}}}, "the same account"),
    ],
)
def test_bad_settings_name_the_cause(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Settings(**settings)


async def test_go_live_is_the_first_connection_unless_it_is_set(connect):
    first, later = [await (await connect(go_live=None)).account.go_live() for _ in range(2)]
    assert first == later > datetime(2026, 3, 1, tzinfo=UTC)
    assert await (await connect(go_live="2026-03-01")).account.go_live() == datetime(
        2026, 3, 1, tzinfo=UTC
    )


@only("stripe")
async def test_a_sync_whose_place_is_gone_starts_again(shop, vendor):
    name = vendor.add_invoice(ADA, 10_000)
    await shop.pool.execute("UPDATE billing_accounts SET history_cursor = 'invoices in_deleted'")

    report = await shop.sync()

    assert (report["resumed"], (await shop.invoice(name))["total"]) == (False, "100.00")


async def test_an_entity_has_its_own_go_live(connect, vendor):
    own = {"default": {"go_live": "2026-05-01", "stripe_rate_limit": 100}}
    shop = await connect(go_live="2026-03-01", provider_accounts=own)
    settings = shop.driver.services.settings

    assert (await shop.account.go_live()).month == 5
    assert [settings.go_live_of(x).month for x in ("stripe", "stripe:default")] == [3, 5]


def test_nothing_of_billing_is_imported_while_it_is_off():
    modules = "creditnotes.workers.cli.commands.run, creditnotes.workers.web.app"
    script = f"import sys, {modules}; print(*(x for x in sys.modules if '.billing' in x))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["creditnotes.workers.settings.billing"]


@only("stripe")
async def test_a_note_of_the_very_first_run_is_written_back(vendor, driver, processes, tmp_path):
    name = vendor.add_invoice(ADA, 10_000)
    note = message("credit_note.create", invoice_id=name, total="-30.00", reason="goodwill")
    (file := tmp_path / "first.json").write_text(json.dumps([vendor.invoices[name], note]))

    done = processes.run("run", file, **as_text(vendor))

    assert (done.returncode, vendor.invoices[name]["amount_remaining"]) == (0, 7_000), done.stderr


@only("stripe")
async def test_the_command_says_how_to_hand_early_credit_over_and_does(shop, vendor, processes):
    vendor.pay(vendor.add_invoice(ADA, 10_000))
    await shop.driver.send(goodwill(customer=ADA))
    settings = as_text(vendor) | {"go_live": "2100-01-01"}

    told = processes.run("sync", **settings)
    done = processes.run("sync", "--hand-over-credit", **settings)

    assert (told.returncode, "--hand-over-credit" in told.stdout) == (1, True), told.stderr
    assert (done.returncode, vendor.credit_of(ADA)) == (0, 1_000), done.stdout


@only("stripe")
async def test_a_rehearsal_knows_that_the_vendor_has_the_credit(shop, vendor, processes, tmp_path):
    vendor.add_invoice(ADA, 10_000)
    await shop.hear()
    await shop.driver.send(goodwill(customer=ADA, credit_note_id="a"))
    spend = message("credit_note.apply", credit_note_id="a", invoice_id="by-hand")
    (file := tmp_path / "spend.json").write_text(
        json.dumps([invoice("by-hand", customer=ADA), spend])
    )

    done = processes.run("run", "--dry-run", "--json", file, **as_text(vendor))

    assert "connected_invoice" in done.stdout, done.stderr
