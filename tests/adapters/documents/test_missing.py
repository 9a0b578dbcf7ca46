"""What an e-invoice lacks: in a preview, in `status`, and supplied afterwards."""

import json

import pytest

from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.domain.books.policy import Entity
from creditnotes.workers.bulk.dry_run import rehearse
from creditnotes.workers.cli.csv_options import print_dry_run
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.issuing.render_documents import load_document, render_xml
from tests.adapters.documents.desk import BUYER, SELLER, Desk, credit, debit, found, line, sold
from tests.adapters.documents.firms import BELGIAN, FRENCH, FRENCH_TERMS, GERMAN, TRANSFER
from tests.adapters.documents.official import broken_by
from tests.builders import goodwill, message
from tests.harness import write_lines
from tests.workers.web.api.serving import in_process

ROUTE = {"endpoint": "123456782", "endpoint_scheme": "0002"}
LACKS = [
    "there is no buyer_reference or order_reference",
    "the customer has no endpoint with a known endpoint_scheme",
]
REBILL = {
    "invoice_id": "inv",
    "late_events": "rebill",
    "new_invoice_id": "new",
    "usage": [{"line_id": "l1", "quantity": "1"}],
}


def configure(driver, **entity):
    driver.services.policy.entities["default"] = Entity(**entity)


def supplement(note_id="cn", **data):
    return message("credit_note.supplement", credit_note_id=note_id, **data)


async def listed(driver):
    groups = await driver.services.status.needs_attention()
    (items,) = (group["items"] for group in groups if group["kind"] == "missing_e_invoice")
    return {item["credit_note_id"] or item["invoice_id"]: item["cause"] for item in items}


async def xml_of(driver, record_id, **options):
    policy = driver.services.policy
    return await render_xml(await load_document(driver.pool, policy, record_id, **options))


async def test_a_note_is_listed_until_what_it_lacks_is_supplied(driver):
    configure(driver, e_invoice="peppol", seller=BELGIAN)
    await driver.send(sold(seller=None), credit(total="-10.00"))
    assert await listed(driver) == {"cn": "; ".join(LACKS)}
    before = await driver.notes()
    await driver.send(supplement(buyer_reference="Desk 4"))
    assert await listed(driver) == {"cn": LACKS[1]}
    await driver.send(supplement(customer=ROUTE))
    assert await driver.notes() == before
    await driver.send(debit())
    assert await listed(driver) == {}
    for note_id in ("cn", "dn"):
        xml = await xml_of(driver, note_id)
        assert found(xml, "AccountingCustomerParty/Party/EndpointID") == [ROUTE["endpoint"]]


async def test_settings_that_were_mended_reach_a_note_only_by_a_supplement(driver):
    configure(driver, e_invoice="xrechnung", seller=SELLER)
    await driver.send(sold(buyer=BELGIAN, buyer_reference="R-1"), credit())
    configure(driver, e_invoice="peppol", seller=GERMAN, payment_means=TRANSFER)
    assert (
        "there is no payment_means; the seller has no contact_name" in (await listed(driver))["cn"]
    )
    await driver.send(supplement())
    assert await listed(driver) == {}
    assert "xrechnung" in found(await xml_of(driver, "cn"), "CustomizationID")[0]


async def test_a_replacement_is_listed_and_its_supplement_serves_its_notes_too(driver):
    configure(driver, e_invoice="peppol", seller=BELGIAN)
    await driver.send(sold(seller=None), message("usage.late", credit_note_id="cn", **REBILL))
    assert (await listed(driver)).keys() == {"cn", "new"}
    data = {"invoice_id": "new", "customer": ROUTE, "order_reference": "PO-9"}
    await driver.send(message("invoice.supplement", **data), credit("later", invoice_id="new"))
    assert (await listed(driver)).keys() == {"cn"}
    xml = await xml_of(driver, "new", of_invoice=True)
    assert found(xml, "InvoiceTypeCode") == ["380"]
    assert found(xml, "BillingReference/InvoiceDocumentReference/ID") == ["A-17"]
    assert found(xml, "LegalMonetaryTotal/PayableAmount") == ["238.00"]


async def test_a_french_standalone_note_has_an_e_invoice_once_it_names_an_invoice(driver):
    configure(driver, e_invoice="factur-x", seller=FRENCH, timezone="Europe/Paris", **FRENCH_TERMS)
    gift = goodwill(credit_note_id="cn", currency="EUR")
    gift["data"]["customer"] = BELGIAN
    await driver.send(gift)
    assert "supply one as corrects" in (await listed(driver))["cn"]
    before = await driver.notes()
    await driver.send(supplement(corrects={"number": "F-412", "issued_at": "2026-05-01"}))
    assert (await listed(driver), await driver.notes()) == ({}, before)
    xml = await xml_of(driver, "cn")
    assert (b">F-412<" in xml, b">20260501<" in xml) == (True, True)
    assert not broken_by(xml, "factur-x", "br-fr")


async def rehearsed(driver, tmp_path, *messages):
    inputs = read_inputs([write_lines(tmp_path / "a.jsonl", *messages)], SheetOptions())
    return await rehearse(driver.services, inputs, "", command_line_sender(), brief=True)


