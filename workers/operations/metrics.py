"""Prometheus metrics, read from the servers at each scrape.

Every process therefore reports the whole deployment, and issuing counts nothing. Prometheus takes
only floats, so amounts here are for charts and alerts and not for the books.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator
from importlib.metadata import version

import structlog
from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from creditnotes.adapters.postgres.database import UNREACHABLE, Pool, snapshot
from creditnotes.adapters.postgres.operations import metric_values
from creditnotes.adapters.postgres.operations.attention import Group
from creditnotes.adapters.postgres.refunds import unsettled_refunds
from creditnotes.adapters.postgres.webhooks import webhook_reports

from ..runtime.logs import describe
from ..runtime.roles import ROLES
from . import health
from .status import Overview, Status

log = structlog.get_logger()
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_FRESH_SECONDS = 2

# Each name, less its prefix, with its labels and its meaning. A counter's name ends in `_total`.
METRICS = {
    "info": ("version", "Always 1."),
    "server_up": ("server", "Whether this process can write to PostgreSQL, and to Redis."),
    "workers": ("role", "Live workers."),
    "queue_depth": ("queue", "Items in the queue."),
    "queue_oldest_seconds": ("queue", "How long the oldest item that is due has waited."),
    "queue_stalled": ("queue", "1 while the queue is stalled."),
    "attention_items": ("kind", "Things that need a person."),
    "attention_amount": ("kind currency", "The money that those hold, in major units."),
    "credit_outstanding": ("entity currency", "Unspent customer credit, in major units."),
    "messages_accepted_total": ("", "Messages stored."),
    "events_published_total": ("", "Events published."),
    "refund_attempts_total": ("", "Refund requests sent to providers."),
    "numbers_given_total": ("entity series", "The last number given. Its rate is that of issue."),
    "decision_median_seconds": ("", "From acceptance to result, in the last five minutes."),
    "decision_p99_seconds": ("", "From acceptance to result, in the last five minutes."),
    "recent_refusals": ("code", "Messages refused in the last five minutes."),
    "refunds_unsettled": ("state", "Refunds that are pending, or failed and not resolved."),
    "webhook_pending": ("endpoint", "Events still to be delivered."),
    "webhook_oldest_seconds": ("endpoint", "The age of the oldest of those."),
    "webhook_given_up": ("endpoint", "Deliveries that were given up and not replayed."),
}
# A metric's name, its value, then its labels' values.
_Sample = tuple[str, float | str, *tuple[str, ...]]


class Scraper:
    """Scrapes that come together share one reading, so a crowd of them takes one connection."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._reading = asyncio.Lock()
        self._text = b""
        self._fresh_until = 0.0

    async def text(self) -> bytes:
        async with self._reading:
            if time.monotonic() >= self._fresh_until:
                self._text = generate_latest(_Reading(await _samples(self._status)))
                self._fresh_until = time.monotonic() + _FRESH_SECONDS
            return self._text


class _Reading:
    def __init__(self, samples: list[_Sample]) -> None:
        self._samples = samples

    def collect(self) -> Iterable[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"creditnotes_{name}", meaning, labels=labels.split()
            )
            for name, (labels, meaning) in METRICS.items()
        }
        for name, value, *labels in self._samples:
            families[name].add_metric(labels, float(value))
        return [*families.values(), *PROCESS_COLLECTOR.collect()]


async def _samples(status: Status) -> list[_Sample]:
    """Without PostgreSQL the figures are left out, as zeros would say that all is well."""
    servers = await health.server_states(status.pool, status.redis)
    samples: list[_Sample] = [("info", 1, version("creditnotes"))]
    try:
        if servers["postgres"] != "down":
            overview = await status.overview()
            groups = await status.needs_attention(0, queues=overview["queues"])
            samples += [*_standing(overview, groups), *await _work_done(status.pool)]
    except UNREACHABLE as error:
        log.warning("could not read the metrics", error=describe(error))
        servers["postgres"] = "down"
    return [*samples, *(("server_up", x == "up", name) for name, x in servers.items())]


def _standing(overview: Overview, groups: list[Group]) -> Iterator[_Sample]:
    for role in ROLES:
        yield "workers", sum(role in worker["roles"] for worker in overview["workers"]), role
    for queue in overview["queues"]:
        if queue["depth"] is not None:
            yield "queue_depth", queue["depth"], queue["name"]
            yield "queue_oldest_seconds", queue["oldest_seconds"] or 0, queue["name"]
            yield "queue_stalled", queue["stalled"], queue["name"]
    for row in overview["credit_outstanding"]:
        yield "credit_outstanding", row["amount"], row["entity"], row["currency"]
    for group in groups:
        yield "attention_items", group["count"], group["kind"]
        for currency, amount in group["amounts"].items():
            yield "attention_amount", amount, group["kind"], currency


async def _work_done(pool: Pool) -> list[_Sample]:
    async with snapshot(pool) as connection:
        so_far = await metric_values.running_totals(connection)
        samples: list[_Sample] = [
            ("messages_accepted_total", so_far["messages"]),
            ("events_published_total", so_far["events"]),
            ("refund_attempts_total", so_far["refund_attempts"]),
        ]
        for entity, series, last_number in await metric_values.last_numbers(connection):
            samples.append(("numbers_given_total", last_number, entity, series))
        if seconds := await metric_values.decision_seconds(connection):
            samples.append(("decision_median_seconds", seconds[0]))
            samples.append(("decision_p99_seconds", seconds[1]))
        for code, count in await metric_values.recent_refusals(connection):
            samples.append(("recent_refusals", count, code))
        for endpoint in await webhook_reports.endpoints(connection):
            samples += [
                ("webhook_pending", endpoint["pending"], endpoint["name"]),
                ("webhook_oldest_seconds", endpoint["oldest_pending_seconds"], endpoint["name"]),
                ("webhook_given_up", endpoint["failed"], endpoint["name"]),
            ]
        unsettled = await unsettled_refunds.totals(connection)
    for state in unsettled_refunds.STATES:
        count = sum(row["count"] for row in unsettled if row["state"] == state)
        samples.append(("refunds_unsettled", count, state))
    return samples
