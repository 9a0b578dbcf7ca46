"""Finding or starting PostgreSQL and Redis, and checking that they are fit to use."""

import asyncio
import ssl
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import redis
import structlog

from creditnotes.adapters.embedded import EmbeddedError, embedded_servers
from creditnotes.adapters.postgres.connection_url import BadOption
from creditnotes.adapters.postgres.database import (
    UNREACHABLE,
    is_pooled,
    own_connection,
    shares_sessions,
)
from creditnotes.adapters.postgres.migrate import SchemaError, deployment_id, migrate, outstanding
from creditnotes.adapters.postgres.operations import metric_values
from creditnotes.adapters.redis import fitness, streams

from ..settings import CannotRun, Settings
from ..settings.providers import REQUIRED
from .logs import describe

log = structlog.get_logger()


class RedisIsDown(CannotRun):
    """It does not answer, which may pass."""


class NotMigrated(CannotRun):
    """PostgreSQL can be used, but migrations are outstanding."""


@dataclass(frozen=True)
class Installation:
    """Settings, with servers that are up and a schema that is current."""

    settings: Settings
    database_url: str = field(repr=False)
    redis_url: str = field(repr=False)
    deployment: str
    behind_pooler: bool = False


@contextmanager
def server_urls(
    settings: Settings,
    *,
    temporary: bool = False,
    with_redis: bool = True,
    notify: Callable[[str], None] = lambda _: None,
) -> Iterator[tuple[str, str]]:
    """The URLs of PostgreSQL and Redis: the configured ones, or else embedded ones."""
    database_url, redis_url = (
        url.get_secret_value() if url and not temporary else None
        for url in (settings.database_url, settings.redis_url)
    )
    needs_redis = with_redis and not redis_url
    with ExitStack() as stack:
        if not database_url or needs_redis:
            if settings.production:
                raise CannotRun(
                    "production does not use embedded servers: set CREDITNOTES_DATABASE_URL and"
                    " CREDITNOTES_REDIS_URL" + (", and leave out --temp" if temporary else "")
                )
            servers = embedded_servers(
                settings.data_dir,
                temporary=temporary,
                postgres=not database_url,
                redis=needs_redis,
                notify=notify,
            )
            try:
                embedded = stack.enter_context(servers)
            except EmbeddedError as error:
                raise CannotRun(str(error)) from None
            database_url = database_url or embedded.database_url
            redis_url = redis_url or embedded.redis_url
        yield database_url or "", redis_url or ""


@contextmanager
def open_installation(
    settings: Settings, *, temporary: bool = False, notify: Callable[[str], None] = lambda _: None
) -> Iterator[Installation]:
    with server_urls(settings, temporary=temporary, notify=notify) as (database_url, redis_url):
        if temporary and (reached := _beyond_the_books(settings)):
            log.warning(
                "--temp throws the books away, but refunds and webhooks are really sent;"
                " rehearse with --sandbox",
                configured=reached,
            )
        try:
            for fault in asyncio.run(check_redis(redis_url)):
                log.warning("unfit server", cause=fault)
        except RedisIsDown as error:
            # On a first start it is more likely a wrong address than an outage.
            if not asyncio.run(_has_taken_messages(database_url)):
                raise
            log.warning("starting without Redis", error=str(error))
        _, deployment = asyncio.run(
            prepare_database(database_url, may_migrate=not settings.production)
        )
        yield Installation(
            settings, database_url, redis_url, deployment, asyncio.run(_is_pooled(database_url))
        )


async def prepare_database(url: str, *, may_migrate: bool) -> tuple[list[str], str]:
    """The migrations that were applied now, and the deployment's id."""
    try:
        if await shares_sessions(url):
            raise CannotRun(
                "CREDITNOTES_DATABASE_URL leads to a pooler in transaction mode or statement mode,"
                " which breaks our locks; set pool_mode = session, or connect directly"
            )
        async with own_connection(url, long_running=True) as connection:
            if not may_migrate and await outstanding(connection):
                raise NotMigrated("the database's schema is not current: run `creditnotes migrate`")
            return await migrate(connection), await deployment_id(connection)
    except SchemaError as error:
        raise CannotRun(str(error)) from None
    except BadOption as error:
        raise CannotRun(f"CREDITNOTES_DATABASE_URL: {error}") from None
    except UNREACHABLE as error:
        raise CannotRun(
            f"cannot use PostgreSQL (CREDITNOTES_DATABASE_URL): {describe(error)}"
        ) from None
    except ValueError:
        # The error's own text can quote part of the password.
        raise CannotRun("CREDITNOTES_DATABASE_URL is malformed; escape any @ : / in it") from None


def _beyond_the_books(settings: Settings) -> list[str]:
    """The configured providers and webhooks, which a throwaway run reaches as any other does."""
    accounts = (settings, *settings.provider_accounts.values())
    providers = {name for name in REQUIRED for account in accounts if account.uses(name)}
    providers.update(name for account in accounts for name in account.provider_options)
    providers.update(x.billing_system for x in accounts if x.billing_system)
    return sorted(providers) + ["webhooks"] * bool(settings.webhook_endpoints)


async def _is_pooled(database_url: str) -> bool:
    async with own_connection(database_url) as connection:
        return await is_pooled(connection)


async def _has_taken_messages(database_url: str) -> bool:
    try:
        async with own_connection(database_url) as connection:
            return bool((await metric_values.running_totals(connection))["messages"])
    except (*UNREACHABLE, ValueError):
        return False


async def check_redis(url: str) -> list[str]:
    """What should be changed. Raises `CannotRun` for a Redis that could never be used."""
    try:
        async with streams.connect(url) as client:
            # Options in the URL win over ours, and these change the shape of every reply.
            options = client.connection_pool.connection_kwargs
            if options.get("decode_responses") or int(options["protocol"]) != 2:
                raise CannotRun("CREDITNOTES_REDIS_URL cannot set decode_responses or protocol")
            await client.ping()
            faults = await fitness.wrong_settings(client)
    # An unknown option in the URL is a TypeError.
    except (redis.RedisError, TypeError) as error:
        refusal = RedisIsDown if _is_outage(error) else CannotRun
        raise refusal(f"cannot use Redis (CREDITNOTES_REDIS_URL): {describe(error)}") from None
    except ValueError:
        raise CannotRun("CREDITNOTES_REDIS_URL is malformed; escape any @ : / in it") from None
    if fitness.CLUSTER in faults:
        raise CannotRun(f"CREDITNOTES_REDIS_URL: {fitness.CLUSTER}")
    return faults


def _is_outage(error: Exception) -> bool:
    if isinstance(error, redis.AuthenticationError) or isinstance(error.__context__, ssl.SSLError):
        return False
    return isinstance(error, redis.ConnectionError | redis.TimeoutError)
