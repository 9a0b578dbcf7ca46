"""The connectors against the stand-ins, and the stand-ins against the vendors' schemas."""

from datetime import UTC, datetime

import pytest
from jsonschema import ValidationError

from creditnotes.adapters.billing import EntityScope, Ref
from creditnotes.adapters.billing.chargebee import Chargebee
from creditnotes.adapters.billing.client import Missing
from creditnotes.adapters.billing.stripe import StripeBilling
from creditnotes.adapters.providers import BadCallback, BadCredentials, RateLimited
from creditnotes.adapters.providers.api import Endpoint
from tests.adapters.billing import schemas
from tests.adapters.billing.chargebee_stand_in import ChargebeeStandIn
from tests.adapters.billing.stripe_stand_in import StripeStandIn

needs_schemas = pytest.mark.skipif(
    not schemas.SPECS.is_dir(), reason="the billing systems' API schemas are not here"
)


@pytest.fixture(params=[StripeStandIn, ChargebeeStandIn])
def vendor(request):
    with request.param() as stand_in:
        yield stand_in
    assert stand_in.violations == []


@pytest.fixture
async def connector(vendor):
    if vendor.name == "stripe":
        endpoint = Endpoint(vendor.url, 25, 5)
        made = StripeBilling(endpoint, vendor.api_key, [vendor.webhook_secret], EntityScope())
    else:
        endpoint = Endpoint(f"{vendor.url}/api/v2", 25, 5)
        made = Chargebee(endpoint, vendor.api_key, [vendor.webhook_login], EntityScope())
    yield made
    await made.aclose()


async def test_an_invoice_is_fetched_with_all_its_lines_rates_refunds_and_notes(vendor, connector):
    invoice = vendor.add_invoice("cus_ada", *[1000] * 130, tax=20)
    reference = vendor.pay(invoice)
    vendor.add_note(invoice, 3000, refund=3000)

    reading = await connector.fetch(Ref("invoice", invoice))

    facts = dict(reading.facts)
    finalized, note = facts["invoice.finalized"], facts["credit_note.issued_upstream"]
    assert (reading.fault, len(finalized["lines"]), finalized["total"]) == (None, 130, "1560.00")
    assert {(x["taxes"][0]["rate"], "metadata" in x) for x in finalized["lines"]} == {("20", False)}
    assert [(x["provider"], x["reference"]) for x in finalized["payments"]] == [
        ("stripe", reference)
    ]
    refund_id = facts["provider.refund_updated"]["provider_refund_id"]
    assert note["refunds"] == [{"provider_refund_id": refund_id, "amount": "30.00"}]
    assert reading.noted_refunds == set(reading.refunded_at) == {refund_id}


async def test_history_pages_through_everything_with_invoices_first(vendor, connector):
    invoices = [vendor.add_invoice("cus_ada", 1000) for _ in range(101)]
    vendor.pay(invoices[0])
    vendor.add_note(invoices[0], 100, refund=100)
    vendor.dispute(invoices[0], 900)
    types, cursor = [], None
    while True:
        readings, cursor = await connector.history(datetime(2020, 1, 1, tzinfo=UTC), cursor)
        types += [fact.type for reading in readings for fact in reading.facts]
        if not cursor:
            break
    assert types[:101] == ["invoice.finalized"] * 101
    assert set(types[101:]) == {
        *("provider.refund_updated", "credit_note.issued_upstream", "payment.disputed")
    }


async def test_a_webhook_names_its_invoice_only_if_it_is_verified(vendor, connector):
    invoice = vendor.add_invoice("cus_ada", 1000)
    [(headers, body)] = vendor.webhooks()
    assert connector.read_webhook(headers, body) == [Ref("invoice", invoice)]
    for wrong in ({}, {name: value[:-2] for name, value in headers.items()}):
        with pytest.raises(BadCallback):
            connector.read_webhook(wrong, body)


async def test_failures_are_told_apart(vendor, connector):
    assert "API key" in await connector.check_credentials()
    with pytest.raises(Missing):
        await connector.fetch(Ref("invoice", "in_gone"))
    vendor.fail_reads.append("429")
    with pytest.raises(RateLimited):
        await connector.history(None, None)
    vendor.accepts_credentials = False
    with pytest.raises(BadCredentials):
        await connector.history(None, None)


@needs_schemas
def test_what_the_stand_ins_hold_fits_the_schemas(vendor):
    invoice = vendor.add_invoice("cus_ada", 1000, tax=20)
    vendor.pay(invoice)
    note = vendor.add_note(invoice, 300, refund=100, credit=200)
    schemas.check_object(vendor.name, "invoice", vendor.invoices[invoice])
    schemas.check_object(vendor.name, "credit_note", vendor.notes[note])


@needs_schemas
@pytest.mark.parametrize(("name", "path"), [("stripe", "/v1/invoices"), ("chargebee", "/invoices")])
def test_a_request_that_the_schema_lacks_is_caught(name, path):
    assert schemas.check_request(name, "GET", path, {"limit": "3"})
    with pytest.raises(ValidationError):
        schemas.check_request(name, "GET", path, {"changed_since": "3"})
