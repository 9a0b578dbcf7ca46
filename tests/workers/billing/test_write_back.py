"""Each note of ours reaches the billing system once, and later changes follow."""

from datetime import UTC, datetime, timedelta

import pytest

from creditnotes.adapters.postgres.outbox import obligations
from creditnotes.adapters.postgres.reads import timeline
from creditnotes.adapters.postgres.verify import verify
from creditnotes.adapters.providers import OutcomeUnknown
from creditnotes.workers.cli import sepa_file
from creditnotes.workers.operations.metrics import Scraper
from creditnotes.workers.operations.retention import prune
from creditnotes.workers.outbox import sender
from tests.adapters.billing.stand_in import Refusal
from tests.builders import goodwill, invoice, message, refund
from tests.workers.billing.conftest import ADA, only


def credit(name, total, outcome="auto", note="a", **data):
    data |= {"invoice_id": name, "total": f"-{total}", "outcome": outcome, "credit_note_id": note}
    return message("credit_note.create", reason="order_change", **data)


def debit(total, note="a"):
    return message("credit_note.create", reverses=note, total=total, reason="other")


def command(verb, note="a", **data):
    return message(verb, credit_note_id=note, **data)


def due(vendor, name):
    return vendor.invoices[name].get("amount_remaining", vendor.invoices[name]["amount_due"])


def standing(vendor):
    return [x["total"] for x in vendor.notes.values() if x["status"] not in ("void", "voided")]


class Writing:
    def __init__(self, shop):
        self.shop, self.vendor, self.driver = shop, shop.vendor, shop.driver

    async def billed(self, *, paid=False):
        """120.00, with its tax."""
        name = self.vendor.add_invoice(ADA, 10_000, tax=20)
        if paid:
            self.vendor.pay(name)
        await self.shop.hear()
        return name

    async def decide(self, *messages):
        results = await self.driver.send(*messages)
        assert {x["status"] for x in results} == {"done"}, results

    async def do(self, *messages):
        await self.decide(*messages)
        await self.settle()

    async def settle(self):
        for _ in range(3):
            await self.driver.services.outbox.drain()
            await self.shop.hear()

    async def retry(self):
        await obligations.retry(self.shop.pool, "write-back", None)
        await self.settle()

    async def causes(self, kind="refused_write"):
        return [item["cause"] for item in await self.shop.attention(kind)]

    async def assert_in_step(self):
        assert await self.causes() + await self.causes("late_write") == []
        await self.shop.assert_in_step()


@pytest.fixture
async def books(connect):
    return Writing(await connect(chargebee_write_back=True))


async def test_the_vendor_collects_less_and_shows_our_number_and_mails_nobody(books, vendor):
    name = await books.billed()

    await books.do(credit(name, "30.00", memo="Two seats fewer"))

    [ours], [(_, form, headers)] = await books.shop.notes(), vendor.writes
    assert due(vendor, name) == 9_000
    if vendor.name == "stripe":
        assert (form["email_type"], form["memo"]) == ("none", f"{ours['number']}: Two seats fewer")
        assert [line["amount"] for line in form["lines"]] == ["2500"]
    else:
        assert headers["chargebee-event-email"] == "all-disabled"
        assert form["id"] == f"{ours['number']}-ADJ"
    await books.assert_in_step()


@only("stripe")
async def test_lines_that_stripe_would_round_otherwise_give_way_to_the_total(books, vendor):
    name = await books.billed()

    await books.do(credit(name, "0.03"))

    assert (vendor.writes[0][1]["amount"], due(vendor, name)) == ("3", 11_997)


@pytest.mark.parametrize(
    ("outcome", "credit_there", "paid"),
    [
        ("refund", 0, [3_000]),
        ("credit_balance", 3_000, []),
        ("hold", 0, []),
        ("out_of_band", 0, []),
        ({"refund": "10.00", "credit_balance": "15.00"}, 1_500, [1_000]),
    ],
)
async def test_each_outcome_shows_there_and_moves_no_money(
    books, vendor, outcome, credit_there, paid
):
    name = await books.billed(paid=True)

    await books.do(credit(name, "30.00", outcome))

    ledger = books.shop.stripe.ledger
    assert (standing(vendor), vendor.credit_of(ADA)) == ([3_000], credit_there)
    assert [x.amount for x in ledger] == paid
    assert all(x.id in str(vendor.writes[0][1]) for x in ledger)
    assert len(await books.shop.notes()) == len(vendor.writes) == 1
    await books.assert_in_step()


