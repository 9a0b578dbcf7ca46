"""Puts the books in the states that need a person."""

import uuid

from creditnotes.adapters.postgres.operations import heartbeats
from tests.builders import goodwill, invoice, refund


async def failed_refund(driver, reference="decline", name="declined"):
    paid = invoice(name, paid="100.00", reference=reference)
    await driver.send(paid, refund(name, "40.00", credit_note_id=f"cn_{name}"))


async def refund_in_doubt(driver):
    await driver.store(invoice("doubt", customer="unsure", paid="100.00"), refund("doubt"))
    await doubt_refunds(driver)


async def doubt_refunds(driver):
    """Those that are asked for, and have not been sent."""
    await driver.issue()
    await driver.pool.execute(
        """
        UPDATE refund_calls SET last_error = 'no reply', due_at = now() + interval '1 hour';
        INSERT INTO refund_attempts (refund_id, outcome)
        SELECT refund_id, 'unknown' FROM refund_calls
        """
    )


async def dead_letter(driver):
    """Its cause is mended, so a replay issues its note. Returns its position."""
    await driver.pool.execute(
        "CREATE TRIGGER poisoned BEFORE INSERT ON notes FOR EACH ROW"
        " EXECUTE FUNCTION refuse('poisoned')"
    )
    (position,) = await driver.store(goodwill(customer="stuck"))
    await driver.drain()
    await driver.pool.execute("DROP TRIGGER poisoned ON notes")
    return position


async def paused_endpoint(driver):
    await driver.pool.execute(
        """
        INSERT INTO webhook_endpoints
            (name, origin, added_after_place, place, paused_at, pause_reason)
        VALUES ('ledger', 'https://ledger.test', 0, 0, now(), 'it answered 410 Gone')
        """
    )


async def live_worker(driver):
    worker = heartbeats.Worker(uuid.uuid4(), "box", 1, ["refunds", "webhooks"], "1")
    async with driver.pool.acquire() as connection:
        await heartbeats.beat(connection, worker)
