"""Real PostgreSQL and Redis for the whole run, with a new database for each test."""

import asyncio
import itertools
import os
import shutil
import tempfile
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from dataclasses import replace
from urllib.parse import urlsplit

import asyncpg
import pytest
import redis
import structlog
from hypothesis.internal.conjecture import providers

from creditnotes.adapters.embedded import embedded_servers
from creditnotes.adapters.postgres.database import own_connection
from creditnotes.workers.runtime.garbage_collection import collect_garbage_seldom
from creditnotes.workers.runtime.servers import Installation, prepare_database
from creditnotes.workers.services import open_services
from creditnotes.workers.settings import Settings
from tests.forking import allow_forks
from tests.harness import Driver, Processes, forget_outside_settings
from tests.remembering import remember_look_ups

_TEMPLATE = "migrated"
_MEMORY = "/dev/shm"
# For four servers side by side, each with a gigabyte of write-ahead log.
_ROOM_BYTES = 8 * 2**30
# Of those with few tests. Otherwise a file's length is judged by how many it has.
_LONG_FILES = {
    *("test_browser.py", "test_walkthroughs.py", "test_plans.py", "test_second_worker.py"),
    *("test_races.py", "test_charges_in_database.py", "test_redis.py", "test_verify.py"),
}
_numbers = itertools.count()

# Hypothesis mixes in constants from whatever modules are loaded, which depends on the tests that
# ran before. A seeded test must draw the same examples each time.
providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_modifyitems(items):
    """A file stays in one process, so a long one that starts last would be left running alone."""
    counts = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.name not in _LONG_FILES, -counts[item.path], item.path))


def database_url(servers, name):
    return urlsplit(servers.database_url)._replace(path=f"/{name}").geturl()


def administer(servers, statement):
    async def execute():
        async with own_connection(servers.database_url, long_running=True) as connection:
            await connection.execute(statement)

    _run(execute())


def _run(coroutine):
    # Not asyncio.run, which would unset the loop that pytest-asyncio has set.
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        loop.close()


@pytest.fixture(scope="session", autouse=True)
def _session():
    forget_outside_settings()
    # Else each process that the tests start would compile the product again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    allow_forks()
    collect_garbage_seldom()
    remember_look_ups()
    # By default a traceback is drawn with all its variables, which takes seconds.
    plain = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    structlog.configure(processors=[*structlog.get_config()["processors"][:-1], plain])


@pytest.fixture(scope="session")
def servers():
    """In memory if there is room. On disk, each test's database costs three times as much."""
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            if os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > _ROOM_BYTES:
                patch.setattr(tempfile, "tempdir", _MEMORY)
            started = stack.enter_context(embedded_servers(temporary=True))
        yield started


@pytest.fixture(scope="session")
def _template(servers):
    administer(servers, f"CREATE DATABASE {_TEMPLATE}")
    url = database_url(servers, _TEMPLATE)
    _, deployment = _run(prepare_database(url, may_migrate=True))
    return Installation(Settings(), url, servers.redis_url, deployment)


@pytest.fixture
def empty_database(servers):
    name = f"empty_{next(_numbers)}"
    administer(servers, f"CREATE DATABASE {name}")
    return database_url(servers, name)


@pytest.fixture
def installation(servers, _template):
    name = f"test_{next(_numbers)}"
    copying = f"CREATE DATABASE {name} TEMPLATE {_TEMPLATE}"
    try:
        administer(servers, f"{copying} STRATEGY file_copy")
    except asyncpg.PostgresSyntaxError:
        # PostgreSQL 14 has only that strategy, which is the quicker one.
        administer(servers, copying)
    with redis.Redis.from_url(servers.redis_url) as client:
        client.flushall()
    yield replace(_template, database_url=database_url(servers, name))
    administer(servers, f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
async def driver_with(installation):
    """Makes a `Driver` with other settings, on the test's own database."""
    async with AsyncExitStack() as stack:

        async def make(**settings):
            chosen = replace(installation, settings=Settings(**settings))
            return Driver(await stack.enter_async_context(open_services(chosen)))

        yield make


@pytest.fixture
async def driver(driver_with):
    return await driver_with()


@pytest.fixture
def processes(installation, tmp_path):
    started = Processes(installation, tmp_path)
    yield started
    started.end()
