"""What `status`, the metrics and the console show."""

import asyncio
import shlex
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from redis import RedisError
from redis.asyncio import Redis
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.database import (
    Connection,
    Pool,
    is_read_only,
    snapshot,
)
from creditnotes.adapters.postgres.fitness import READ_ONLY
from creditnotes.adapters.postgres.operations import attention, heartbeats, missing_rates
from creditnotes.adapters.postgres.operations.overview import (
    Backlog,
    OutstandingCredit,
    backlogs,
    credit_outstanding,
)
from creditnotes.adapters.redis import fitness
from creditnotes.adapters.redis.streams import INCOMING
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.values.notation import time_view

from ..issuing.preview import refusals
from ..runtime.roles import INTAKE
from ..settings import Settings

STALLED_QUEUE = "stalled_queue"
UNFIT_SERVER = "unfit_server"
UNREAD_OBJECT = "unread_object"
KINDS = (STALLED_QUEUE, UNFIT_SERVER, *attention.NAMES, missing_rates.MISSING_RATE, UNREAD_OBJECT)
_REDIS_SECONDS = 2
# Time for a worker to start or be replaced.
_UNATTENDED_SECONDS = 10


class Queue(TypedDict):
    name: str
    # None if Redis does not answer.
    depth: int | None
    oldest_seconds: int | None
    workers: int
    stalled: bool


class Queues(TypedDict):
    queues: list[Queue]
    workers: list[heartbeats.LiveWorker]


class Overview(Queues):
    credit_outstanding: list[OutstandingCredit]


class StatusReport(Overview):
    ok: bool
    attention: list[attention.Group]


@dataclass(frozen=True)
class Status:
    pool: Pool
    redis: Redis
    settings: Settings
    policy: Policy

    async def overview(self) -> Overview:
        intake = await _stream_backlog(self.redis)
        async with snapshot(self.pool) as connection:
            queues = await _queues(connection, intake, self.settings)
            return {**queues, "credit_outstanding": await credit_outstanding(connection)}

    async def needs_attention(
        self,
        most: int = 20,
        skip: int = 0,
        *,
        queues: Sequence[Queue] | None = None,
        only: Collection[str] = (),
    ) -> list[attention.Group]:
        """A group for each of `KINDS`, empty ones too. `queues` saves reading them again.

        With `only`, the items of other kinds may be left out.
        """
        if queues is None:
            intake = await _stream_backlog(self.redis)
            async with snapshot(self.pool) as connection:
                queues = (await _queues(connection, intake, self.settings))["queues"]
        async with snapshot(self.pool) as connection:
            limits, asking = _limits(self.settings), partial(refusals, self.policy)
            groups = await attention.groups(connection, limits, asking, most, skip, only)
            groups.append(
                await missing_rates.group(connection, self.settings.currencies, most, skip)
            )
        stalled = [_stalled_item(queue) for queue in queues if queue["stalled"]]
        action = (
            "Start a worker for the queue, or read the logs of those that run. Nothing that was"
            " accepted is lost."
        )
        group = attention.group_of(STALLED_QUEUE, "Stalled queues", action, stalled, most, skip)
        action = "Change the server as each line says. Nothing that was accepted is lost."
        unfit = await self.unfit_servers()
        servers = attention.group_of(UNFIT_SERVER, "Unfit servers", action, unfit, most, skip)
        action = (
            "The books lack this, or its latest change. Mend the cause and replay it, or dismiss"
            " it. One that could not be fetched is also tried again by itself."
        )
        title, unread = "Unread billing objects", await self._unread_objects()
        return [
            group,
            servers,
            *groups,
            attention.group_of(UNREAD_OBJECT, title, action, unread, most, skip),
        ]

    async def _unread_objects(self) -> list[attention.Fault]:
        if not self.settings.billing_credentials:
            return []
        from creditnotes.adapters.postgres.billing import objects

        async with self.pool.acquire() as connection:
            return [
                {
                    "subject": f"{x.account} {x.kind} {x.id}",
                    "cause": x.error,
                    "since": time_view(x.failing_since),
                    "commands": [
                        "creditnotes sync --replay",
                        f"creditnotes sync --dismiss={shlex.quote(x.id)}",
                    ],
                }
                for x in await objects.unread(connection)
            ]

    async def unfit_servers(self) -> list[attention.Fault]:
        """Servers that answer, but cannot do their part. Each `cause` says what to change."""
        faults = []
        if await is_read_only(self.pool):
            faults.append(("PostgreSQL", READ_ONLY))
        # A Redis that does not answer shows as a stalled intake.
        with suppress(RedisError, OSError):
            async with asyncio.timeout(_REDIS_SECONDS):
                faults += [("Redis", x) for x in await fitness.wrong_settings(self.redis)]
                if (state := await fitness.state_of(self.redis)) in fitness.CAUSES:
                    faults.append(("Redis", fitness.CAUSES[state]))
        return [{"subject": server, "cause": cause, "commands": []} for server, cause in faults]

    async def dismiss_refusals(self, positions: Sequence[int] | None, by: str) -> list[int]:
        """Take refusals off the list: those at `positions`, or all. Returns those taken off."""
        async with self.pool.acquire() as connection:
            return await attention.dismiss(connection, _limits(self.settings), positions, by)


async def _stream_backlog(redis: Redis) -> Backlog | None:
    """None if Redis does not answer. The rest is still worth showing."""
    try:
        async with (
            asyncio.timeout(_REDIS_SECONDS),
            redis.pipeline(transaction=False) as pipeline,
        ):
            pipeline.xlen(INCOMING)
            pipeline.xrange(INCOMING, count=1)
            pipeline.time()
            depth, oldest, (now, _) = await pipeline.execute()
    except (RedisError, OSError):
        return None
    if not oldest:
        return Backlog(0, None)
    # An entry's id starts with the millisecond at which it was added.
    return Backlog(depth, max(0, now - int(oldest[0][0].partition(b"-")[0]) // 1000))


def _limits(settings: Settings) -> attention.Limits:
    return attention.Limits(
        refused_for=timedelta(hours=settings.show_refusals_hours),
        pending_for=timedelta(hours=settings.refund_delayed_after_hours),
    )


async def _queues(connection: Connection, intake: Backlog | None, settings: Settings) -> Queues:
    workers = await heartbeats.live(connection)
    queues: list[Queue] = []
    for name, backlog in ({INTAKE: intake} | await backlogs(connection)).items():
        depth, oldest_seconds = backlog or (None, None)
        working = sum(name in worker["roles"] for worker in workers)
        patience = settings.stalled_after_seconds
        if not working:
            patience = min(patience, _UNATTENDED_SECONDS)
        queues.append(
            {
                "name": name,
                "depth": depth,
                "oldest_seconds": oldest_seconds,
                "workers": working,
                "stalled": backlog is None or (oldest_seconds or 0) >= patience,
            }
        )
    return {"queues": queues, "workers": workers}


def _stalled_item(queue: Queue) -> attention.Fault:
    cause = "Redis does not answer"
    if queue["depth"] is not None:
        cause = (
            f"{queue['depth']:,} queued, the oldest for {queue['oldest_seconds']:,} s, with"
            f" {queue['workers'] or 'no'} live worker(s)"
        )
    return {
        "subject": queue["name"],
        "cause": cause,
        "commands": [f"creditnotes worker --queues {queue['name']}"] * (queue["depth"] is not None),
    }
