"""What a connected billing system did by itself."""

import itertools

import pytest

from tests.builders import goodwill, invoice, message
from tests.domain.invariants import INVARIANTS
from tests.domain.model import Model
from tests.domain.phrases import (
    JUNE,
    change,
    command,
    credit,
    late,
    line,
    outside,
    read,
    replaced_at,
)


def connected(name="inv", **data):
    return invoice(name, billing_system="stripe", **data)


def their_note(total="-30.00", name="cn", **data):
    fields = {"credit_note_id": name, "number": name.upper(), "invoice_id": "inv", "total": total}
    fields |= {"customer_id": "cus", "currency": "USD", "issued_at": "2026-06-01T00:00:00Z"}
    return message("credit_note.issued_upstream", reason="other", **fields | data)


def spent(amount=None, version=0, at="2026-06-02T00:00:00Z", **credit):
    credits = [{"amount": amount, "spent_at": at, **credit}] if amount else []
    return message(
        "invoice.credit_spent_upstream", invoice_id="next", credits=credits, version=version
    )


def refunds(amount):
    return [{"provider_refund_id": "re_1", "amount": amount}]


@pytest.fixture
def model():
    model = Model()
    model.do(connected(paid="100.00"), connected("next"))
    yield model
    for invariant in INVARIANTS:
        invariant(model)


def test_credit_is_not_applied_to_a_connected_invoice(model):
    model.do(goodwill(), connected("third"))
    assert model.invoice("third")["amount_due"] == "100.00"


@pytest.mark.parametrize(
    "sent",
    [
        late(),
        replaced_at("120.00"),
        change("cancellation", 11),
        message(
            "invoice.correction_requested",
            invoice_id="inv",
            replacement={"lines": [line("l1", "80.00")]},
        ),
    ],
)
def test_what_the_billing_system_must_do_itself_is_refused(sent):
    model = Model()
    model.do(connected(lines=[line("l1", "90.00", subscription_id="sub", period=JUNE)]))
    assert model.refusal(sent) == "connected_invoice"
    assert "in stripe" in model.result(sent)["detail"]


def test_an_invoice_of_your_own_producer_is_not_taken_over(model):
    model.do(invoice("own"))
    assert model.refusal(connected("own")) == "invoice_conflict"
    assert model.refusal(their_note(invoice_id="own")) == "invoice_conflict"


def test_a_void_invoice_has_nothing_due_and_no_note(model):
    model.do(*(message("invoice.voided_upstream", invoice_id="next") for _ in range(2)))
    assert read(model.invoice("next"), "status amount_due amount_credited") == (
        "void",
        "0.00",
        "0.00",
    )
    assert (model.notes(), model.events) == ([], [])
    assert model.refusal(credit("-1.00", "cn", "next")) == "invoice_void"


def test_credit_that_is_held_on_a_void_invoice_can_be_voided(model):
    model.do(credit("-30.00", "cn", "next", outcome="hold"))
    model.do(message("invoice.voided_upstream", invoice_id="next"), command("void"))
    assert (model.invoice("next")["amount_due"], model.note()["status"]) == ("0.00", "void")


def test_a_void_note_is_due_again_and_takes_no_number(model):
    model.do(their_note(invoice_id="next", applied_to_invoice="30.00"))
    model.do(*(command("voided_upstream", customer_id="cus") for _ in range(2)))
    assert [(x["number"], x["status"]) for x in model.notes()] == [
        ("CN", "void"),
        ("CN-VOID", "issued"),
    ]
    assert (model.invoice("next")["amount_due"], model.events, model.counters) == ("100.00", [], {})


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_credit_is_spent_oldest_first_whichever_comes_first(model, order):
    later = their_note("-20.00", "later", issued_at="2026-06-03T00:00:00Z")
    sent = [their_note(), later, spent("45.00")]
    model.do(*(sent[place] for place in order))
    # 15.00 came from credit that we never saw, and not from a note that did not yet exist.
    assert [model.note(x)["amount_remaining"] for x in ("cn", "later")] == ["0.00", "20.00"]
    assert model.invoice("next")["amount_due"] == "55.00"


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_an_earlier_invoice_gets_the_older_note_even_if_it_is_heard_of_last(model, order):
    newer = their_note("-20.00", "newer", issued_at="2026-06-03T00:00:00Z")
    third = spent("20.00", at="2026-06-04T00:00:00Z")
    third["data"]["invoice_id"] = "third"
    sent = [their_note(), spent("30.00"), newer, third]
    model.do(connected("third"), *(sent[place] for place in order))
    assert [note["amount_remaining"] for note in model.notes()] == ["0.00", "0.00"]
    assert [model.invoice(x)["amount_due"] for x in ("next", "third")] == ["70.00", "80.00"]


def test_credit_that_is_removed_there_comes_back_and_late_news_undoes_nothing(model):
    model.do(
        their_note(), spent("30.00", 1, number="CN"), spent(None, 2), spent("30.00", 1, number="CN")
    )
    assert (model.note()["amount_remaining"], model.invoice("next")["amount_due"]) == (
        "30.00",
        "100.00",
    )


def test_credit_that_was_spent_there_cannot_be_paid_out_here(model):
    model.do(their_note(), spent("30.00"))
    assert model.refusal(command("pay_out")) == "exceeds_remaining"


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_note_and_its_refund_make_one_note(model, order):
    sent = [outside("30.00"), their_note(refunds=refunds("30.00"))]
    model.do(*(sent[place] for place in order))
    model.do(message("invoice.notes_fetched", invoice_id="inv", without_note=["re_1"]))
    assert [x["outcome"]["refund"] for x in model.notes()] == ["30.00"]
    assert read(model.invoice(), "amount_refundable unlinked_refunds") == ("70.00", [])


def test_a_held_refund_takes_no_credit_and_lowers_what_can_go_back(model):
    model.do(their_note("-60.00"), outside("30.00"))
    assert model.note()["amount_remaining"] == "60.00"
    assert model.refusal(credit("-20.00", "more", outcome="refund")) == "exceeds_amount_paid"


def test_credit_that_is_refunded_there_later_leaves_its_note_once(model):
    model.do(their_note(), outside("10.00"))
    model.do(*(their_note(refunds=refunds("10.00"), out_of_band="5.00") for _ in range(2)))
    assert model.note()["amount_remaining"] == "15.00"
    assert model.invoice()["unlinked_refunds"] == []


def test_a_refund_that_has_failed_leaves_the_note_owed(model):
    model.do(outside("30.00", "failed"), their_note(refunds=refunds("30.00")))
    assert (model.note()["refund_status"], model.invoice()["amount_refundable"]) == (
        "failed",
        "100.00",
    )


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_their_note_is_mirrored_though_ours_has_left_nothing_due(model, order):
    """They credit 30 and collect 70, before our 20 is written there."""
    ours = {"invoice_id": "next", "reason": "goodwill", "total": "-20.00"}
    model.do(message("credit_note.create", **ours))
    facts = (
        their_note(invoice_id="next", applied_to_invoice="30.00"),
        message("payment.updated", id="p2", invoice_id="next", amount="70.00", status="succeeded"),
    )

    model.do(*(facts[n] for n in order))

    shown = model.invoice("next")
    assert (shown["amount_credited"], shown["amount_overpaid"]) == ("50.00", "20.00")