async def test_a_refund_is_linked_only_once_it_has_succeeded(books, vendor):
    name = await books.billed(paid=True)
    books.shop.stripe.first_status = "pending"
    await books.do(refund(name, "30.00"))
    assert vendor.writes == []

    [pending] = (await books.shop.notes())[0]["refunds"]
    books.shop.stripe.ledger[0].status = "succeeded"
    await books.do(message("refund.record", refund_id=pending["id"], status="succeeded"))

    assert standing(vendor) == [3_000]
    await books.assert_in_step()


@pytest.mark.parametrize("fault", ["drop", "drop_unmade", "429"])
async def test_a_lost_reply_and_a_forgotten_key_write_nothing_twice(books, vendor, fault):
    name = await books.billed(paid=True)
    for step in (credit(name, "30.00", "credit_balance"), debit("10.00")):
        vendor.fail_writes.append(fault)
        await books.decide(step)
        await books.driver.services.outbox.drain()
        assert len(await books.causes("late_write")) == 1
        vendor.forget_keys()
        await books.retry()

    assert (len(vendor.writes), vendor.credit_of(ADA)) == (2, 2_000)
    await books.assert_in_step()


async def test_restored_books_find_the_copy_and_write_no_second(books, vendor):
    await books.do(credit(await books.billed(), "30.00"))
    await books.shop.pool.execute("TRUNCATE billing_copies, obligations, obligation_attempts")
    vendor.forget_keys()

    report = await books.shop.sync()

    assert (len(vendor.writes), report["unwritten"], report["differences"]) == (1, [], [])
    assert await books.driver.column("SELECT credited FROM billing_copies") == [3_000]


async def test_a_note_whose_write_was_pruned_is_still_followed(connect, vendor):
    books = Writing(await connect(chargebee_write_back=True, retain_finished_writes_days=0))
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    assert (await prune(books.shop.pool, books.driver.services.settings))["finished_writes"] == 1

    await books.decide(command("credit_note.pay_out", amount="20.00"))
    assert books.shop.stripe.ledger == []
    await books.settle()

    assert (len(vendor.writes), vendor.credit_of(ADA)) == (2, 1_000)
    await books.assert_in_step()


async def test_a_revoked_key_pauses_the_writes_and_shows_in_the_timeline(books, vendor):
    name = await books.billed()
    vendor.accepts_credentials = False
    await books.do(credit(name, "30.00"))
    asked = len(vendor.requests)
    await books.do(credit(name, "20.00", note="b"))

    assert len(vendor.requests) == asked
    assert ["is paused" in x for x in await books.causes("late_write")] == [True, True]
    last = (await timeline.of_note(books.shop.pool, "a"))[-1]
    assert (last["title"], last["is_fault"]) == ("The write-back is late", True)

    vendor.accepts_credentials = True
    await books.retry()
    assert standing(vendor) == [3_000, 2_000]
    assert (await timeline.of_note(books.shop.pool, "a"))[-1]["title"].endswith(": done")


async def test_voids_and_debit_notes_put_the_amount_back_in_their_order(books, vendor):
    name = await books.billed()
    await books.do(credit(name, "30.00"), debit("10.00"))
    assert due(vendor, name) == 10_000
    await books.do(debit("5.00"))
    assert (due(vendor, name), standing(vendor)) == (10_500, [1_500])

    # Written first, this note would close the invoice, and the other could not be voided.
    await books.do(credit(name, "1.00", note="b"), debit("15.00"), credit(name, "104.00", note="c"))

    assert (due(vendor, name), standing(vendor)) == (1_500, [100, 10_400])
    await books.assert_in_step()


async def test_voiding_takes_the_credit_back(books, vendor):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))

    await books.do(command("credit_note.void"))

    assert vendor.credit_of(ADA) == 0
    await books.assert_in_step()


async def test_a_debit_note_for_money_that_has_left_is_listed_for_a_person(books):
    await books.do(credit(await books.billed(paid=True), "30.00", "refund"))

    await books.do(debit("10.00"))

    [cause] = await books.causes()
    assert "10.00 USD due again" in cause


