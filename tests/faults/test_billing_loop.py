"""A short run of the whole loop, and proof that it can fail. `make faults` has the long ones."""

import pytest

from tests.faults.billing_loop import run_loop

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


@pytest.mark.parametrize("system", ["stripe", "chargebee"])
async def test_both_sides_end_with_the_same_amounts_due_balances_and_refunds(system):
    findings, counts = await run_loop(system, seed=1, steps=60)

    assert findings == []
    assert min(counts["writes"], counts["notes"]) > 10
    assert min(counts["kills during a write"], counts["writes harmed"], counts["refunds"]) > 0
    assert counts["failed refunds set off"] > 0


async def test_writing_twice_is_caught():
    findings, _ = await run_loop("stripe", seed=1, steps=19, sabotage="write-key")

    assert {"verify", "sync"} <= {finding.partition(":")[0] for finding in findings}