@pytest.mark.parametrize(
    ("entity", "messages", "lacking"),
    [
        (
            {"e_invoice": "peppol", "seller": BELGIAN},
            [
                sold(seller=None),
                credit(total="-10.00"),
                debit(),
                supplement(customer=ROUTE, buyer_reference="Desk 4"),
                credit("draft", draft=True),
                message("credit_note.void", credit_note_id="draft"),
                message("usage.late", credit_note_id="late", **REBILL),
            ],
            {"dn", "late", "new"},
        ),
        # The standalone note takes its seller from an invoice that is not stored yet.
        (
            {"e_invoice": "en16931"},
            [sold(seller=SELLER | {"address": None}), goodwill(credit_note_id="gift")],
            {"gift"},
        ),
        # The replacement's id is no French number, but the number that it will get is.
        (
            {"e_invoice": "factur-x", "seller": FRENCH, **FRENCH_TERMS},
            [
                sold(line("100.00", {"rate": "20", "type": "vat"}), seller=None, buyer=BELGIAN),
                message("usage.late", **REBILL | {"new_invoice_id": "new.1"}),
                credit(invoice_id="new.1"),
            ],
            set(),
        ),
    ],
)
async def test_a_dry_run_says_what_status_will_list(
    driver, tmp_path, capsys, entity, messages, lacking
):
    configure(driver, **entity)
    report = await rehearsed(driver, tmp_path, *messages)
    assert {x["status"] for x in report["results"]} == {"done"}
    foretold = {x["id"]: "; ".join(x["missing"]) for x in report["missing_e_invoices"]}
    await driver.send(*messages)
    assert (foretold, foretold.keys()) == (await listed(driver), lacking)
    print_dry_run(report)
    assert capsys.readouterr().out.count("would have no") == len(lacking)


async def test_a_draft_is_checked_as_if_it_were_issued(driver, installation):
    configure(driver, **(entity := {"e_invoice": "peppol", "seller": BELGIAN}))
    await driver.send(sold(seller=None), credit(draft=True))
    assert await listed(driver) == {}
    async with in_process(installation, entities={"default": entity}) as api:
        asked = {"reason": "other", "draft": True}
        previewed = await api.post("/v1/invoices/inv/credit-notes/preview", json=asked)
    assert previewed.json()["e_invoice"]["missing"] == LACKS


async def test_without_a_chosen_profile_nothing_is_listed(driver):
    await driver.send(sold(buyer={"name": "No Address Ltd"}), credit(), goodwill())
    assert await listed(driver) == {}


@pytest.mark.parametrize(
    ("sent", "detail"),
    [
        (supplement(customer={"tax_id": "FR00999999999"}), "customer.tax_id: is already stated"),
        (supplement(customer={"address": {"country": "BE"}}), "customer.address.country: is"),
        (supplement(customer={"e_invoice": "peppol"}), "cannot be supplied"),
        (supplement(total="-1.00"), "total: unknown field"),
        (supplement(corrects={"number": "A-1", "issued_at": "2026-05-01"}), "is for standalone"),
        (supplement("draft"), "it has not been issued"),
    ],
)
def test_a_supplement_changes_nothing_but_routing(sent, detail):
    desk = Desk().send(sold(), credit("draft", draft=True), credit())
    assert detail in desk.offer(sent).detail


async def test_a_note_that_waits_for_approval_says_so_and_is_not_listed(driver_with):
    entity = {"e_invoice": "peppol", "seller": BELGIAN}
    driver = await driver_with(approval_above={"EUR": "1.00"}, entities={"default": entity})
    await driver.send(sold(seller=None), credit())
    assert await listed(driver) == {}
    with pytest.raises(NoEInvoice, match="it waits for approval"):
        await xml_of(driver, "cn")


async def test_over_http(driver, installation):
    configure(driver, **(entity := {"e_invoice": "peppol", "seller": BELGIAN}))
    await driver.send(sold(seller=None))
    async with in_process(installation, entities={"default": entity}) as api:
        previewed = await api.post(
            "/v1/invoices/inv/credit-notes/preview", json={"reason": "other"}
        )
        assert previewed.json()["e_invoice"]["missing"] == LACKS
        await driver.send(message("usage.late", credit_note_id="cn", **REBILL))
        assert (await api.get("/v1/credit-notes/cn/cii")).json()["code"] == "no_e_invoice"
        assert (await api.get("/v1/invoices/new/pdf")).content.startswith(b"%PDF")
        assert (await api.get("/v1/invoices/inv/pdf")).status_code == 404


@pytest.mark.slow
def test_from_the_command_line(processes, tmp_path):
    buyer = BUYER | {"e_invoice": "factur-x"}
    nameless = sold(buyer={"e_invoice": "peppol"}, name="other")
    sent = write_lines(tmp_path / "a.jsonl", sold(buyer=buyer), nameless)
    processes.run("run", sent)
    asked = write_lines(tmp_path / "b.jsonl", credit("lacks", invoice_id="other"))
    assert "would have no peppol e-invoice" in processes.run("preview", asked).stdout
    rebill = write_lines(tmp_path / "c.jsonl", message("usage.late", **REBILL))
    processes.run("run", asked, rebill)
    written = processes.run("document", "new", "-o", tmp_path / "out", "--json")
    assert json.loads(written.stdout)["documents"][0]["cii"].endswith("new.xml")
    assert "dismiss --e-invoice=lacks" in processes.run("status").stdout
    assert processes.run("dismiss", "--e-invoice=lacks").returncode == 0
    assert "Missing e-invoices" not in processes.run("status").stdout