@pytest.mark.parametrize("whose", ["ours", "theirs"])
async def test_credit_is_taken_back_there_before_it_is_paid_out(books, vendor, whose):
    name, ledger = await books.billed(paid=True), books.shop.stripe.ledger
    if whose == "theirs":
        vendor.add_note(name, 3_000, credit=3_000)
    else:
        await books.decide(credit(name, "30.00", "credit_balance"))
    await books.settle()
    [note] = await books.shop.notes()

    await books.decide(command("credit_note.pay_out", note["id"], amount="20.00"))
    assert (ledger, vendor.credit_of(ADA)) == ([], 3_000)
    await books.settle()

    assert ([x.amount for x in ledger], vendor.credit_of(ADA)) == ([2_000], 1_000)
    await books.assert_in_step()


async def test_credit_that_the_vendor_spent_first_is_not_paid_out(books, vendor):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    following = vendor.add_invoice(ADA, 5_000)

    await books.do(command("credit_note.pay_out"))

    [failed] = await books.shop.attention("failed_refund")
    assert "spent this credit" in failed["cause"]
    await books.do(command("refund.resolve", action="credit_balance"))
    assert (books.shop.stripe.ledger, vendor.credit_of(ADA), due(vendor, following)) == (
        [],
        0,
        2_000,
    )
    await books.assert_in_step()


@only("stripe")
async def test_credit_spent_between_the_read_and_the_write_is_put_back(books, vendor, monkeypatch):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    write = vendor.write

    def bill_first(path, form):
        monkeypatch.undo()
        vendor.add_invoice(ADA, 5_000)
        return write(path, form)

    monkeypatch.setattr(vendor, "write", bill_first)
    await books.do(command("credit_note.pay_out"))

    assert (vendor.ledger, vendor.credit_of(ADA)) == ([], 0)
    assert [x["amount"] for x in vendor.balance_transactions] == [3_000, -3_000]


async def test_a_failed_refund_resolved_as_credit_becomes_credit_there(books, vendor):
    name = await books.billed(paid=True)
    books.shop.stripe.script("decline")
    await books.do(credit(name, "30.00", "refund"))
    assert vendor.writes == []

    await books.do(command("refund.resolve", action="credit_balance"))
    following = vendor.add_invoice(ADA, 5_000)
    await books.settle()

    assert due(vendor, following) == 2_000
    await books.assert_in_step()


async def part_paid(books):
    name = books.vendor.add_invoice(ADA, 10_000, tax=20)
    books.vendor.pay(name, 7_000)
    await books.shop.hear()
    return name


@pytest.mark.parametrize(
    ("total", "outcome", "left"),
    [
        ("30.00", "refund", 2_000),
        ("30.00", {"refund": "20.00", "applied_to_invoice": "10.00"}, 2_000),
        ("60.00", "refund", 0),
    ],
    ids=["whole", "beside a part that was applied", "more than is due"],
)
async def test_a_failed_refund_that_is_set_against_the_invoice_lowers_what_is_due_there(
    books, vendor, total, outcome, left
):
    name = await part_paid(books)
    books.shop.stripe.script("decline")
    await books.do(credit(name, total, outcome))

    await books.do(command("refund.resolve", action="applied_to_invoice"))

    assert due(vendor, name) == left
    if not left:
        await books.do(command("refund.resolve", action="credit_balance"))
        assert vendor.credit_of(ADA) == 1_000
    await books.assert_in_step()


async def test_a_debit_note_puts_back_what_a_failed_refund_took_off(books, vendor):
    name = await part_paid(books)
    books.shop.stripe.script("decline")
    await books.do(credit(name, "30.00", "refund"))
    await books.do(command("refund.resolve", action="applied_to_invoice"))

    await books.do(debit("10.00"))

    assert due(vendor, name) == 3_000
    await books.assert_in_step()


@only("chargebee")
async def test_a_refund_that_fails_after_it_was_written_is_not_credited_twice(books, vendor):
    name = await part_paid(books)
    await books.do(credit(name, "30.00", "refund"))
    [paid] = books.shop.stripe.ledger
    failure = {"provider": "stripe", "payment_reference": paid.payment, "amount": "30.00"}
    failure |= {"provider_refund_id": paid.id, "status": "failed"}
    await books.do(message("provider.refund_updated", **failure))

    await books.do(command("refund.resolve", action="applied_to_invoice"))

    assert standing(vendor) == [3_000]
    assert ["collect that much less" in x for x in await books.causes()] == [True]


