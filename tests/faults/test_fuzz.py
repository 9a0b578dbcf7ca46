import json

from tests.faults.fuzz import fuzz, fuzz_stored
from tests.faults.fuzzing import seeds, targets


def test_the_seeds_are_sound():
    results = targets.take_messages([json.dumps(x).encode() for x in seeds.story()])
    results += targets.take_file(seeds.INVOICE_XML)
    assert [x["detail"] for x in results if x["code"]] == []


def test_only_results_and_clear_refusals_come_out():
    findings = fuzz(seed=1, rounds=range(60))
    assert findings.faults == {}
    for target in targets.TARGETS:
        assert findings.outcomes[target].keys() >= {"done", "invalid_message"}


def test_a_reader_that_raises_is_found(monkeypatch):
    monkeypatch.setattr("creditnotes.adapters.files.reader.read_ubl", lambda *_: 1 / 0)
    (where,) = fuzz(seed=1, rounds=range(5)).faults
    assert where.startswith("ZeroDivisionError")


async def test_the_database_takes_what_the_rules_let_through(driver):
    findings = await fuzz_stored(driver, seed=1, rounds=range(1))
    assert findings.faults == {}
    assert findings.outcomes["stored"]["done"]
