"""What holds through random stories of every message type."""

from hypothesis import given, note, settings

from creditnotes.domain import jsontext
from creditnotes.domain.messages import TYPES
from tests.domain.invariants import INVARIANTS
from tests.domain.model import Model
from tests.domain.stories import CURRENCIES, SEEDS, Story, seeded


def everything(model):
    books = model.books
    return jsontext.dumps([books.invoices, books.notes, model.journal, [*model.counters.values()]])


@settings(seeded, max_examples=120)
@given(CURRENCIES, SEEDS)
def test_the_books_hold_after_every_message(currency, seeds):
    model = Model()
    story = Story(model, "cus", currency)
    for seed in seeds:
        sent = story.next_message(seed)
        note(jsontext.dumps(sent))
        model.send(sent)
        for invariant in INVARIANTS:
            invariant(model)
        model.decisions.clear()


@settings(seeded, max_examples=30)
@given(CURRENCIES, SEEDS)
def test_a_refused_or_waiting_message_changes_nothing(currency, seeds):
    model = Model()
    story = Story(model, "cus", currency)
    for seed in seeds:
        before, events = everything(model), len(model.events)
        status = model.send(story.next_message(seed))["status"]
        if status != "done":
            assert everything(model) == before
            emitted = [event["type"] for event in model.events[events:]]
            assert emitted == ["message.rejected"] * (status == "rejected")


def test_the_stories_carry_out_every_type_of_message():
    model = Model()
    Story(model, "cus", "USD").tell(range(400))
    assert {x["type"] for x in model.results.values() if x["status"] == "done"} == set(TYPES)