@pytest.mark.parametrize("whose", ["ours", "theirs"])
async def test_a_failed_pay_out_is_not_set_against_a_connected_invoice(books, vendor, whose):
    name = await books.billed(paid=True)
    if whose == "theirs":
        vendor.add_note(name, 3_000, credit=3_000)
    else:
        await books.decide(credit(name, "30.00", "credit_balance"))
    await books.settle()
    [note] = await books.shop.notes()
    books.shop.stripe.script("decline")
    await books.do(command("credit_note.pay_out", note["id"]))

    resolve = command("refund.resolve", note["id"], action="applied_to_invoice")
    [refused] = await books.driver.send(resolve)

    assert refused["code"] == "connected_invoice"


@pytest.mark.parametrize(
    ("vendor", "outcome"),
    [("stripe", "credit_balance"), ("stripe", "hold"), ("chargebee", "hold")],
    indirect=["vendor"],
)
async def test_a_note_whose_unpaid_invoice_is_voided_there_is_listed(books, vendor, outcome):
    spent = 4_000 * (outcome == "credit_balance")
    if spent:
        await books.do(credit(await books.billed(paid=True), "40.00", outcome, "spent"))
    name = await books.billed()
    await books.do(credit(name, "30.00", outcome))

    vendor.void(name)
    await books.retry()

    assert ["voided the invoice unpaid" in x for x in await books.causes()] == [True]
    await books.do(command("credit_note.void"))
    assert vendor.credit_of(ADA) == spent
    await books.assert_in_step()


@only("chargebee")
async def test_each_copy_in_chargebee_has_its_share_of_the_lines_and_tax(books, vendor):
    name = vendor.add_invoice(ADA, 7_500, 2_500, tax=20)
    vendor.pay(name, 10_800)
    await books.shop.hear()

    await books.do(
        credit(name, "48.00", {"credit_balance": "36.00", "applied_to_invoice": "12.00"})
    )

    assert [[tuple(x.values()) for x in y["line_items"]] for y in vendor.notes.values()] == [
        [("li_1_1", 750, 150), ("li_1_2", 250, 50)],
        [("li_1_1", 2_250, 450), ("li_1_2", 750, 150)],
    ]
    assert vendor.writes[0][1]["taxes"] == [{"name": "VAT", "rate": "20", "amount": "200"}]
    await books.assert_in_step()


@only("chargebee")
async def test_lines_that_chargebee_refuses_give_way_to_the_total(books, vendor):
    name, vendor.takes_lines = await books.billed(), False

    await books.do(credit(name, "30.00"))

    assert due(vendor, name) == 9_000
    await books.assert_in_step()


async def test_a_failed_pay_out_gives_the_credit_back_or_says_how_to(books, vendor):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    books.shop.stripe.script("decline")
    await books.do(command("credit_note.pay_out"))

    await books.do(command("refund.resolve", action="credit_balance"))

    if vendor.name == "stripe":
        assert (vendor.credit_of(ADA), await books.causes()) == (3_000, [])
    else:
        assert ["remove that recorded refund" in x for x in await books.causes()] == [True]


async def test_a_note_that_came_after_the_collection_follows_the_returned_overpayment(
    books, vendor
):
    name = await books.billed()
    vendor.pay(name)
    await books.do(credit(name, "30.00"))
    [cause] = await books.causes()
    assert "collected 30.00 USD before" in cause

    await books.do(refund(name, "30.00"))

    assert (standing(vendor), vendor.credit_of(ADA)) == ([3_000], 0)
    assert [x.amount for x in books.shop.stripe.ledger] == [3_000]
    await books.assert_in_step()


async def test_held_credit_on_an_unpaid_invoice_waits_for_the_payment(books, vendor):
    name = await books.billed()
    await books.do(credit(name, "30.00", "hold"))
    assert (due(vendor, name), len(await books.causes("late_write"))) == (12_000, 1)

    vendor.pay(name)
    await books.retry()

    assert (standing(vendor), vendor.credit_of(ADA)) == ([3_000], 0)
    await books.assert_in_step()


