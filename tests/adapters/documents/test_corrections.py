"""The documents of corrections, transfers and credit that expires."""

import pytest

from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from creditnotes.adapters.documents.pdf.note import write_pdf
from tests.adapters.documents.desk import VAT, Desk, credit, document_of, found, line, sold, text_of
from tests.builders import goodwill, message
from tests.domain.stories import ACCOUNT

SEATS = line("300.00", VAT, quantity="10")


def test_a_corrected_invoice_has_its_own_pdf_and_e_invoice(shelf, official):
    fields = {"customer": {"tax_id": "FR40303265045"}, "taxes": [{"rate": "0", "category": "AE"}]}
    fields |= {"usage": [{"line_id": "l1", "quantity": "-2"}], "new_invoice_id": "new"}
    asked = message("invoice.correction_requested", invoice_id="inv", **fields)
    document = Desk().send(sold(SEATS), asked).replacement("new")
    assert not official.broken_by(xml := write_ubl(document))
    assert found(xml, "LegalMonetaryTotal/PayableAmount") == ["240.00"]
    assert "FR40303265045" in text_of(write_pdf(document, shelf))


@pytest.mark.parametrize("inclusive", [False, True])
def test_a_price_cut_is_a_valid_e_invoice(official, inclusive):
    cut = {"invoice_line_id": "l1", "quantity": "4", "unit_price": "-5.00"}
    xml = write_ubl(document_of(sold(SEATS, tax_inclusive=inclusive), credit(lines=[cut])))
    assert not official.broken_by(xml)
    assert found(xml, "CreditNoteLine/CreditedQuantity") == ["4"]


def test_a_note_of_only_tax_has_a_pdf_and_no_e_invoice(shelf):
    document = document_of(sold(SEATS), credit(tax_only=True))
    assert "57.00" in text_of(write_pdf(document, shelf))
    with pytest.raises(NoEInvoice):
        write_ubl(document)


def test_a_transfer_is_not_said_to_go_to_a_payment_method(shelf):
    document = document_of(goodwill(outcome="refund", bank_account=ACCOUNT))
    assert "Refund to your bank account" in text_of(write_pdf(document, shelf))


@pytest.mark.parametrize(("zone", "day"), [("UTC", "Jun 30"), ("America/New_York", "Jun 29")])
def test_the_pdf_names_the_last_whole_day_of_the_credit(shelf, zone, day):
    document = document_of(goodwill(expires_at="2026-07-01"), timezone=zone, locale="en-US")
    assert f"can be used until {day}, 2026" in text_of(write_pdf(document, shelf))
