"""A batch loads no more of a long history than of a short one, and decides as if it had it all."""

from datetime import timedelta

import pytest

from creditnotes.adapters.postgres.verify import verify
from creditnotes.workers.issuing import issue
from tests.builders import goodwill, invoice, message, refund
from tests.domain.model import NOW, Model, answer_for
from tests.domain.test_database import differences, stored_books


class Twins:
    """Sends each batch to the database, and to a model that holds all of the books."""

    def __init__(self, driver):
        self.driver, self.model = driver, Model(driver.services.policy)
        # What the last batch loaded.
        self.loaded = {}

    def count(self, books):
        payments = [paid for x in books.invoices.values() for paid in x.payments]
        self.loaded = {
            "notes": len(books.notes),
            "payments": len(payments),
            "shares": sum(len(paid.outside_refunds) for paid in payments),
            "applications": sum(len(note.applications) for note in books.notes.values()),
        }

    async def send(self, *messages):
        await self.driver.set_clock(self.model.now.isoformat())
        positions = await self.driver.store(*messages)
        await self.driver.issue()
        self.model.send(*messages)
        results = await self.driver.results(positions)
        assert results == [self.model.result(sent) for sent in messages]
        return [result["code"] or result["status"] for result in results]

    def refunds(self):
        return [x for note in self.model.books.notes.values() for x in note.refunds]

    async def check(self):
        assert not differences(await stored_books(self.driver, "cus"), self.model)
        events = await self.driver.events()
        assert [x["data"] for x in events] == [x["data"] for x in self.model.events]
        async with self.driver.pool.acquire() as connection:
            assert (await verify(connection, self.model.policy)).faults == []
        return events


@pytest.fixture
def twins(driver, monkeypatch):
    twins, load_books = Twins(driver), issue.load_books

    async def counted(*arguments, **options):
        twins.count(books := await load_books(*arguments, **options))
        return books

    monkeypatch.setattr(issue, "load_books", counted)
    return twins


def payment(n, status="succeeded", **data):
    fields = {"invoice_id": "inv", "amount": "2.50", "provider": "sandbox", "status": status}
    return message("payment.updated", id=f"pay{n}", **fields | data)


def made_there(name, amount="1.00", status="succeeded", reference="ok-inv", **data):
    fields = {"provider": "sandbox", "payment_reference": reference, "status": status}
    return message(
        "provider.refund_updated", provider_refund_id=name, amount=amount, **fields | data
    )


async def test_a_payment_needs_only_the_totals_of_the_others(twins):
    others = [payment(20, "pending"), payment(21, "failed"), payment(22, provider="manual")]
    await twins.send(invoice(), *map(payment, range(20)), *others, refund(amount="3.00"))

    await twins.send(payment(23))
    assert twins.loaded["payments"] == 0
    await twins.send(payment(20), payment(24, "pending"), payment(3, amount="9.00"))
    assert twins.loaded["payments"] == 2

    await twins.check()


async def test_a_payment_that_joins_a_charge_in_question_meets_all_of_it(twins):
    shared = [payment(n, reference="ch_1") for n in range(3)]
    await twins.send(invoice(), *shared, payment(3), made_there("re_1", "1.00", reference="ch_1"))
    await twins.send(made_there("re_2", "9.00", reference="ch_1"))

    await twins.send(payment(4, reference="ch_1"))

    assert not twins.model.invoice()["unlinked_refunds"]
    await twins.check()


async def test_an_answer_needs_only_its_own_refund_and_the_unsettled(twins):
    await twins.send(invoice(paid="100.00"), *(refund(amount="2.00") for _ in range(20)))
    *answered, declined, last, unanswered = twins.refunds()
    await twins.send(
        *(answer_for(x, "succeeded") for x in answered), answer_for(declined, "failed")
    )

    await twins.send(answer_for(last, "succeeded"))
    assert twins.loaded["notes"] == 3
    assert await twins.send(made_there("re_1", "2.00")) == ["refund_unanswered"]
    await twins.send(answer_for(unanswered, "succeeded"))
    assert not any(x.owed for x in twins.refunds())
    # A callback that gives only the provider's id.
    await twins.send(made_there(f"re_{answered[4].id}", "2.00", "failed"))
    assert twins.loaded["notes"] == 1

    assert [x.id for x in twins.refunds() if x.owed] == [answered[4].id]
    await twins.check()


async def test_the_failure_of_a_refund_that_paid_too_much_finds_the_excess(twins):
    await twins.send(invoice(paid="100.00"), refund(amount="10.00"))
    await twins.send(answer_for(twins.refunds()[0], "succeeded", amount="12.00"))

    await twins.send(answer_for(twins.refunds()[0], "failed", provider_refund_id=None))

    assert [x.owed for x in twins.refunds()] == [1000, 200]
    await twins.check()


async def test_a_providers_refund_needs_none_of_the_settled_ones(twins):
    earlier = [made_there(f"re_{n}") for n in range(20)]
    earlier.insert(7, made_there("re_slow", status="pending"))
    await twins.send(invoice(paid="100.00"), *earlier)

    await twins.send(made_there("re_new"))
    assert (twins.loaded["notes"], twins.loaded["shares"]) == (0, 1)
    await twins.send(made_there("re_3"), made_there("re_4", status="failed"), made_there("re_slow"))
    assert (twins.loaded["notes"], twins.loaded["shares"]) == (2, 3)
    await twins.send(refund(amount="5.00"))
    linking = {"invoice_id": "inv", "reason": "goodwill", "total": "-1.00"}
    again = message("credit_note.create", outcome={"link_refund": "re_9"}, **linking)
    assert await twins.send(again) == ["outcome_mismatch"]

    await twins.check()


async def test_spending_a_credit_needs_and_lists_few_of_its_applications(twins):
    expires_at = (NOW + timedelta(days=30)).isoformat()
    given = goodwill("-500.00", credit_note_id="cn", expires_at=expires_at)
    await twins.send(given, *(invoice(f"inv{n}", "1.00") for n in range(120)))

    await twins.send(invoice("open", "9.00", credit_applied="0"), invoice("last", "1.00"))
    assert twins.loaded["applications"] == 101
    for amount in ("2.00", "3.00", "7.00"):
        named = {"credit_note_id": "cn", "invoice_id": "open"}
        await twins.send(message("credit_note.apply", amount=amount, **named))
        assert twins.loaded["applications"] == 101
    twins.model.now += timedelta(days=31)
    await twins.send(invoice("late", "1.00"))

    events = await twins.check()
    listed = [len(x["data"]["credit_note"]["applications"]) for x in events[2:]]
    assert listed == [*range(1, 101), *[1] * 21, 1, 2, 2, 123]
    assert [x["type"] for x in events[-2:]] == ["message.rejected", "credit_note.expired"]


async def test_credit_pays_a_tax_whose_base_is_larger_than_its_line(twins):
    await twins.send(*(goodwill("-10.00") for _ in range(20)))

    # Import VAT is charged on the value of the goods, and the line is only the clearance fee.
    fee = {"id": "clearance", "amount": "25.00", "taxes": [{"rate": "20", "base": "600.00"}]}
    await twins.send(invoice("inv", lines=[fee]))

    assert twins.model.books.invoices["inv"].credit_received == 14500
    await twins.check()