async def test_a_dashboard_refund_gets_our_note_and_uses_up_credit_there(books, vendor):
    name = await books.billed(paid=True)
    await books.do(credit(name, "30.00", "credit_balance"))
    reference = await books.shop.pool.fetchval("SELECT reference FROM payments")

    books.shop.stripe.add_refund(reference, 5_000)
    await books.shop.hear()
    await books.shop.after_the_grace()
    await books.settle()

    assert (standing(vendor), vendor.credit_of(ADA)) == ([3_000, 2_000], 0)
    await books.assert_in_step()


async def test_a_note_without_an_invoice_goes_to_stripes_balance_or_to_a_person(books, vendor):
    await books.billed(paid=True)

    await books.do(goodwill(customer=ADA, credit_note_id="a"), goodwill(customer="cus_elsewhere"))

    expected = {"stripe": (1_000, 0), "chargebee": (0, 1)}[vendor.name]
    assert (vendor.credit_of(ADA), len(await books.causes())) == expected
    await books.do(command("credit_note.void"))
    assert vendor.credit_of(ADA) == 0
    await books.assert_in_step()


async def test_credit_that_the_vendor_has_cannot_be_spent_here(books):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    name = books.vendor.add_invoice("cus_bob", 5_000)
    await books.shop.hear()
    held = goodwill(customer="cus_bob", credit_note_id="b", outcome="hold")
    await books.do(invoice("by-hand", customer=ADA), held, goodwill(), invoice("elsewhere"))

    results = await books.driver.send(
        command("credit_note.apply", invoice_id="by-hand"),
        command("credit_note.apply", "b", invoice_id=name),
    )

    assert [x["code"] for x in results] == ["connected_invoice"] * 2
    assert (await books.shop.invoice("by-hand"))["amount_due"] == "100.00"
    assert (await books.shop.invoice("elsewhere", "cus"))["amount_due"] == "90.00"


async def test_credit_that_expires_stays_here(books, vendor):
    await books.billed(paid=True)
    await books.do(goodwill(customer=ADA, expires_at="2100-01-01T00:00:00Z"))
    assert vendor.writes == []
    await books.do(credit(next(iter(vendor.invoices)), "30.00", "credit_balance"))

    vendor.add_invoice(ADA, 5_000)
    await books.settle()

    assert await books.driver.column("SELECT remaining FROM notes ORDER BY position") == [1_000, 0]
    await books.assert_in_step()


@only("stripe")
async def test_a_bank_transfer_joins_a_file_only_once_its_credit_is_taken_back(connect, vendor):
    vendor.currency = "EUR"
    account = {"iban": "DE89370400440532013000", "name": "Ada Lovelace"}
    books = Writing(await connect(entities={"default": {"bank_account": account}}))
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    await books.decide(command("credit_note.pay_out", bank_account=account))
    services, remarks = books.driver.services, []

    assert await sepa_file._begin(services, None, None, remarks) is None
    assert "still has its credit" in remarks[0]
    await books.settle()

    assert vendor.credit_of(ADA) == 0
    assert await sepa_file._begin(services, None, None, remarks)


async def test_a_refusal_is_listed_and_its_retry_has_a_new_key(books, vendor, monkeypatch):
    name, keys = await books.billed(), []

    def refuse(path, form):
        keys.append(vendor.requests[-1].headers[vendor.key_header])
        raise Refusal("The accounting period is closed.")

    monkeypatch.setattr(vendor, "write", refuse)
    await books.do(credit(name, "30.00"))
    assert ["period is closed" in x for x in await books.causes()] == [True]
    assert 'attention_items{kind="refused_write"} 1.0' in str(
        await Scraper(books.driver.services.status).text()
    )
    assert (await books.shop.sync())["unwritten_count"] == 1
    monkeypatch.undo()
    await books.retry()

    assert [headers[vendor.key_header] in keys for _, _, headers in vendor.writes] == [False]
    await books.assert_in_step()


async def test_notes_from_before_the_go_live_are_never_written(before_go_live, vendor):
    books = before_go_live

    await books.do(credit(await books.billed(), "30.00"))
    await books.shop.sync()

    assert vendor.writes == []


@pytest.fixture
async def before_go_live(connect):
    later = datetime.now(UTC) + timedelta(days=1)
    return Writing(await connect(chargebee_write_back=True, go_live=later))


