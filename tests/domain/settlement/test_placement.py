"""A provider's refunds and disputes on a charge, and the ways off the list of unlinked refunds."""

from dataclasses import replace

import pytest

from tests.builders import invoice, message, refund
from tests.domain.phrases import command, credit, dispute, late, outside, parts, resolve, rows


def on_charge(name, amount="100.00", **data):
    """An invoice that the charge `ok-inv` paid."""
    paid = {"id": f"pay-{name}", "amount": amount, "provider": "sandbox", "reference": "ok-inv"}
    return invoice(name, amount, payments=[paid], **data)


def charge_dispute(status, amount=None, **data):
    fields = {"provider": "sandbox", "payment_reference": "ok-inv", "status": status}
    return message("payment.disputed", **fields | data | ({"amount": amount} if amount else {}))


def unlinked(action, invoice_id="inv", **data):
    named = {"invoice_id": invoice_id, "provider_refund_id": "re_1"}
    return message("unlinked_refund.resolve", action=action, **named | data)


def shown(model, field, *names):
    return [model.invoice(name)[field] for name in names or ("inv", "other")]


def failed_refund(model, amount=None):
    model.do(refund("inv", amount, credit_note_id="cn"))
    model.answer("cn", "failed")


def test_a_refund_of_two_customers_charge_gives_each_a_note_and_an_event(model):
    model.do(on_charge("inv", customer="ada"), on_charge("other", "50.00", customer="bo"))
    model.do(outside("150.00"))
    assert rows(model.notes(), "customer_id total") == [("ada", "-100.00"), ("bo", "-50.00")]
    issued = [x["subject"] for x in model.events if x["type"] == "credit_note.issued"]
    assert issued == ["ada", "bo"]


def test_the_rest_of_a_refund_gets_its_note_when_its_invoice_arrives(model):
    model.do(on_charge("inv"), outside("200.00", memo="Trial ended"))
    assert rows(model.invoice()["unlinked_refunds"], "amount") == [("100.00",)]
    result = model.do(on_charge("other", customer="bo"))
    assert result["invoice"]["id"] == "other"
    assert rows(model.notes(), "invoice_id memo") == [(x, "Trial ended") for x in ("inv", "other")]
    assert shown(model, "unlinked_refunds") == [[], []]


def test_a_refund_that_fails_late_is_owed_again_on_each_invoice(model):
    model.do(on_charge("inv"), on_charge("other", customer="bo"), outside("200.00"))
    model.do(outside("200.00", "failed"))
    assert rows(model.notes(), "refund_status") == [("failed",), ("failed",)]
    assert model.accounts()["cash"] == 20000


def test_a_refund_held_by_a_dispute_gets_its_note_once_that_is_won(model):
    model.do(on_charge("inv"), dispute("open"), outside("100.00"))
    assert model.notes() == []
    model.do(dispute("won"))
    assert rows(model.notes(), "total") == [("-100.00",)]


def test_only_the_excess_of_a_lost_dispute_moves_to_a_new_invoice(model):
    model.do(on_charge("inv"), refund("inv", "60.00"), charge_dispute("lost", "100.00"))
    assert model.invoice()["amount_due"] == "100.00"
    model.do(on_charge("other"))
    assert shown(model, "amount_due") == ["40.00", "60.00"]
    assert shown(model, "amount_refundable") == ["0.00", "40.00"]
    model.do(charge_dispute("won"))
    assert shown(model, "amount_refundable") == ["40.00", "100.00"]


@pytest.mark.parametrize("status", ["open", "lost"])
def test_a_dispute_of_the_charge_leaves_money_that_a_note_has_claimed(model, status):
    model.do(on_charge("inv"), credit(outcome="credit_balance"), charge_dispute(status, "100.00"))
    model.do(on_charge("other", customer="bo"))
    assert shown(model, "amount_refundable") == ["100.00", "0.00"]
    assert model.refusal(refund("other", "10.00")) == "exceeds_refundable"


def test_a_dispute_of_one_payment_takes_the_room_of_the_charge(model):
    model.do(on_charge("inv"), on_charge("other"), refund("inv"), dispute("open", "100.00"))
    assert model.refusal(credit("-1.00", "more", "other", outcome="credit_balance"))
    model.do(dispute("won"))
    assert shown(model, "amount_refundable") == ["0.00", "100.00"]


def test_a_dispute_with_no_amount_grows_with_its_charge(model):
    model.do(on_charge("inv"), charge_dispute("lost"), on_charge("other"))
    assert shown(model, "amount_due") == ["100.00", "100.00"]


def test_upstream_repeating_a_providers_dispute_by_payment_adds_nothing(model):
    model.do(on_charge("inv"), on_charge("other"), charge_dispute("lost", "60.00", id="dp_1"))
    model.do(dispute("lost", "30.00", id="dp_1"))
    assert shown(model, "amount_due") == ["30.00", "30.00"]


