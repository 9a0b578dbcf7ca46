"""`doctor`, against real servers and providers on loopback."""

import asyncio
import json
import socket
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler
from urllib.parse import urlsplit

import pytest
import redis

from creditnotes.adapters.postgres.database import own_connection
from creditnotes.adapters.postgres.webhooks import webhook_endpoints
from creditnotes.adapters.providers import Provider
from creditnotes.workers import doctor
from creditnotes.workers.refunds import provider_accounts
from tests.adapters.providers.loopback import Reply
from tests.releases.snapshot import dump
from tests.workers.refunds.conftest import SERVERS
from tests.workers.web.api.identity import IdentityProvider
from tests.workers.webhooks import receiver as receivers
from tests.workers.webhooks.receiver import Receiver, new_secret

SELLER = {"name": "Nordlicht GmbH", "tax_id": "DE811907980", "address": {"country": "DE"}}
CALLBACK_SETTINGS = {
    "stripe": "stripe_webhook_secret",
    "paypal": "paypal_webhook_id",
    "adyen": "adyen_hmac_key",
    "http": "http_webhook_secret",
}


def live(name):
    return SERVERS[name]("sk_live_loopback") if name == "stripe" else SERVERS[name]()


class Report(list):
    def about(self, subject, status):
        return " ".join(x.detail for x in self if (x.subject, x.status) == (subject, status))

    @property
    def failed(self):
        return {x.subject for x in self if x.status == "failed"}


@pytest.fixture
def examine(installation, monkeypatch, tmp_path):
    """Runs the checks with these settings as variables. An empty one is unset."""
    monkeypatch.chdir(tmp_path)
    usual = {
        "env": "production",
        "database_url": installation.database_url,
        "redis_url": installation.redis_url,
    }

    async def run(**settings):
        with monkeypatch.context() as patch:
            for name, value in (usual | settings).items():
                text = value if isinstance(value, str) else json.dumps(value)
                patch.setenv(f"CREDITNOTES_{name.upper()}", text)
            return Report(await doctor.examine(None))

    return run


