"""What an e-invoice says, and why one is refused."""

import pytest
from lxml import etree

from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from tests.adapters.documents.desk import (
    BUYER,
    SELLER,
    VAT,
    credit,
    debit,
    document_of,
    found,
    line,
    sold,
)
from tests.builders import goodwill, message, refund

MAY = {"start": "2026-05-01T00:00:00Z", "end": "2026-06-01T00:00:00Z"}
CATEGORY = "TaxTotal/TaxSubtotal/TaxCategory"


@pytest.fixture
def written(official):
    def write(*messages, **entity):
        xml = write_ubl(document_of(*messages, **entity))
        assert not official.broken_by(xml)
        return xml

    return write


def test_a_credit_note_repeats_its_invoice(written):
    lines = line("100.00", VAT, quantity=3, unit="hours"), line("-10.00", VAT)
    invoice = sold(*lines, order_reference="PO-1", rounding="-0.10")
    xml = written(invoice, credit(memo="Sorry", comment="internal"))
    expected = {
        "CreditNoteTypeCode": ["381"],
        "Note": ["Billing error\nSorry"],
        "OrderReference/ID": ["PO-1"],
        "BillingReference/InvoiceDocumentReference/ID": ["A-17"],
        "AccountingCustomerParty/Party/PartyTaxScheme/CompanyID": ["FR32123456789"],
        "TaxTotal/TaxAmount": ["17.10"],
        "LegalMonetaryTotal/TaxInclusiveAmount": ["107.10"],
        "LegalMonetaryTotal/PayableRoundingAmount": ["-0.10"],
        "LegalMonetaryTotal/PayableAmount": ["107.00"],
        "CreditNoteLine/CreditedQuantity": ["3", "-1"],
        "CreditNoteLine/Price/PriceAmount": ["100", "10"],
        "CreditNoteLine/Price/BaseQuantity": ["3"],
    }
    assert {path: found(xml, path) for path in expected} == expected
    assert b'unitCode="HUR"' in xml
    assert b"internal" not in xml


def test_a_debit_note_is_an_invoice_that_names_the_note(written):
    xml = written(sold(), credit(), debit(total="11.90"))
    assert etree.QName(etree.fromstring(xml)).localname == "Invoice"
    assert found(xml, "InvoiceTypeCode") == ["383"]
    assert found(xml, "BillingReference/InvoiceDocumentReference/ID") == ["A-17", "CN-2026-000002"]
    assert found(xml, "LegalMonetaryTotal/PayableAmount") == ["11.90"]


def test_tax_is_also_stated_in_the_tax_currency(written):
    xml = written(sold(tax_currency="SEK", exchange_rate="11.5"), credit())
    assert found(xml, "TaxTotal/TaxAmount") == ["19.00", "218.50"]


def test_an_overpayment_is_outside_vat(written):
    xml = written(sold(paid="150.00"), refund(amount="31.00"))
    assert found(xml, f"{CATEGORY}/ID") == ["O"]


@pytest.mark.parametrize(
    ("zone", "issued", "invoiced"),
    [("Asia/Tokyo", "2026-05-08", "2026-05-01"), ("America/Denver", "2026-05-07", "2026-05-01")],
)
def test_the_day_of_issue_is_the_entitys_and_plain_dates_stay(written, zone, issued, invoiced):
    invoice = sold(line("100.00", VAT, period=MAY), issued_at="2026-05-01T00:00:00Z")
    xml = written(invoice, credit(), timezone=zone)
    assert found(xml, "IssueDate") == [issued]
    assert found(xml, "BillingReference/InvoiceDocumentReference/IssueDate") == [invoiced]
    assert found(xml, "CreditNoteLine/InvoicePeriod/*") == ["2026-05-01", "2026-05-31"]


@pytest.mark.parametrize(
    ("taxes", "categories"),
    [
        pytest.param([{"rate": "7"}], ["S"], id="a rate is standard"),
        pytest.param([{"rate": "10", "type": "GST"}], ["S"], id="GST is VAT"),
        pytest.param([{"rate": "0"}], ["Z"], id="zero"),
        pytest.param([{"rate": "0", "exemption_reason": "Art. 132"}], ["E"], id="exempt"),
        pytest.param([{"rate": "0", "exemption_reason": "reverse_charge"}], ["AE"], id="reverse"),
        pytest.param([None], ["O"], id="no tax at all"),
        pytest.param([VAT, None], ["S", "E"], id="an untaxed line beside a taxed one"),
    ],
)
def test_a_category_that_is_not_named_is_inferred(written, taxes, categories):
    lines = [line("100.00", tax) if tax else line("100.00") for tax in taxes]
    assert found(written(sold(*lines), credit()), f"{CATEGORY}/ID") == categories


@pytest.mark.parametrize(("tax", "valid"), [(24.01, True), (25.99, True), (24, False), (26, False)])
def test_the_tolerance_ends_just_short_of_one_unit(written, tax, valid):
    messages = sold(line("100.00", {"rate": "25", "amount": str(tax)})), credit()
    if valid:
        assert found(written(*messages), "TaxTotal/TaxAmount") == [str(tax)]
    else:
        with pytest.raises(NoEInvoice, match="tolerance"):
            written(*messages)


def zero(category):
    return line("100.00", {"rate": "0", "category": category})


IMPORT = {"invoice_id": "inv", "reason": "other", "number": "7", "issued_at": MAY["start"]}


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([sold(), credit(draft=True)], "it is a draft"),
        (
            [sold(), credit(draft=True), message("credit_note.void", credit_note_id="cn")],
            "it was never issued",
        ),
        ([sold(), message("credit_note.import", **IMPORT)], "it was imported"),
        ([goodwill()], "the seller has no name.*the customer has no name"),
        ([sold(buyer=BUYER | {"address": "Lyon"}), credit()], "customer has no address.country"),
        ([sold(seller=SELLER | {"tax_id": " "}), credit()], "the seller's tax_id"),
        ([sold(line("100.00", VAT, {"rate": "2"})), credit()], "bears 2 taxes"),
        (
            [sold(line("100.00", {"rate": "7", "jurisdiction": "US-CO"})), credit()],
            "'US-CO' is not",
        ),
        ([sold(line("10.001", VAT), currency="KWD"), credit()], "10.001 KWD has more decimals"),
        ([sold(currency="BGN"), credit()], "lacks BGN"),
        ([sold(zero("E")), credit()], "needs an exemption reason"),
        ([sold(zero("K")), credit()], "delivery.address.country"),
        ([sold(zero("O"), line("5.00", VAT)), credit()], "cannot share"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_gives_the_reason(messages, reason):
    with pytest.raises(NoEInvoice, match=reason):
        write_ubl(document_of(*messages))
