"""What is logged when a refund's call raises."""

import asyncpg
import pytest
import redis
from structlog.testing import capture_logs

from creditnotes.workers.refunds import sender as refunds
from tests.builders import invoice, refund
from tests.harness import eventually


@pytest.mark.parametrize(
    ("error", "has_traceback"),
    [
        (asyncpg.InterfaceError("connection is closed"), False),
        (redis.ConnectionError("Connection refused"), False),
        (KeyError("a bug"), True),
        (asyncpg.UndefinedColumnError("a bug in a statement"), True),
    ],
)
async def test_only_a_bug_gets_a_traceback(driver, monkeypatch, error, has_traceback):
    async def fail(*_):
        raise error

    monkeypatch.setattr(refunds.RefundSender, "send", fail)
    await driver.store(invoice(paid="100.00"), refund())
    await driver.issue()
    sender = driver.services.refunds
    with capture_logs() as logs:
        await sender.start_due_calls()
        (entry,) = await eventually(lambda: [x for x in logs if x["event"] == "refund call failed"])
        await sender.stop(1)
    assert ("exc_info" in entry) is has_traceback
    assert entry["refund_id"]