@only("stripe")
async def test_credit_from_before_go_live_is_handed_over_once_and_only_when_asked(
    before_go_live, vendor
):
    books = before_go_live
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    await books.do(command("credit_note.pay_out", amount="5.00"))
    assert ((await books.shop.sync())["early_credit_count"], vendor.writes) == (1, [])

    for _ in range(2):
        report = await books.shop.sync(hands_over=True)
    assert (report["early_credit_count"], vendor.credit_of(ADA), vendor.notes) == (0, 2_500, {})

    await books.decide(command("credit_note.pay_out", amount="10.00"))
    assert len(vendor.ledger) == 1
    await books.settle()
    assert (len(vendor.ledger), vendor.credit_of(ADA)) == (2, 1_500)
    following = await books.billed()
    await books.settle()
    assert (await books.shop.invoice(following))["amount_due"] == "105.00"
    assert (vendor.credit_of(ADA), (await books.shop.notes())[0]["status"]) == (0, "applied")
    async with books.shop.pool.acquire() as connection:
        assert (await verify(connection, books.driver.services.policy)).faults == []


@only("stripe")
@pytest.mark.parametrize(
    ("days_ago", "handed_over"), [(0, 3_000), (30, 0)], ids=["since", "before"]
)
async def test_early_credit_that_was_matched_is_handed_over_if_it_was_spent_since_connecting(
    before_go_live, vendor, days_ago, handed_over
):
    books = before_go_live
    await books.driver.set_clock("2026-01-05T00:00:00Z")
    await books.do(goodwill(customer=ADA, total="-30.00"))
    vendor.time = vendor.now() - days_ago * 86_400
    vendor.balances[ADA] = -3_000
    await books.billed()
    vendor.time = None
    assert (await books.shop.notes())[0]["status"] == "applied"

    await books.shop.sync(hands_over=True)

    assert vendor.credit_of(ADA) == handed_over


async def test_a_failed_refund_of_an_earlier_note_that_is_set_off_is_listed(before_go_live, vendor):
    books = before_go_live
    name = await part_paid(books)
    books.shop.stripe.script("decline")
    await books.do(credit(name, "30.00", "refund"))
    books.shop.account._go_live = datetime.now(UTC)

    await books.do(command("refund.resolve", action="applied_to_invoice"))

    assert (["collect that much" in x for x in await books.causes()], vendor.writes) == ([True], [])


async def test_credit_that_was_written_is_taken_back_though_go_live_has_moved(
    books, connect, vendor
):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    later = datetime.now(UTC) + timedelta(days=1)
    moved = Writing(await connect(chargebee_write_back=True, go_live=later))

    await moved.do(command("credit_note.pay_out"))

    assert ([x.amount for x in books.shop.stripe.ledger], vendor.credit_of(ADA)) == ([3_000], 0)


@only("chargebee")
async def test_chargebee_is_only_read_until_asked_and_sync_then_catches_up(connect, vendor):
    reading = Writing(await connect())
    name = await reading.billed(paid=True)
    theirs = vendor.add_note(name, 1_000, credit=1_000)
    await reading.do(credit(name, "30.00", "refund"))
    [refused] = await reading.driver.send(command("credit_note.pay_out", theirs))
    assert (vendor.writes, refused["code"]) == ([], "connected_invoice")
    assert await reading.driver.column("SELECT subject FROM obligations") == []

    report = await (await connect(chargebee_write_back=True)).sync()

    assert (standing(vendor), report["differences"]) == ([1_000, 3_000], [])


@pytest.mark.parametrize("column", ["credit", "credited"])
async def test_verify_sees_a_copy_that_is_out_of_step_with_no_write_due(books, column):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))

    await books.shop.pool.execute(f"UPDATE billing_copies SET {column} = {column} + 1")

    async with books.shop.pool.acquire() as connection:
        report = await verify(connection, books.driver.services.policy)
    assert report.counts == {"lost_work": 1}


async def test_dismissing_a_refused_take_back_does_not_release_the_pay_out(
    books, vendor, monkeypatch
):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))

    def refuse(path, form):
        raise Refusal("The accounting period is closed.")

    monkeypatch.setattr(vendor, "write", refuse)
    await books.do(command("credit_note.pay_out"))
    assert await obligations.dismiss(books.shop.pool, "write-back", ["a"], "ada") == ["a"]
    await books.shop.pool.execute("UPDATE refund_calls SET due_at = now()")
    await books.settle()
    assert (books.shop.stripe.ledger, vendor.credit_of(ADA)) == ([], 3_000)

    monkeypatch.undo()
    await obligations.retry(books.shop.pool, "write-back", ["a"])
    await books.settle()
    assert ([x.amount for x in books.shop.stripe.ledger], vendor.credit_of(ADA)) == ([3_000], 0)