def test_accounts_that_use_one_reference_have_a_charge_each(model):
    model.policy = replace(model.policy, own_accounts=frozenset({"sandbox:eu"}))
    model.do(on_charge("inv"), on_charge("other", entity="eu"))
    model.do(charge_dispute("lost", "200.00", accounts=["sandbox"]))
    assert shown(model, "amount_due") == ["100.00", "0.00"]
    assert model.wait(outside("10.00", accounts=["sandbox:us"])) == "not_yet_known"


def test_credit_that_a_pending_refund_will_pay_cannot_be_spent(model):
    model.do(on_charge("inv"), credit("-100.00", outcome="credit_balance"))
    model.do(outside("70.00", "pending"), invoice("next"))
    assert model.invoice("next")["amount_due"] == "70.00"
    assert model.refusal(command("apply", invoice_id="next")) == "refund_in_progress"
    model.do(outside("70.00", "failed"), command("apply", invoice_id="next"))
    assert model.invoice("next")["amount_due"] == "0.00"


@pytest.mark.parametrize("action", ["retry", "credit_balance", "out_of_band"])
def test_a_failed_refund_that_a_chargeback_returned_can_only_lower_the_amount_due(model, action):
    model.do(on_charge("inv"))
    failed_refund(model)
    model.do(dispute("lost"))
    assert model.refusal(resolve(action)) in ("exceeds_refundable", "exceeds_amount_paid")
    model.do(resolve("applied_to_invoice"))
    assert model.invoice()["amount_due"] == "0.00"
    assert model.accounts().keys() == {"revenue", "sales_returns"}


def test_one_of_a_notes_failed_refunds_can_be_resolved(model):
    paid = [{"id": name, "amount": "50.00", "provider": "sandbox"} for name in ("p1", "p2")]
    model.do(invoice(payments=paid), refund(credit_note_id="cn"))
    model.answer("cn", "failed", 0)
    model.answer("cn", "failed", 1)
    first = model.note()["refunds"][0]["id"]
    only = message("refund.resolve", credit_note_id="cn", action="out_of_band", refund_id=first)
    model.do(only)
    assert rows(model.note()["refunds"], "resolution") == [("out_of_band",), (None,)]
    assert model.refusal(only | {"id": "again"}) == "invalid_transition"


@pytest.fixture
def listed(model):
    """40.00 was settled out of band, and then the provider reported as much."""
    model.do(on_charge("inv"))
    failed_refund(model, "40.00")
    model.do(resolve("out_of_band"), outside("40.00"))
    assert rows(model.invoice()["unlinked_refunds"], "amount") == [("40.00",)]
    return model


def test_a_matched_refund_is_the_notes_own_and_is_owed_again_if_it_fails(listed):
    listed.do(unlinked("out_of_band"))
    assert parts(listed.note()) == {"refund": "40.00"}
    assert "settled_elsewhere" not in listed.accounts()
    listed.do(refund("inv", "60.00"), outside("40.00", "failed"))
    assert listed.note()["refund_status"] == "failed"


def test_a_refund_that_is_other_money_gets_its_note(listed):
    listed.do(unlinked("credit_note", credit_note_id="second"))
    assert listed.note("second")["total"] == "-40.00"


def test_one_settlement_explains_one_refund(listed):
    listed.do(outside("40.00", "succeeded", "re_2"))
    # 20.00 was all that could still go back.
    assert rows(listed.notes(), "total") == [("-40.00",), ("-20.00",)]
    assert rows(listed.invoice()["unlinked_refunds"], "amount") == [("40.00",), ("20.00",)]


def test_an_excess_is_owed_back_or_written_off_and_undone_if_it_fails(model):
    model.do(on_charge("inv"), credit(outcome="out_of_band"), outside("50.00"), late())
    assert model.refusal(unlinked("credit_note")) == "nothing_to_credit"
    assert model.refusal(unlinked("owed_back", amount="50.01")) == "exceeds_remaining"
    model.do(unlinked("owed_back", amount="30.00"), unlinked("written_off"))
    after = model.invoice("new")
    assert (after["amount_due"], after["unlinked_refunds"]) == ("130.00", [])
    assert model.accounts()["refund_losses"] == 2000
    model.do(outside("50.00", "failed"))
    assert model.invoice("new")["amount_due"] == "100.00"
    assert "refund_losses" not in model.accounts()


def test_what_is_written_off_cannot_go_back_again(model):
    model.do(on_charge("inv"), outside("100.00", issue_note=False), unlinked("written_off"))
    assert model.refusal(credit(outcome="credit_balance")) == "exceeds_amount_paid"


def test_what_was_written_off_pays_a_refund_of_ours_that_fails_later(model):
    model.do(on_charge("inv"), refund("inv", credit_note_id="cn"))
    model.answer("cn", "succeeded")
    model.do(outside("100.00"), unlinked("written_off"))
    model.answer("cn", "failed")
    assert model.note()["refund_status"] == "succeeded"
    assert model.accounts() == {"revenue": -10000, "sales_returns": 10000}


