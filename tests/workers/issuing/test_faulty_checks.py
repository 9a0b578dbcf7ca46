"""A message whose check raises costs only itself, on every inlet."""

import asyncio
import json
from contextlib import suppress
from pathlib import Path

import pytest

from creditnotes.adapters.files import SheetOptions, ubl
from creditnotes.adapters.files.reader import read_inputs
from creditnotes.adapters.postgres.reads import reports
from creditnotes.adapters.redis import streams
from creditnotes.domain.engine import decide
from creditnotes.domain.messages import CreateNote, VoidRequested
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.cli.runner.run import Run, command_line_sender
from creditnotes.workers.issuing.stream_reader import read_stream
from tests.builders import goodwill, invoice, message
from tests.harness import eventually, write_lines
from tests.workers.web.api.calls import keyed, problem
from tests.workers.web.api.serving import in_process
from tests.workers.web.console.visitor import Visitor, gateway

FAULTY = "raises"


def fail(*_):
    raise TypeError("a fault of ours")


@pytest.fixture(autouse=True)
def _faulty_validator(monkeypatch):
    validate = CreateNote.model_validate
    monkeypatch.setattr(
        CreateNote,
        "model_validate",
        lambda data: fail() if data.get("memo") == FAULTY else validate(data),
    )


def bad_zone():
    when = {"effective_at": "2026-05-11T00:00:00Z", "basis": "day", "timezone": "__init__/x"}
    return message("subscription.changed", subscription_id="sub", change="cancellation", **when)


def mixed():
    return [
        bad_zone(),
        goodwill(memo=FAULTY),
        goodwill(memo=FAULTY) | {"preview": True},
        goodwill(),
    ]


CODES = ["invalid_message", "internal_error", "internal_error", None]


async def test_the_stream_goes_on(driver):
    redis, sent = driver.services.redis, mixed()
    for body in sent:
        await redis.xadd(streams.INCOMING, {"message": json.dumps(body)})

    async def is_read():
        assert not reading.done(), reading.exception()
        return not await redis.xlen(streams.INCOMING)

    reading = asyncio.create_task(
        read_stream(driver.services.intake, driver.services.redis, driver.services.installation)
    )
    try:
        await eventually(is_read)
    finally:
        reading.cancel()
        with suppress(asyncio.CancelledError):
            await reading
    await driver.drain()

    results = [json.loads(x[b"message"]) for _, x in await redis.xrange(streams.RESULTS)]
    by_id = {x["id"]: x for x in results}
    assert [by_id[x["id"]]["code"] for x in sent] == CODES
    assert "data.timezone: '__init__/x' is not an IANA time zone" in by_id[sent[0]["id"]]["detail"]


async def test_it_can_be_sent_again_once_the_fault_is_mended(driver, monkeypatch):
    sent = goodwill(memo=FAULTY)
    (first,) = await driver.send(sent)
    monkeypatch.undo()
    (second,) = await driver.send(sent)
    assert (first["status"], first["code"]) == ("rejected", "internal_error")
    assert second["status"] == "done"


async def test_http_answers_each_message(driver, installation):
    await driver.send(invoice())
    body = {"reason": "goodwill", "total": "-1.00", "memo": FAULTY}
    async with in_process(installation) as api:
        several = await api.post("/v1/messages", json=mixed())
        alone = await api.post("/v1/messages", json=bad_zone())
        command = await api.post("/v1/invoices/inv/credit-notes", json=body, headers=keyed())
        preview = await api.post("/v1/invoices/inv/credit-notes/preview", json=body)
    await driver.drain()

    assert [x["code"] for x in several.json()["results"]] == [*CODES[:3], "queued"]
    assert problem(alone) == (422, "invalid_message")
    assert problem(command) == problem(preview) == (500, "internal_error")
    assert len(await driver.notes()) == 1


async def test_the_console_says_so(driver, installation):
    await driver.send(invoice())
    async with gateway(installation) as app:
        visitor = Visitor(app)
        await visitor.sign_in()
        assert "raised TypeError" in (await visitor.preview_credit(memo=FAULTY)).text
        assert (await visitor.preview_credit(memo="Sorry")).status == 200


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(ubl, "invoice_data", fail)
    sheet = tmp_path / "credits.csv"
    sheet.write_text(
        f"customer_id,credit,currency,reason,memo\nann,5,USD,goodwill,{FAULTY}\nbob,6,USD,goodwill,\n"
    )
    xml = Path(__file__).parents[2] / "adapters/files/samples/invoice.xml"
    return read_inputs([xml, write_lines(tmp_path / "a.jsonl", *mixed()), sheet], SheetOptions())


FILE_CODES = ["invalid_message", *CODES, "internal_error", None]


async def test_files_and_sheets_go_on(driver, files):
    run = Run(driver.services, can_wait=False)
    await run.send(files)
    await driver.drain()

    stored = await reports.results_at(driver.pool, [x for x in run.sent if isinstance(x, int)])
    results = [stored[x][1] if isinstance(x, int) else x for x in run.sent]
    assert [x["code"] for x in results] == FILE_CODES
    assert "raised TypeError" in results[0]["detail"]


async def test_a_dry_run_goes_on(driver, files):
    report = await rehearse(driver.services, files, "", command_line_sender())
    assert [x["code"] for x in report["results"]] == FILE_CODES


async def test_a_dry_run_goes_on_past_a_rule_that_raises(driver, monkeypatch, tmp_path):
    monkeypatch.setitem(decide._HANDLERS, VoidRequested, fail)
    sent = [invoice(), message("invoice.void_requested", invoice_id="inv"), goodwill()]
    inputs = read_inputs([write_lines(tmp_path / "a.jsonl", *sent)], SheetOptions())
    report = await rehearse(driver.services, inputs, "", command_line_sender())
    assert [x["code"] for x in report["results"]] == [None, "internal_error", None]