async def test_a_note_on_an_invoice_that_is_never_paid_can_be_dismissed(books, vendor):
    await books.do(credit(await books.billed(), "30.00", "hold"))
    [cause] = await books.causes("late_write")

    assert await obligations.dismiss(books.shop.pool, "write-back", ["a"], "ada") == ["a"]

    assert "dismiss" in cause
    assert (await books.causes("late_write"), vendor.writes) == ([], [])


@only("stripe")
async def test_workers_hand_over_credit_from_before_the_customers_first_invoice(books, vendor):
    await books.do(goodwill(customer=ADA))
    await books.billed(paid=True)
    await books.shop.pool.execute("UPDATE billing_accounts SET catch_up_at = now()")

    await books.shop.fetcher.catch_up()
    await books.settle()

    assert vendor.credit_of(ADA) == 1_000
    await books.assert_in_step()


@only("chargebee")
async def test_their_note_is_not_reversed_here_while_nothing_is_written(connect, vendor):
    reading = Writing(await connect())
    theirs = vendor.add_note(await reading.billed(paid=True), 1_000, credit=1_000)
    await reading.settle()

    results = await reading.driver.send(command("credit_note.void", theirs), debit("1.00", theirs))
    assert [x["code"] for x in results] == ["connected_invoice"] * 2

    vendor.void_note(theirs)
    await reading.settle()
    await reading.assert_in_step()


@pytest.mark.parametrize(
    ("vendor", "hands_over"),
    [("stripe", True), ("stripe", False), ("chargebee", False)],
    indirect=["vendor"],
)
async def test_a_write_whose_reply_was_lost_is_followed_though_go_live_has_moved(
    books, connect, vendor, monkeypatch, hands_over
):
    name, connector = await books.billed(paid=True), books.shop.account.connector
    write = connector.write

    async def lose_the_reply(*args):
        await write(*args)
        raise OutcomeUnknown("no reply")

    monkeypatch.setattr(connector, "write", lose_the_reply)
    await books.decide(credit(name, "30.00", "credit_balance"))
    monkeypatch.setattr(sender, "_QUICK_RETRIES", 0)
    await books.driver.services.outbox.drain()
    later = datetime.now(UTC) + timedelta(days=1)
    moved = Writing(await connect(chargebee_write_back=True, go_live=later))

    await moved.retry()
    await moved.shop.sync(hands_over=hands_over)
    await moved.do(command("credit_note.pay_out"))

    assert ([x.amount for x in books.shop.stripe.ledger], vendor.credit_of(ADA)) == ([3_000], 0)


@only("chargebee")
async def test_partly_spent_credit_is_reversed_not_voided_as_it_may_come_back(books, vendor):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    following = vendor.add_invoice(ADA, 1_000)
    await books.settle()

    [refused] = await books.driver.send(command("credit_note.void"))
    assert refused["code"] == "connected_invoice"
    await books.do(debit("20.00"))
    vendor.void(following)
    await books.settle()

    assert vendor.credit_of(ADA) == 1_000
    await books.assert_in_step()


@only("chargebee")
async def test_written_credit_stays_there_once_writing_is_turned_off(books, connect, vendor):
    await books.do(credit(await books.billed(paid=True), "30.00", "credit_balance"))
    await books.decide(command("credit_note.pay_out", amount="10.00"))
    reading = Writing(await connect())
    await reading.shop.pool.execute("UPDATE refund_calls SET due_at = now()")

    [refused] = await reading.driver.send(command("credit_note.pay_out"))
    await reading.settle()

    assert (books.shop.stripe.ledger, vendor.credit_of(ADA)) == ([], 3_000)
    assert refused["code"] == "connected_invoice"
    await books.settle()
    assert ([x.amount for x in books.shop.stripe.ledger], vendor.credit_of(ADA)) == ([1_000], 2_000)


@only("chargebee")
async def test_credit_that_was_never_written_is_paid_out_once_writing_is_off(books, connect):
    await books.decide(credit(await books.billed(paid=True), "30.00", "credit_balance"))

    await Writing(await connect()).do(command("credit_note.pay_out"))

    assert [x.amount for x in books.shop.stripe.ledger] == [3_000]