@pytest.mark.parametrize(
    "provider_message",
    [lambda: charge_dispute("lost", "100.00"), lambda: outside("150.00")],
    ids=["dispute", "refund"],
)
def test_a_payment_that_moves_to_another_charge_leaves_the_old_ones_reports_behind(
    model, provider_message
):
    paid = {"id": "pay-other", "invoice_id": "other", "amount": "100.00", "provider": "sandbox"}
    tried = message("payment.updated", status="pending", reference="ok-inv", **paid)
    model.do(on_charge("inv"), invoice("other"), tried, provider_message())
    model.do(message("payment.updated", status="succeeded", reference="ok-second", **paid))
    assert shown(model, "amount_refundable") == ["0.00", "100.00"]


def test_a_pending_refund_cannot_be_resolved(model):
    model.do(on_charge("inv"), outside("10.00", "pending"))
    assert model.refusal(unlinked("written_off")) == "refund_in_progress"


def test_a_write_off_that_is_reopened_by_its_own_resolution_keeps_the_refund_whole(model):
    model.do(on_charge("inv"), credit("-40.00", "paid", outcome="out_of_band"))
    failed_refund(model, "20.00")
    model.do(outside("40.00"), unlinked("written_off", amount="10.00"), unlinked("credit_note"))
    assert (model.accounts()["cash"], model.invoice()["amount_refundable"]) == (6000, "60.00")
    assert model.invoice()["amount_credited"] == "80.00"


def test_a_match_names_a_note_of_the_invoice(listed):
    refused = listed.send(unlinked("out_of_band", credit_note_id="CN-2026-000001"))
    assert refused["code"] == "not_found"
    assert "no note with the id 'CN-2026-000001'" in refused["detail"]


def test_nothing_is_given_while_a_providers_refund_waits_to_be_told_from_ours(model):
    model.do(on_charge("inv"), refund("inv", "10.00", credit_note_id="ours"))
    assert model.wait(outside("90.00")) == "refund_unanswered"
    gift = credit("-90.00", outcome="credit_balance")
    assert model.wait(gift) == "refund_unanswered"
    model.answer("ours", "succeeded")
    assert model.result(gift)["code"] == "exceeds_invoice_total"


def test_a_write_off_pays_a_refund_that_fails_on_the_invoices_other_charge(model):
    first = {"id": "p1", "amount": "50.00", "provider": "sandbox", "reference": "ok-inv"}
    model.do(invoice(payments=[first, first | {"id": "p2", "reference": "ok-2"}]))
    model.do(refund(credit_note_id="cn"))
    model.answer("cn", "succeeded", 0)
    model.answer("cn", "succeeded", 1)
    model.do(outside("50.00"), unlinked("written_off"))
    model.answer("cn", "failed", 0)
    assert rows(model.note()["refunds"], "payment_id resolution")[0] == ("p2", "provider")
    assert "refund_losses" not in model.accounts()


def test_a_write_off_pays_a_providers_own_refund_that_fails_on_the_other_charge(model):
    first = {"id": "p1", "amount": "50.00", "provider": "sandbox", "reference": "ok-inv"}
    model.do(invoice(payments=[first, first | {"id": "p2", "reference": "ok-2"}]))
    other = {"payment_reference": "ok-2", "provider_refund_id": "re_2"}
    model.do(outside("50.00", issue_note=False), unlinked("written_off"), outside("50.00", **other))

    model.do(outside("50.00", "failed", **other))

    [note] = model.notes()
    assert (note["refund_status"], model.invoice()["unlinked_refunds"]) == ("succeeded", [])
    assert model.accounts() == {"cash": 5000, "revenue": -10000, "sales_returns": 5000}


def test_a_write_off_pays_a_refund_that_fails_on_the_charges_other_invoice(model):
    model.do(on_charge("inv"), refund("inv", credit_note_id="cn"))
    model.answer("cn", "succeeded")
    model.do(on_charge("other", "50.00", customer="bo"), outside("50.00", issue_note=False))
    model.do(unlinked("written_off", "other"))

    model.answer("cn", "failed")

    assert "refund_losses" not in model.accounts()
    assert model.accounts()["refunds_payable"] == -5000
    assert shown(model, "amount_refundable") == ["50.00", "50.00"]


@pytest.mark.parametrize(("rounding", "total"), [("0.03", "-20.40"), ("-0.02", "-20.35")])
def test_a_custom_line_for_the_whole_net_takes_the_cash_rounding(model, rounding, total):
    model.do(invoice(amount="20.37", rounding=rounding))
    asked = credit(lines=[{"description": "Returned", "amount": "-20.37"}])
    assert model.issue(asked)["total"] == total
