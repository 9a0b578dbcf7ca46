"""Withholding, and tax on top of a levy, in both documents."""

from dataclasses import replace

import pytest

from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from creditnotes.adapters.documents.pdf.note import write_pdf
from tests.adapters.documents.desk import credit, debit, document_of, found, line, sold, text_of

LEVY = {"rate": "0", "name": "Eco levy", "amount": "10.00"}


def totals(xml, *names):
    return [found(xml, f"LegalMonetaryTotal/{name}Amount")[0] for name in names]


def half_a_sale(*later):
    half = credit(lines=[{"invoice_line_id": "l1", "amount": "-500.00"}])
    return document_of(sold(line("1000.00", {"rate": "21"}), withholding="150.00"), half, *later)


@pytest.mark.parametrize(
    ("locale", "wanted"),
    [
        ("en", "€605.00 Withholding tax -€75.00 Total after withholding €530.00"),
        ("de", "605,00 € Steuereinbehalt -75,00 € Betrag nach Steuereinbehalt 530,00 €"),
        ("fr", "605,00 € Retenue à la source -75,00 € Total après retenue 530,00 €"),
        ("es", "605,00 € Retención -75,00 € Total tras la retención 530,00 €"),
    ],
)
def test_the_pdf_shows_withholding_under_the_total(shelf, locale, wanted):
    assert wanted in text_of(write_pdf(replace(half_a_sale(), locales=(locale,)), shelf))


@pytest.mark.parametrize("later", [[], [debit()]], ids=["credit", "debit"])
def test_withholding_lowers_what_the_e_invoice_makes_payable(official, later):
    xml = write_ubl(half_a_sale(*later))
    assert not official.broken_by(xml)
    assert totals(xml, "TaxInclusive", "Prepaid", "Payable") == ["605.00", "75.00", "530.00"]
    assert found(xml, "PaymentTerms/Note")[0].startswith("Withholding tax: -€75.00")
    assert found(xml, "PaymentTerms/Note")[0].endswith("due on the invoice: €530.00")


def test_a_levy_under_the_vat_is_a_charge_on_its_line(official, shelf):
    taxed = line("500.00", LEVY, {"rate": "20", "name": "VAT", "base": "510.00"}, quantity=5)
    sale = sold(taxed, tax_currency="SEK", exchange_rate="10")
    document = document_of(sale, credit(lines=[{"invoice_line_id": "l1", "quantity": "1"}]))
    assert "VAT 20% on €102.00 €20.40" in text_of(write_pdf(document, shelf))
    xml = write_ubl(document)
    assert not official.broken_by(xml)
    assert found(xml, "CreditNoteLine/AllowanceCharge/Amount") == ["2.00"]
    assert found(xml, "TaxTotal/TaxSubtotal/TaxableAmount") == ["102.00"]
    assert found(xml, "TaxTotal/TaxAmount") == ["20.40", "204.00"]
    assert totals(xml, "TaxExclusive", "Payable") == ["102.00", "122.40"]


def test_any_part_of_a_levied_line_has_an_e_invoice():
    sale = sold(line("500.00", LEVY, {"rate": "20", "base": "510.00"}))
    for cents in range(1, 200):
        xml = write_ubl(document_of(sale, credit(total=f"-{cents / 100:.2f}")))
        assert totals(xml, "Payable") == [f"{cents / 100:.2f}"]


def test_a_base_that_the_line_does_not_explain_has_no_e_invoice():
    margin = sold(line("500.00", {"rate": "20", "base": "100.00"}))
    with pytest.raises(NoEInvoice, match="base is not its line's net"):
        write_ubl(document_of(margin, credit()))
