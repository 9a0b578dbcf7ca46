"""dramatiq's Redis broker, made to wake at once and to idle cheaply."""

import threading
from collections.abc import Mapping
from typing import Any

import dramatiq
import redis
from dramatiq.broker import Consumer, MessageProxy
from dramatiq.brokers.redis import RedisBroker, _RedisConsumer
from dramatiq.errors import ConnectionClosed

from .streams import SOCKET_OPTIONS
from .wakes import NAMESPACE, queue_key

_LONGEST_IDLE_MS = 250


class WakeBroker(RedisBroker):
    """Its messages only say "look in the database", so any of them may be lost or repeated.

    `at_once` is how many messages of each queue one process takes at a time. Keeping it low leaves
    the rest to other processes.
    """

    def __init__(self, url: str, at_once: Mapping[str, int]) -> None:
        client = redis.Redis.from_url(url, **SOCKET_OPTIONS)
        super().__init__(  # type: ignore[no-untyped-call]
            client=client, middleware=[], namespace=NAMESPACE, maintenance_chance=10_000
        )
        self._at_once = at_once

    def declare_queue(self, queue_name: str) -> None:
        """Without the delay queue and its polling thread: due times are kept in the database."""
        if queue_name not in self.queues:
            self.emit_before("declare_queue", queue_name)
            self.queues.add(queue_name)
            self.emit_after("declare_queue", queue_name)

    def consume(self, queue_name: str, prefetch: int = 1, timeout: int = 5000) -> Consumer:
        return _BlockingConsumer(self, queue_name, self._at_once[queue_name], timeout)

    def close(self) -> None:
        self.client.close()


class _BlockingConsumer(_RedisConsumer):
    """dramatiq's own consumer polls, and backs off to a second when idle."""

    def __init__(self, broker: WakeBroker, queue_name: str, prefetch: int, timeout: int) -> None:
        super().__init__(broker, queue_name, prefetch, timeout)  # type: ignore[no-untyped-call]
        self._freed = threading.Event()
        self._idle_seconds = min(timeout, _LONGEST_IDLE_MS) / 1000

    def ack(self, message: MessageProxy) -> None:
        try:
            super().ack(message)  # type: ignore[no-untyped-call]
        except (ConnectionClosed, redis.RedisError):
            # dramatiq would hold the thread until Redis is back. A repeated wake is harmless.
            self.logger.warning("Could not acknowledge a wake on %s.", self.queue_name)
        finally:
            self._freed.set()

    def nack(self, message: MessageProxy) -> None:
        # A failed wake is of no use to anyone, so it is not kept as a dead letter.
        self.ack(message)

    def __next__(self) -> MessageProxy | None:
        self._freed.clear()
        if self.outstanding_message_count >= self.prefetch:
            self._freed.wait(self._idle_seconds)
            return None
        queue = queue_key(self.queue_name)
        try:
            # Moving the head onto itself waits for a message without taking it.
            if not self.broker.client.blmove(queue, queue, self._idle_seconds, "LEFT", "LEFT"):
                return None
            fetched = self.broker.do_fetch(self.queue_name, 1)
        except redis.RedisError as error:
            raise ConnectionClosed(error) from None  # type: ignore[no-untyped-call]
        if not (fetched and fetched[0]):
            return None
        message: dramatiq.Message[Any] = dramatiq.Message.decode(fetched[0])
        self.queued_message_ids.add(message.message_id)
        return MessageProxy(message)
