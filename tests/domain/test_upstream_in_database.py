"""What a billing system did, as the stored books and `verify` see it."""

import pytest

from creditnotes.adapters.postgres.verify import verify
from tests.builders import invoice, message
from tests.domain.handlers.test_upstream import connected, spent
from tests.domain.phrases import JUNE, change, credit, dispute, line


async def faults(driver):
    async with driver.pool.acquire() as connection:
        return [x.detail for x in (await verify(connection, driver.services.policy)).faults]


async def test_credit_taken_back_there_is_no_fault_of_ours(driver):
    await driver.send(connected("next", paid="60.00"), spent("40.00", 1))
    await driver.send(dispute("lost", "10.00", payment_id="pay-next"))
    [given] = await driver.send(credit("-90.00", "cn", "next", outcome="out_of_band"))
    assert given["status"] == "done"
    await driver.send(spent(None, 2))
    assert await faults(driver) == []


async def test_verify_sees_a_change_to_what_was_spent_or_voided(driver):
    void = message("invoice.voided_upstream", invoice_id="inv")
    await driver.send(connected(), void, connected("next"), spent("40.00"))
    assert await faults(driver) == []
    await driver.pool.execute(
        """
        ALTER TABLE invoices DROP CONSTRAINT void_in_full;
        UPDATE invoices SET cancelled = 9000 WHERE id = 'inv';
        UPDATE invoices SET spent_upstream = replace(
            spent_upstream::text, '"unmatched":4000', '"unmatched":3000')::json
        """
    )
    found = "; ".join(await faults(driver))
    assert "cancelled is 90.00 USD" in found
    assert "spent 40.00 USD of credit, but the parts come to 30.00 USD" in found


@pytest.mark.parametrize("named", [{}, {"subscription_id": None}], ids=["subscription", "line"])
async def test_a_later_connected_period_stops_only_a_cancellation(driver, named):
    july = {"start": JUNE["end"], "end": "2026-08-01T00:00:00Z"}
    june_line, july_line = (
        line("l1", "90.00", subscription_id="sub", period=period) for period in (JUNE, july)
    )
    await driver.send(invoice(lines=[june_line]), connected("next", lines=[july_line]))
    named = named | {"invoice_id": "inv", "line_id": "l1"}

    [downgraded] = await driver.send(change("downgrade", 11, "30.00", **named))
    [cancelled] = await driver.send(change("cancellation", 21, **named))

    assert (downgraded["status"], cancelled["code"]) == ("done", "connected_invoice")
