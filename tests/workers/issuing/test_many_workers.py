import pytest

from tests.bench.rig import open_rig
from tests.bench.scale_out import SETTINGS, keeps_order_and_numbers


@pytest.mark.slow
async def test_eight_workers_keep_each_customers_order_and_leave_no_gap():
    async with open_rig() as rig:
        workers = await rig.start_workers(8, **SETTINGS)

        await keeps_order_and_numbers(rig, 5000)

        assert sum("message done" in worker.log.read_text() for worker in workers) >= 4
