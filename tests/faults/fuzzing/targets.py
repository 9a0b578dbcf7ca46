"""Each target makes a case from a source of chance, and raises unless the product takes it well."""

import json
from datetime import UTC, datetime

from creditnotes.adapters.files import DoubtfulSheet, SheetOptions
from creditnotes.adapters.files.reader import read_content
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.domain.books.policy import Policy
from creditnotes.domain.books.unit_of_work import Arrival, Books
from creditnotes.domain.engine.csv_credits import Plan, Sheet
from creditnotes.domain.engine.decide import Message, decide
from creditnotes.domain.engine.numbering import Stamps
from creditnotes.domain.engine.read_set import ReadSet
from creditnotes.domain.engine.results_and_events import bare_result, event_views, result_view
from creditnotes.domain.messages import keys
from creditnotes.domain.messages.envelope import reread
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import OtherCustomer
from creditnotes.workers.bulk.csv_rows import answer_of, row_messages
from creditnotes.workers.cli.runner.run import command_line_sender

from . import mutations, seeds

NOW = datetime(2026, 7, 1, tzinfo=UTC)
POLICY = Policy("fuzz")
SENDER = command_line_sender()
_LONGEST_DETAIL = 3000
_BIGINT = 2**63


def message_case(chance, tag=""):
    mutate = chance.choice((mutations.altered, mutations.pushed))
    lines = [json.dumps(x).encode() for x in mutate(seeds.story(tag), chance)]
    place = chance.randrange(len(lines))
    lines[place] = mutations.damaged(lines[place], chance)
    return lines


def json_case(chance):
    messages = seeds.story()[: chance.randint(1, 6)]
    indent = chance.choice((None, 0, 2))
    apart = "\n".join(json.dumps(x, indent=indent) for x in messages)
    text = chance.choice((apart, json.dumps(messages, indent=indent)))
    return mutations.damaged(text.encode(), chance)


def ubl_case(chance):
    mutate = mutations.damaged if chance.random() < 0.3 else mutations.altered_xml
    return mutate(seeds.INVOICE_XML, chance)


def csv_case(chance):
    return mutations.damaged(chance.choice(seeds.SHEETS).encode(), chance)


def take_messages(lines):
    """The results, each checked."""
    return _decide_all([ValidatedMessage.of(Incoming(line, "fuzz"), SENDER) for line in lines])


def take_file(raw):
    # Small chunks put their borders inside characters and tokens.
    size = 7 + len(raw) // 9
    chunks = (raw[start : start + size] for start in range(0, len(raw), size))
    messages, results = [], []
    try:
        for found in read_content(chunks, "fuzz", "inv", SheetOptions()):
            if not isinstance(found, Sheet):
                messages.append(ValidatedMessage.of(found, SENDER))
                continue
            _require_storable(found.remarks)
            plan = Plan(found, "", POLICY)
            sends = plan.to_send(plan.unanswered(range(len(found.rows))), [])
            assert len(set(sends.values())) == len(sends), "two rows share a key"
            messages += row_messages(plan, sends, {}, SENDER)
            assert all(x.envelope.data for x in messages), "a row that passed is no message"
            results += [require_clear(answer_of(plan, index)) for index in plan.answers]
    except DoubtfulSheet as doubt:
        _require_storable(str(doubt))
        return [{"status": "stopped", "code": "doubt"}]
    return results + _decide_all(messages)


TARGETS = {
    "message": (message_case, take_messages),
    "json": (json_case, take_file),
    "ubl": (ubl_case, take_file),
    "csv": (csv_case, take_file),
}


def require_clear(result):
    _require_storable(result)
    if result["status"] != "done":
        assert result["code"] not in (None, "dead_letter", "internal_error"), result["detail"]
        assert 0 < len(result["detail"]) <= _LONGEST_DETAIL, "the detail is empty or too long"
    return result


def _decide_all(messages):
    books, results = Books(), []
    for position, checked in enumerate(messages, 1):
        envelope = checked.envelope
        _require_storable([envelope.id, envelope.source, envelope.type])
        if refusal := envelope.refusal:
            results.append(require_clear(bare_result(envelope, checked.origin, refusal)))
            continue
        data, _ = reread(envelope.type, checked.body)
        assert data == envelope.data, "it reads otherwise once it is stored"
        route = keys.route(envelope.data)
        keys.claims(envelope.data)
        customer_id = route if isinstance(route, str) else ""
        ReadSet().add(envelope.data, customer_id, POLICY)
        arrival = Arrival(position, str(position), customer_id, NOW)
        decision = decide(books, POLICY, Message(arrival, envelope), NOW)
        if isinstance(decision.verdict, OtherCustomer):
            arrival = replace(arrival, customer_id=decision.verdict.customer_id)
            decision = decide(books, POLICY, Message(arrival, envelope), NOW)
            assert not isinstance(decision.verdict, OtherCustomer), "it would change lanes for ever"
        stamps = Stamps(NOW, {x.id: f"CN-{position}-{n}" for n, x in enumerate(decision.notes)})
        _require_sound(decision)
        _require_storable(event_views(decision, stamps, [0] * len(decision.events)))
        results.append(require_clear(result_view(decision, stamps)))
        books.add(map(stamps.invoice, decision.invoices), map(stamps.note, decision.notes))
    return results


def _require_sound(decision):
    """What the database would refuse, so parking the message."""
    for entry in decision.entries:
        assert sum(entry.amounts) == 0, "an entry does not balance"
        assert max(map(abs, entry.amounts)) < _BIGINT, "an entry overflows"
    for invoice in decision.invoices:
        assert 0 <= invoice.credited <= invoice.total < _BIGINT, "an invoice is over-credited"
        assert invoice.returned >= 0, "less than nothing was returned"
    for note in decision.notes:
        assert max(abs(note.total), abs(note.subtotal)) < _BIGINT, "a note overflows"
        assert note.remaining >= note.held >= 0, "a note is overspent"
        assert not note.is_issued or 0 <= note.reversed <= note.total > 0, "a note is over-reversed"


def _require_storable(value):
    text = json.dumps(jsontext.loads(jsontext.dumps(value)), default=str)
    assert "\\u0000" not in text.replace("\\\\", ""), "PostgreSQL cannot hold a NUL"
