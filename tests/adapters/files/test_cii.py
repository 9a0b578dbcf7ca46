"""CII and Factur-X, and the public files that are awkward to read."""

import csv
import io
import json
from decimal import Decimal

import pytest
from pypdf import PdfWriter

from creditnotes.adapters.documents.einvoice.building import missing_from
from creditnotes.adapters.documents.einvoice.cii import write_cii
from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from creditnotes.adapters.documents.pdf.layout import lay_out
from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.adapters.files.ubl import document
from tests.adapters.documents.desk import VAT, Desk, credit, found, line, sold
from tests.adapters.documents.firms import BELGIAN, GERMAN
from tests.builders import message
from tests.harness import SHARED

PUBLIC = SHARED / "einvoices"
needs_public_files = pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the public invoices")
DEBIT = {"code": "59", "mandate": "M-1", "creditor_id": "DE98ZZZ09", "debited_account": "BE71096"}


def replacement():
    may = {"start": "2026-05-01", "end": "2026-06-01"}
    exempt = {"rate": "0", "category": "E", "exemption_reason": "Article 132"}
    invoice = sold(
        line("100.00", VAT, quantity="4", unit="HUR", product_id="SUP", period=may),
        line("30.00", exempt),
        seller=GERMAN | {"tax_registration": "21/815/08150", "trading_name": "Nordlicht"},
        buyer=BELGIAN,
        buyer_reference="Desk 4",
        payment_means=DEBIT,
        rounding="0.05",
        tax_currency="DKK",
        exchange_rate="7.46",
        delivery={"delivered_on": "2026-04-30", "address": BELGIAN["address"]},
    )
    usage = {"usage": [{"line_id": "l1", "quantity": "1"}], "new_invoice_id": "new"}
    late = message("usage.late", invoice_id="inv", late_events="rebill", **usage)
    return Desk(e_invoice="xrechnung").send(invoice, late).replacement("new")


CII = write_cii(replacement())


def read(folder, content):
    (folder / "inv").write_bytes(content)
    (only,) = read_inputs([folder / "inv"], SheetOptions())
    return only


def pdf_with(attachments, password=None):
    writer = PdfWriter()
    writer.add_blank_page(100, 100)
    for name, content in attachments.items():
        attached = writer.add_attachment(name, content).pdf_object["/EF"]
        if len(content) > 1_000_000:
            attached[next(iter(attached))] = writer._add_object(attached["/F"].flate_encode())
    if password:
        writer.encrypt(password)
    writer.write(written := io.BytesIO())
    return written.getvalue()


def test_cii_gives_the_message_that_its_ubl_twin_gives(tmp_path):
    data = json.loads(read(tmp_path, CII).raw)["data"]
    assert data == json.loads(read(tmp_path, write_ubl(replacement())).raw)["data"]
    assert (data["total"], data["payment_means"]) == ("178.80", DEBIT)


@pytest.mark.parametrize("name", ["factur-x.xml", "ZUGFeRD-invoice.xml", "xrechnung.xml"])
def test_a_pdf_is_read_through_its_attachment(tmp_path, name):
    pdf = pdf_with({"terms.xml": b"<terms/>", name: CII})
    assert read(tmp_path, pdf).raw == read(tmp_path, CII).raw


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CII.replace(b">125.00<", b">125,00<", 1), "LineTotalAmount: '125,00' is not a decimal"),
        (CII.replace(b">380<", b">381<"), "ExchangedDocument/TypeCode: 381 marks a credit note"),
        (CII.replace(b">20260507<", b">202605<"), "'202605' is not a date"),
        (CII.replace(b"GrandTotal", b"Grand"), "ram:GrandTotalAmount is required"),
        (pdf_with({}), "a PDF with no invoice attached"),
        (pdf_with({"factur-x.xml": CII})[:400], "the PDF is damaged"),
        (pdf_with({"factur-x.xml": CII}, "secret"), "needs a password"),
        (pdf_with({"factur-x.xml": CII, "xrechnung.xml": b"<a/>"}), "several invoices"),
        (pdf_with({"factur-x.xml": b"<!DOCTYPE a><a/>"}), "DOCTYPE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_names_what_is_in_the_file(tmp_path, content, cause):
    assert cause in read(tmp_path, content).fault


def test_a_fault_has_the_line_of_the_cii(tmp_path):
    number = CII[: CII.index(b">380<")].count(b"\n") + 1
    assert read(tmp_path, CII.replace(b">380<", b">381<")).origin == f"inv, line {number}"


def test_an_attachment_is_held_to_the_limit_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(document, "MAX_XML_BYTES", 1_000_000)
    pdf = pdf_with({"factur-x.xml": CII + b" " * 2_000_000})
    assert "the limit of 1,000,000 bytes" in read(tmp_path, pdf).fault


def credited(name, *notes):
    (incoming,) = read_inputs([PUBLIC / name], SheetOptions())
    data = json.loads(incoming.raw)["data"] | {"id": "inv", "customer_id": "cus"}
    return Desk().send(message("invoice.finalized", **data), *notes or [credit()])


@needs_public_files
def test_public_cii_files_have_their_stated_totals():
    rows = list(csv.DictReader((PUBLIC / "expected.csv").read_text().splitlines()))
    assert len(rows) > 10
    for row in rows:
        note = credited(row["file"]).books.notes["cn"]
        assert note.invoice_number == row["number"]
        stated = (Decimal(row["tax_basis"]) * 100, Decimal(row["grand_total"]) * 100)
        assert (note.subtotal, note.total) == stated, row["file"]


@needs_public_files
def test_a_line_is_credited_less_its_allowance_and_the_others_follow():
    lines = {"1": "3", "2": "5", "3": "20", "4": "20"}
    notes = [credit(x, lines=[{"invoice_line_id": x, "quantity": n}]) for x, n in lines.items()]
    desk = credited("zug-Rabatte.xml", *notes, credit("shipping"))
    assert [desk.books.notes[name].total for name in ("1", "shipping")] == [1071, 621]


@needs_public_files
def test_awkward_public_files():
    assert credited("zug-Kraftfahrversicherung_Bruttopreise.xml").books.notes["cn"].total == 22000
    rounded = credited("phax-BII04_XML_example_full_core_data_01.xml")
    assert rounded.books.notes["cn"].total == 172900
    assert "registered for GST" in "".join(missing_from(credited("gobl-sg-invoice.xml").document()))
    assert b'<cbc:CompanyID schemeID="0002">' in write_ubl(credited("gobl-b2b-reg.xml").document())
    romanian = write_ubl(credited("jos-cius-ro-tax-currency-code.xml").document())
    assert found(romanian, "AccountingCustomerParty/Party/PartyTaxScheme/CompanyID") == ["23453553"]
    desk = credited("phax-invoice1.xml", credit("part", total="-5000.00"), credit("rest"))
    assert sum(note.taxes[1].base for note in desk.books.notes.values()) == 18750
    page = lay_out(credited("phax-invoice1.xml").document())
    assert ("IVA 16% on COP\xa0187.50", "COP\xa030.00") in page["sums"]
    assert all("Colombia" in party["address"] for party in page["parties"][:2])