@pytest.fixture
def nowhere():
    """A port that we hold and do not listen on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def methods(monkeypatch):
    """The method of every request that a `Receiver` gets. It answers OPTIONS with `status`."""

    class Seen(list):
        status = 405

    def parse(handler):
        parsed = BaseHTTPRequestHandler.parse_request(handler)
        seen.append((handler.command, handler.headers["webhook-signature"]))
        return parsed

    seen = Seen()
    monkeypatch.setattr(receivers._Handler, "parse_request", parse, raising=False)
    answer = lambda handler: handler.send_error(seen.status)  # noqa: E731
    monkeypatch.setattr(receivers._Handler, "do_OPTIONS", answer, raising=False)
    return seen


@contextmanager
def redis_set(installation, name, value):
    with redis.Redis.from_url(installation.redis_url) as client:
        before = client.config_get(name)[name]
        client.config_set(name, value)
        try:
            yield
        finally:
            client.config_set(name, before)


async def test_a_sound_set_up_passes_and_nothing_is_changed_or_sent(
    installation, processes, methods
):
    with ExitStack() as stack:
        servers = [stack.enter_context(live(name)) for name in SERVERS]
        identity, receiver = (
            stack.enter_context(IdentityProvider()),
            stack.enter_context(Receiver()),
        )
        settings = {name: value for x in servers for name, value in x.settings().items()}
        settings |= identity.settings | receiver.settings | {"env": "production"}
        settings |= {"console_url": "https://billing.test", "console_client_id": "console"}
        settings["entities"] = json.dumps({"de": {"seller": SELLER}})
        before = await dump(installation.database_url)

        done = processes.run("doctor", "--json", **settings)

    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"], done.stderr) == (0, True, "")
    assert {x["subject"] for x in report["checks"] if x["status"] == "ok"} == {
        *("settings", "PostgreSQL", "migrations", "Redis", "webhook default", "gateway"),
        *("identity provider", "console", "entity de", *(f"provider {x}" for x in SERVERS)),
    }
    assert await dump(installation.database_url) == before
    with redis.Redis.from_url(installation.redis_url) as client:
        assert client.dbsize() == 0
    assert methods == [("OPTIONS", None)]
    for server in servers:
        assert server.requests
        assert (server.refund_requests, server.ledger, server.violations) == ([], [], [])
    for secret in ("sk_live_loopback", "loopback-secret", "loopback-key", receiver.secret):
        assert secret not in done.stdout


async def test_it_exits_with_1_and_applies_no_migration_even_in_development(
    processes, empty_database
):
    done = processes.run("doctor", database_url=empty_database)

    assert done.returncode == 1
    assert "failed       migrations: " in done.stdout
    assert "run `creditnotes migrate`" in done.stdout
    assert "set CREDITNOTES_ENV=production" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("Production would not work")
    async with own_connection(empty_database) as connection:
        assert not await connection.fetchval("SELECT to_regnamespace('creditnotes')")


async def test_it_starts_no_embedded_server(examine, tmp_path):
    report = await examine(env="", database_url="", redis_url="", data_dir=str(tmp_path / "data"))
    assert report.failed == {"PostgreSQL", "Redis"}
    assert not (tmp_path / "data").exists()


async def test_what_lies_behind_a_server_that_is_down_is_not_checked(examine, nowhere):
    report = await examine(
        database_url=f"postgresql://ann:hunter2@{nowhere}/books",
        redis_url=f"redis://:hunter2@{nowhere}",
    )
    assert report.failed == {"PostgreSQL", "Redis"}
    assert {x.subject for x in report if x.status == "not_checked"} == {"migrations", "gateway"}
    assert "hunter2" not in str(report)


async def test_settings_are_judged_as_production_would(examine, nowhere):
    report = await examine(env="staging", webhook_url=f"http://{nowhere}")
    assert [x.status for x in report] == ["failed", "not_checked"]

    with Receiver(secret="whsec_c2hvcnQ=") as receiver:
        report = await examine(env="staging", wait_hour="3", dev_token="x", **receiver.settings)
    assert "too short for production" in report.about("settings", "failed")
    assert "did you mean CREDITNOTES_WAIT_HOURS?" in report.about("settings", "warning")
    assert "unset CREDITNOTES_DEV_TOKEN" in report.about("gateway", "failed")


@pytest.mark.parametrize(
    ("setting", "status", "advice"),
    [
        ("default_transaction_read_only = on", "failed", "at the primary"),
        ("synchronous_commit = off", "warning", "synchronous_commit is off"),
    ],
)
async def test_an_unfit_postgres_is_named(examine, installation, setting, status, advice):
    async with own_connection(installation.database_url) as connection:
        name = urlsplit(installation.database_url).path[1:]
        await connection.execute(f"ALTER DATABASE {name} SET {setting}")
    assert advice in (await examine()).about("PostgreSQL", status)


@pytest.mark.parametrize(("lacking", "name"), [("INSERT", "event_pairs"), ("SELECT", "events")])
async def test_a_user_without_rights_is_named(examine, installation, lacking, name):
    url = urlsplit(installation.database_url)
    role = f"reader_{url.path[1:]}"
    async with own_connection(installation.database_url) as connection:
        await connection.execute(
            f"""
            CREATE ROLE {role}; GRANT USAGE ON SCHEMA creditnotes TO {role};
            GRANT ALL ON ALL TABLES IN SCHEMA creditnotes TO {role};
            GRANT ALL ON ALL SEQUENCES IN SCHEMA creditnotes TO {role};
            REVOKE {lacking} ON {name} FROM {role};
            ALTER DATABASE {url.path[1:]} SET role = {role}
            """
        )
    assert f"lacks rights on creditnotes.{name};" in (await examine()).about("PostgreSQL", "failed")


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [("maxmemory-policy", "allkeys-lru", "noeviction"), ("maxmemory", "1", "at its maxmemory")],
)
async def test_an_unfit_redis_is_named(examine, installation, name, value, advice):
    with redis_set(installation, name, value):
        report = await examine()
    assert advice in report.about("Redis", "failed")
    assert not report.about("Redis", "ok")


@pytest.mark.parametrize("name", SERVERS)
async def test_a_provider_that_refuses_or_is_not_there_fails(examine, nowhere, name):
    subject = f"provider {name}"
    with live(name) as server:
        server.accepts_credentials = False
        refused = await examine(**server.settings())
        absent = await examine(**server.settings() | {f"{name}_base_url": f"http://{nowhere}"})
        server.accepts_credentials = True
        deaf = await examine(**server.settings() | {CALLBACK_SETTINGS[name]: ""})
    assert "correct its credentials" in refused.about(subject, "failed")
    assert "cannot be reached" in absent.about(subject, "failed")
    assert not refused.about(subject, "ok") + absent.about(subject, "ok")
    status = "failed" if name == "adyen" else "warning"
    assert f"set {CALLBACK_SETTINGS[name]}" in deaf.about(subject, status)
    assert "keys create" in deaf.about("gateway", "failed")


@pytest.mark.parametrize("name", SERVERS)
async def test_a_server_that_answers_200_to_anything_proves_no_credentials(examine, name):
    with live(name) as server:
        server.route = lambda _: Reply(200, b"<h1>Welcome</h1>")
        assert not (await examine(**server.settings())).about(f"provider {name}", "ok")


async def test_a_wrong_merchant_account_and_a_missing_look_up_are_told_apart(examine):
    with live("adyen") as adyen, live("http") as endpoint:
        endpoint.looks_up = False
        settings = adyen.settings() | endpoint.settings() | {"adyen_merchant_account": "Shpo"}
        report = await examine(**settings)
    assert "Invalid Merchant Account" in report.about("provider adyen", "failed")
    assert {x.status for x in report if x.subject == "provider http"} == {"not_checked"}


async def test_each_account_is_checked_with_its_own_key(examine):
    with live("stripe") as server:
        report = await examine(
            **server.settings(),
            entities={"eu": {}, "us": {}},
            provider_accounts={
                "eu": {"stripe_api_key": "sk_live_revoked"},
                "us": {"stripe_api_key": "sk_test_loopback"},
            },
        )
    assert report.about("provider stripe", "ok")
    assert "401" in report.about("provider stripe:eu", "failed")
    assert "live" in report.about("provider stripe:us", "failed")


async def test_a_plug_in_is_checked_only_if_it_offers_a_check(examine, monkeypatch):
    class Old(Provider):
        async def refund(self, request):
            pytest.fail("a refund was asked for")

    class Silent(Old):
        async def check_credentials(self):
            await asyncio.Event().wait()

    class Broken(Old):
        async def check_credentials(self):
            raise KeyError("token")

    plug_ins = {x.__name__.lower(): lambda _, x=x: x() for x in (Old, Silent, Broken)}
    monkeypatch.setattr(provider_accounts, "_plug_ins", lambda: plug_ins)
    monkeypatch.setattr(doctor, "_PATIENCE_SECONDS", 0.5)
    report = await examine()
    assert [x.status for x in report if x.subject == "provider old"] == ["not_checked"]
    assert "did not answer" in report.about("provider silent", "failed")
    assert "KeyError" in report.about("provider broken", "failed")


async def test_a_webhook_endpoint_is_judged_by_its_answer_and_its_record(
    examine, driver, nowhere, methods
):
    dead = {"url": f"http://ann:hunter2@{nowhere}/hunter2", "secret": new_secret()}
    await webhook_endpoints.register(driver.pool, "gone", "http://127.0.0.1", None)
    await webhook_endpoints.pause(driver.pool, "gone", "it answered 410 Gone")
    with Receiver() as receiver:
        report = await examine(webhooks={"dead": dead, "gone": receiver.endpoint})
        for methods.status, status in ((502, "failed"), (404, "warning"), (401, "ok")):
            seen = (await examine(**receiver.settings)).about("webhook default", status)
            assert str(methods.status) in seen
    assert "connection refused" in report.about("webhook dead", "failed")
    assert "webhooks resume gone" in report.about("webhook gone", "failed")
    assert "hunter2" not in str(report)


async def test_an_identity_provider_that_cannot_serve_fails(examine):
    subject = "identity provider"
    with IdentityProvider() as provider:
        console = {"console_url": "https://billing.test", "console_client_id": "creditnotes-api"}
        shared = await examine(
            **provider.settings | console, aal2_acr_values=[], aal2_amr_values=[]
        )
        slashed = await examine(**provider.settings | console | {"oidc_issuer": f"{provider.url}/"})
        provider.keys = {}
        keyless = await examine(**provider.settings)
    assert "pass as API tokens" in shared.about("console", "warning")
    assert "no token can reach AAL2" in shared.about(subject, "failed")
    assert f"calls itself {provider.url!r}" in slashed.about(subject, "failed")
    assert slashed.failed == {subject, "console"}
    assert "no signing key" in keyless.about(subject, "failed")


async def test_each_entity_is_told_what_its_seller_lacks(examine):
    entities = {
        "none": {},
        "vague": {"seller": SELLER | {"address": {"country": "Allemagne!"}, "name": " "}},
        "untaxed": {"seller": SELLER | {"tax_id": None, "legal_id": "HRB 1234"}},
        "whole": {"seller": SELLER, "logo": "missing.svg"},
    }
    report = await examine(entities=entities)
    assert "set entities.none.seller" in report.about("entity none", "warning")
    assert "has no name, and the seller's country" in report.about("entity vague", "warning")
    assert "entities.untaxed.seller.tax_id" in report.about("entity untaxed", "warning")
    assert "entities.whole.logo" in report.about("entity whole", "warning")
    assert [x.subject for x in report if x.status == "ok" and "entity" in x.subject] == [
        "entity whole"
    ]
    assert not report.failed
