"""The dramatiq actors, and the life of the process that runs them.

Actors hold no rule and never retry: what is due stays in the database, and the sweeper wakes them.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from typing import Any

import dramatiq
import structlog
from dramatiq.asyncio import get_event_loop_thread
from dramatiq.middleware import AsyncIO, Middleware, MiddlewareError

from ..adapters.redis.broker import WakeBroker
from .issuing.issue import issue_batch
from .issuing.stream_reader import StreamBacklog, read_stream
from .operations.heartbeat import monitor_forever
from .operations.retention import prune_forever
from .operations.search_index import index_forever
from .refunds.reconcile import reconcile_forever
from .runtime import roles, tracing
from .runtime.cancellation import cancel_until_done
from .runtime.logs import describe, log_fault
from .runtime.servers import Installation
from .services import Services, open_services
from .sweeper import sweep_forever
from .webhooks.sender import WebhookSender

log = structlog.get_logger()
_RESTART_SECONDS = 1
_GRACE_SECONDS = 10
# Under a backlog an actor goes on besides waking another, so that every free slot is soon filled.
_BATCHES_PER_WAKE = 4
# Threads start only when needed. Look-ups of a dead host must not take them all.
_MOST_THREADS = 512
# How often idle threads look whether to stop. A service must idle cheaply, and a command end soon.
_LOOK_MS = 250
_BRIEF_LOOK_MS = 25


class Actors(Middleware):
    """Opens connections when a worker boots, and runs intake and the sweeper beside the actors."""

    _roles: Collection[str]
    _services: Services
    _webhooks: WebhookSender | None = None
    _taking_work = True

    def __init__(self, installation: Installation) -> None:
        self._installation = installation
        self._resources = AsyncExitStack()
        self._loops: list[asyncio.Task[None]] = []
        # Actors that run without a wake from Redis, and those that are to run again.
        self._running_here: dict[str, asyncio.Task[None]] = {}
        self._due_here: set[str] = set()
        self._stream_backlog = StreamBacklog()

    def function_of(self, actor: str) -> Callable[[], Awaitable[None]]:
        async def woken() -> None:
            await self._services.waker.allow_another_wake(actor)
            await self._work(actor)

        return woken

    async def _issue(self) -> None:
        for _ in range(_BATCHES_PER_WAKE):
            await self._stream_backlog.give_way()
            issued = await issue_batch(self._services.issuer)
            # With no backlog to go on with, publishing here saves the time that a wake takes.
            publishes = issued.has_results and not issued.was_full and roles.EVENTS in self._roles
            await self._services.waker.wake(
                messages=issued.more_messages,
                refunds=issued.refunds_due,
                events=issued.has_results and not publishes,
            )
            if publishes:
                await self._publish()
            if not (issued.was_full and issued.more_messages and self._taking_work):
                return

    async def _publish(self) -> None:
        await self._services.waker.wake(events=await self._services.publisher.publish_batch())

    async def _work(self, actor: str) -> None:
        try:
            match actor:
                case roles.ISSUE_ACTOR:
                    await self._issue()
                case roles.REFUND_ACTOR:
                    await self._services.refunds.start_due_calls()
                case roles.PUBLISH_ACTOR:
                    await self._publish()
                case roles.WEBHOOK_ACTOR if self._webhooks:
                    await self._webhooks.start_due_deliveries()
        except Exception as error:
            log_fault(log.bind(part=actor), error)

    def _wake_here(self, actor: str) -> None:
        if self._taking_work and roles.QUEUE_OF[actor] in self._roles:
            self._due_here.add(actor)
            if actor not in self._running_here:
                self._running_here[actor] = asyncio.create_task(self._work_while_due(actor))

    async def _work_while_due(self, actor: str) -> None:
        try:
            while actor in self._due_here and self._taking_work:
                self._due_here.remove(actor)
                await self._work(actor)
        finally:
            del self._running_here[actor]

    def before_worker_boot(self, broker: dramatiq.Broker, worker: dramatiq.Worker) -> None:
        self._roles = worker.consumer_whitelist or roles.ROLES
        try:
            _run(self._start(self._roles))
        except Exception as error:
            # dramatiq would log any other error and boot all the same.
            raise MiddlewareError(describe(error)) from error

    def before_worker_shutdown(self, broker: dramatiq.Broker, worker: dramatiq.Worker) -> None:
        _run(self._stop_taking_work())

    def after_worker_shutdown(self, broker: dramatiq.Broker, worker: dramatiq.Worker) -> None:
        _run(self._resources.aclose())

    async def _start(self, chosen: Collection[str]) -> None:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_MOST_THREADS))
        self._resources.enter_context(tracing.exporting())
        opening = open_services(self._installation, for_actors=True)
        self._services = services = await self._resources.enter_async_context(opening)
        services.waker.wake_here, settings = self._wake_here, services.settings
        for account in services.billing.values():
            # By default it is the first use, which must come before the first note.
            await account.go_live()
        loops = [
            partial(sweep_forever, services),
            partial(monitor_forever, services.status, chosen),
        ]
        if roles.INTAKE in chosen:
            reading = services.intake, services.redis, self._installation, self._stream_backlog
            loops.append(partial(read_stream, *reading))
        if roles.INTAKE in chosen and services.billing:
            from .billing.fetching import catch_up_forever, fetch_forever
            from .billing.recorded_sync import sync_on_request_forever

            for account in services.billing.values():
                loops.append(partial(fetch_forever, services.intake, account))
                loops.append(partial(catch_up_forever, services.intake, account))
                needs = services.intake, account, services.outbox, self._installation.database_url
                loops.append(partial(sync_on_request_forever, *needs))
        if roles.REFUNDS in chosen:
            loops.append(partial(reconcile_forever, services.intake, services.accounts, settings))
            if settings.reconcile_days:
                from .refunds.daily_comparison import compare_forever

                loops.append(partial(compare_forever, services.intake, services.accounts, settings))
        if roles.EVENTS in chosen:
            loops.append(partial(prune_forever, services.pool, settings))
            loops.append(partial(index_forever, services.pool))
        if services.outbox.errands:
            loops.append(partial(services.outbox.send_forever, chosen))
        if settings.webhook_endpoints:
            # In every role, so that a new endpoint misses nothing that this worker does.
            async with services.pool.acquire() as connection:
                await services.endpoints.register(connection)
            if roles.WEBHOOKS in chosen:
                self._webhooks = WebhookSender(services.endpoints, settings)
                loops.append(partial(self._webhooks.watch_forever))
        self._loops = [asyncio.create_task(self._keep_running(loop)) for loop in loops]

    async def _stop_taking_work(self) -> None:
        self._taking_work = False
        await cancel_until_done(self._loops)
        if running := list(self._running_here.values()):
            await asyncio.wait(running, timeout=_GRACE_SECONDS)
            await cancel_until_done(running)
        senders = (self._services.refunds, self._services.outbox, self._webhooks)
        await asyncio.gather(*(sender.stop(_GRACE_SECONDS) for sender in senders if sender))

    async def _keep_running(self, loop: partial[Coroutine[Any, Any, None]]) -> None:
        task = asyncio.current_task()
        # A library's clean-up can turn the cancellation into an error of its own.
        while task and not task.cancelling():
            try:
                await loop()
            except Exception as error:
                log_fault(log.bind(part=loop.func.__name__), error)
                await asyncio.sleep(_RESTART_SECONDS)


def build_broker(installation: Installation) -> WakeBroker:
    broker, actors = WakeBroker(installation.redis_url, roles.ACTORS_AT_ONCE), Actors(installation)
    broker.add_middleware(AsyncIO())
    broker.add_middleware(actors)
    for name, queue in roles.QUEUE_OF.items():
        if name != roles.WEBHOOK_ACTOR or installation.settings.webhook_endpoints:
            dramatiq.actor(actor_name=name, queue_name=queue, broker=broker)(
                actors.function_of(name)
            )
    return broker


@contextmanager
def running_worker(
    installation: Installation, chosen: Collection[str] = roles.ROLES, *, brief: bool = False
) -> Iterator[None]:
    """A worker on background threads. On leaving, it finishes or hands back what it holds."""
    broker = build_broker(installation)
    threads = sum(roles.ACTORS_AT_ONCE[queue] for queue in broker.get_declared_queues())
    look_ms = _BRIEF_LOOK_MS if brief else _LOOK_MS
    worker = dramatiq.Worker(
        broker, queues=set(chosen), worker_threads=threads, worker_timeout=look_ms
    )
    worker.start()
    try:
        yield
    finally:
        worker.stop(timeout=_GRACE_SECONDS * 1000)
        broker.close()


def _run(coroutine: Coroutine[Any, Any, None]) -> None:
    thread = get_event_loop_thread()
    assert thread, "the AsyncIO middleware comes first"
    thread.run_coroutine(coroutine)
