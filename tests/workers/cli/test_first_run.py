"""What someone new sees: the demo, and a run that they interrupt."""

import json
import re
import signal

import pytest

from creditnotes.workers.cli import tables
from tests.builders import invoice, message, refund
from tests.harness import eventually, write_lines


@pytest.mark.parametrize(("action", "shown"), [("credit_balance", "resolved"), ("retry", "failed")])
async def test_a_refund_reads_failed_only_while_money_is_owed(driver, action, shown):
    await driver.send(invoice(paid="100.00", reference="decline-1"), refund(credit_note_id="cn_1"))
    (owed,) = await driver.notes()
    await driver.send(message("refund.resolve", credit_note_id="cn_1", action=action))
    (note,) = await driver.notes()

    assert tables.refund_state(owed) == "failed"
    assert (tables.refund_state(note), note["refund_status"]) == (shown, "failed")


async def test_ctrl_c_says_what_was_stored_and_running_again_finishes(driver, processes, tmp_path):
    messages = [invoice(paid="100.00"), *(refund(amount="0.10") for _ in range(50))]
    file = write_lines(tmp_path / "in.jsonl", *messages)
    process = processes.start("run", file, "--step")
    await eventually(lambda: driver.column("SELECT 1 FROM refunds WHERE status = 'succeeded'"))

    process.send_signal(signal.SIGTERM)

    assert process.wait(60) == 130
    said = process.log.read_text()
    # The provider's replies are in the inbox too.
    (stored,) = await driver.column("SELECT count(*) FROM inbox WHERE inlet = 'cli'")
    assert stored - int(re.search(r"at least (\d+) new", said)[1]) in (0, 1)
    assert "safe to run this again" in said
    report = json.loads(processes.run("run", file, "--json").stdout)
    assert [x["amount"] for x in report["sandbox"]] == ["0.10"] * 50
