"""Delivering to one webhook endpoint: many requests at once, and a bounded number."""

import asyncio
import random
import time
from contextlib import suppress
from datetime import timedelta
from http import HTTPStatus
from ssl import SSLContext

import structlog

from creditnotes.adapters.postgres.database import Connection, Pool
from creditnotes.adapters.postgres.webhooks import webhook_deliveries, webhook_endpoints
from creditnotes.adapters.postgres.webhooks.webhook_deliveries import Delivery, Outcome
from creditnotes.adapters.webhooks.sending import Poster, Reply
from creditnotes.adapters.webhooks.signing import signed_headers

from ..runtime import tracing
from ..runtime.cancellation import cancel_until_done
from ..runtime.logs import log_fault
from ..settings import Settings

log = structlog.get_logger()
# With no reply at all, these say that the endpoint is in trouble and not the event.
_OUTAGES = (None, 408, 429, 502, 503, 504)
_LONGEST_HOLD = timedelta(hours=1)
_JITTER = 0.1
# Replies that come this close together share a round of statements.
_GATHER_SECONDS = 0.01
_RENEWALS_PER_LEASE = 4


class Courier:
    """Works in rounds: record replies, renew the other leases, then fill the room that is left.

    It holds a database connection for a round, never during a request.
    """

    def __init__(
        self,
        pool: Pool,
        settings: Settings,
        name: str,
        tls: SSLContext,
        connections: asyncio.Semaphore,
    ) -> None:
        endpoint = settings.webhook_endpoints[name]
        url, seconds = endpoint.url.get_secret_value(), float(settings.webhook_timeout_seconds)
        content_type = endpoint.content_type or settings.webhook_content_type
        self._poster = Poster(url, seconds, tls, content_type)
        self._pool, self._connections = pool, connections
        self._name, self._keys = name, endpoint.keys
        self._at_once = endpoint.concurrency or settings.webhook_concurrency
        self._waits = [timedelta(seconds=x) for x in settings.webhook_retry_seconds]
        self._log = log.bind(endpoint=name)
        self._requests: dict[asyncio.Task[None], Delivery] = {}
        self._renew_seconds = webhook_deliveries.LEASE.total_seconds() / _RENEWALS_PER_LEASE
        self._renew_at = 0.0
        self._replies: list[tuple[Outcome, Reply]] = []
        self._stirred = asyncio.Event()
        self._feed_may_have_grown = False
        self._stopping = False
        self._rounds = asyncio.create_task(self._work())

    def nudge(self) -> None:
        self._feed_may_have_grown = True
        self._stirred.set()

    async def stop(self, grace_seconds: float) -> None:
        self._stopping = True
        self._stirred.set()
        await asyncio.wait([self._rounds], timeout=grace_seconds)
        for request in self._requests:
            request.cancel()
        self._stirred.set()
        await asyncio.wait([self._rounds], timeout=2)
        await cancel_until_done([self._rounds])
        await self._poster.close()

    async def _work(self) -> None:
        while not self._stopping or self._requests or self._replies:
            with suppress(TimeoutError):
                until_renewal = self._renew_at - time.monotonic() if self._requests else None
                await asyncio.wait_for(self._stirred.wait(), until_renewal)
            if self._requests and self._replies:
                await asyncio.wait(self._requests, timeout=_GATHER_SECONDS)
            self._stirred.clear()
            try:
                async with self._connections, self._pool.acquire() as connection:
                    await self._round(connection)
            except Exception as error:
                log_fault(self._log, error)
                await asyncio.sleep(1)
                self._stirred.set()

    async def _round(self, connection: Connection) -> None:
        if replies := list(self._replies):
            await webhook_deliveries.record(connection, self._name, [x for x, _ in replies])
            del self._replies[: len(replies)]
            await self._judge_endpoint(connection, replies)
        await self._renew_leases(connection)
        if self._stopping:
            return
        if self._feed_may_have_grown:
            self._feed_may_have_grown = False
            if await webhook_deliveries.queue_new_events(connection, self._name):
                self.nudge()
        # Replies not recorded yet take up room, so that a 410 or an outage is heeded first.
        if (room := self._at_once - len(self._requests) - len(self._replies)) > 0:
            for delivery in await webhook_deliveries.lease_due(connection, self._name, room):
                request = asyncio.create_task(self._deliver(delivery))
                request.add_done_callback(self._request_ended)
                self._requests[request] = delivery

    async def _renew_leases(self, connection: Connection) -> None:
        now = time.monotonic()
        if self._requests:
            if now < self._renew_at:
                return
            await webhook_deliveries.renew(connection, self._name, list(self._requests.values()))
        self._renew_at = now + self._renew_seconds

    def _request_ended(self, request: asyncio.Task[None]) -> None:
        del self._requests[request]
        self._stirred.set()

    async def _deliver(self, delivery: Delivery) -> None:
        started, body = time.monotonic(), delivery.body
        about: tracing.Attributes = {
            "creditnotes.endpoint": self._name,
            "creditnotes.attempt": delivery.attempt,
            "cloudevents.event_id": delivery.event_id,
            "cloudevents.event_type": delivery.event_type,
        }
        reply, was_cut_short = Reply(None, "the worker stopped before the reply came"), True
        try:
            with tracing.calling("webhook.deliver", delivery.traceparent, about) as call:
                headers = signed_headers(self._keys, delivery.event_id, body)
                if call.traceparent:
                    headers["traceparent"] = call.traceparent
                reply, was_cut_short = await self._poster.post(body, headers), False
                call.attributes["http.response.status_code"] = reply.status_code
                call.error = reply.error
        finally:
            duration_ms = round((time.monotonic() - started) * 1000)
            counts = not was_cut_short and reply.status_code != HTTPStatus.GONE
            retry_in = self._wait_after(delivery, reply) if counts else timedelta(0)
            outcome = Outcome(
                delivery, duration_ms, reply.status_code, reply.error, retry_in, counts
            )
            self._replies.append((outcome, reply))
            self._log_outcome(outcome)

    def _wait_after(self, delivery: Delivery, reply: Reply) -> timedelta | None:
        if not reply.error or delivery.retries >= len(self._waits):
            return None
        wait = self._waits[delivery.retries] * random.uniform(1 - _JITTER, 1 + _JITTER)
        return max(wait, reply.retry_after or wait)

    async def _judge_endpoint(
        self, connection: Connection, replies: list[tuple[Outcome, Reply]]
    ) -> None:
        if any(reply.status_code == HTTPStatus.GONE for _, reply in replies):
            await webhook_endpoints.pause(connection, self._name, "it answered 410 Gone")
            self._log.error("webhook endpoint paused", reason="it answered 410 Gone")
        counted = [reply for outcome, reply in replies if outcome.counts]
        failed = [reply for reply in counted if reply.error]
        if len(failed) < len(counted):
            await webhook_endpoints.note_success(connection, self._name)
        if not failed:
            return
        outages = [reply for reply in failed if reply.status_code in _OUTAGES]
        asked = max((x.retry_after for x in outages if x.retry_after), default=timedelta(0))
        is_down = await webhook_endpoints.note_failures(
            connection,
            self._name,
            # Beside a success they make no run of failures.
            len(failed) if len(failed) == len(counted) else 1,
            failed[-1].error or "",
            is_outage=bool(outages),
            hold=min(asked, _LONGEST_HOLD),
        )
        window = sum(self._waits, timedelta(0))
        if is_down and (
            count := await webhook_deliveries.give_up_overdue(connection, self._name, window)
        ):
            self._log.error("webhooks given up", count=count, error=failed[-1].error)

    def _log_outcome(self, outcome: Outcome) -> None:
        about = {"event_id": outcome.delivery.event_id, "attempt": outcome.delivery.attempt}
        if not outcome.error:
            self._log.debug("webhook delivered", **about)
        elif outcome.retry_in is None:
            self._log.error("webhook given up", **about, error=outcome.error)
        else:
            seconds = round(outcome.retry_in.total_seconds())
            self._log.warning("webhook failed", **about, error=outcome.error, retry_in=seconds)
