"""Peppol, XRechnung, Factur-X and the French rules."""

import io
import json
import os
import shutil
import subprocess
from collections import Counter
from decimal import Decimal

import pytest
from pypdf import PdfReader

from creditnotes.adapters.documents.einvoice.building import build, missing_from
from creditnotes.adapters.documents.einvoice.cii import as_cii, write_cii
from creditnotes.adapters.documents.einvoice.requirements import cii_faults
from creditnotes.adapters.documents.einvoice.ubl import as_ubl, write_ubl
from creditnotes.adapters.documents.pdf.note import write_pdf
from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.domain.messages.fields import Party
from tests.adapters.documents.desk import (
    BUYER,
    SELLER,
    VAT,
    Desk,
    credit,
    found,
    line,
    sold,
    text_of,
)
from tests.adapters.documents.firms import BELGIAN, FRENCH, FRENCH_TERMS, GERMAN, SETUPS, TRANSFER
from tests.adapters.documents.official import broken_by
from tests.adapters.documents.random_notes import documents
from tests.builders import message
from tests.harness import SHARED

STORIES = int(os.environ.get("DOCUMENT_STORIES", "60"))
TVA = {"rate": "20", "type": "vat"}


def note_under(setup, *, buyer=None, **data):
    entity, usual_buyer, _ = SETUPS[setup]
    data = {"buyer_reference": "04011000-12345-34", "seller": None} | data
    invoice = sold(line("100.00", TVA), buyer=buyer or usual_buyer, **data)
    return Desk(**entity).send(invoice, credit()).document()


def without(party, *names):
    return {name: value for name, value in party.items() if name not in names}


@pytest.mark.parametrize(
    ("setup", "data", "missing"),
    [
        ("peppol in Belgium", {"buyer_reference": None}, "no buyer_reference or order_reference"),
        ("peppol in Belgium", {"buyer": BUYER}, "the customer has no endpoint"),
        ("peppol in Belgium", {"buyer": GERMAN | {"endpoint_scheme": "EM"}}, "does not deliver"),
        ("peppol in Germany", {"buyer": BELGIAN | {"endpoint": "0403170702"}}, "not a valid Belg"),
        ("xrechnung", {"payment_means": {"code": "59"}}, "needs payment_means.mandate"),
        ("xrechnung", {"buyer": BELGIAN | {"address": {"country": "BE"}}}, "no address.city"),
        ("xrechnung", {"seller": without(BELGIAN, "phone")}, "the seller has no phone"),
        ("factur-x in France", {"number": "A 17"}, "'A 17' is not up to 35 letters"),
        ("factur-x in France", {"currency": "USD"}, "tax_currency to be EUR"),
    ],
)
def test_what_a_profile_lacks_is_named(setup, data, missing):
    assert not missing_from(note_under(setup))
    assert missing in "; ".join(missing_from(note_under(setup, **data)))


def test_nothing_is_made_up_for_a_bare_french_seller():
    desk = Desk(e_invoice="factur-x").send(sold(line("100.00", TVA), seller=BUYER), credit())
    assert missing_from(desk.document()) == [
        "there is no billing_frame",
        "there is no legal_notes.recovery_costs",
        "there is no legal_notes.late_penalties",
        "there is no legal_notes.early_discount",
        "the seller has no SIREN as its legal_id, with legal_id_scheme 0002",
        "the seller has no endpoint with a known endpoint_scheme, or email in its place",
        "the customer has no endpoint with a known endpoint_scheme, or email in its place",
    ]


def test_a_customer_can_ask_for_another_profile():
    document = note_under("peppol in Germany", buyer=BELGIAN | {"e_invoice": "XRechnung"})
    assert found(write_ubl(document), "CustomizationID")[0].endswith("xrechnung_3.0")


def test_a_note_keeps_its_profile_and_terms():
    desk = Desk(**SETUPS["xrechnung"][0])
    desk.send(sold(seller=None, buyer=BELGIAN, buyer_reference="R-1"), credit())
    issued = write_ubl(desk.document())
    desk.policy = Desk(e_invoice="peppol", seller=BELGIAN).policy
    assert write_ubl(desk.document()) == issued
    assert found(issued, "PaymentMeans/PayeeFinancialAccount/ID") == [TRANSFER["account"]]


def test_settings_complete_the_seller_only_if_it_is_the_same_firm():
    assert note_under("xrechnung", seller=SELLER).seller.phone == GERMAN["phone"]
    assert note_under("xrechnung", seller=SELLER | {"tax_id": "DE999999999"}).seller.phone is None


def test_the_default_profile_takes_nothing_from_the_settings():
    desk = Desk(seller=GERMAN, payment_means=TRANSFER).send(sold(line("100.00", VAT)), credit())
    assert write_ubl(desk.document()) == write_ubl(Desk().send(sold(), credit()).document())


def test_a_factur_x_pdf_carries_its_cii_and_says_so(shelf, tmp_path):
    document = note_under("factur-x in France")
    pdf = write_pdf(document, shelf, xml := write_cii(document))
    reader = PdfReader(io.BytesIO(pdf))
    assert dict(reader.attachments) == {"factur-x.xml": [xml]}
    assert b"<fx:ConformanceLevel>EN 16931<" in reader.xmp_metadata.stream.get_data()
    assert FRENCH_TERMS["legal_notes"]["early_discount"] in text_of(pdf)
    assert write_pdf(document, shelf, xml) == pdf


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("verapdf"), reason="needs verapdf")
def test_verapdf_accepts_the_pdfs(shelf, tmp_path):
    french = note_under("factur-x in France", buyer=BELGIAN | {"name": "</rdf:RDF> & Söhne"})
    plain = note_under("xrechnung")
    (tmp_path / "a.pdf").write_bytes(write_pdf(french, shelf, write_cii(french)))
    (tmp_path / "b.pdf").write_bytes(write_pdf(plain, shelf, write_ubl(plain)))
    command = ["verapdf", "--format", "text", "-v", "-f", "3b", *tmp_path.glob("*.pdf")]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert [row.split()[0] for row in checked.stdout.splitlines()] == ["PASS"] * 2, checked.stdout


@pytest.mark.slow
@pytest.mark.parametrize("setup", SETUPS)
def test_random_documents_pass_their_profile(setup):
    entity, buyer, rule_sets = SETUPS[setup]
    seen = Counter()
    for seed in range(STORIES):
        for document in documents(seed, entity, buyer):
            invoice, faults = build(document)
            # A seller's odd address can move it abroad, out of reach of its country's rules.
            is_home = document.seller.address == Party(**entity["seller"]).address
            applying = rule_sets if is_home else rule_sets[:1]
            seen["refused" if faults else document.kind] += 1
            writers = [as_ubl] if any(cii_faults(invoice)) else [as_ubl, as_cii]
            for write in () if faults else writers:
                assert not broken_by(write(invoice), *applying), (seed, document.note.id, write)
    print(dict(seen))
    assert min(seen[kind] for kind in ("credit", "debit", "invoice", "refused")) >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("country", "seller", "entity"),
    [
        ("NL", {"legal_id": "12345678", "legal_id_scheme": "0106"}, {"payment_means": TRANSFER}),
        ("DK", {"legal_id": "DK12345678", "legal_id_scheme": "0184"}, {}),
        ("IS", {"legal_id": "5501692829", "legal_id_scheme": "0196"}, {}),
        ("NO", {"tax_id": "NO974760673MVA"}, {}),
        ("SE", {"tax_id": "SE556677889901"}, {}),
        ("IT", {"tax_registration": "RSSMRA80A01H501U"}, {}),
    ],
)
def test_peppols_rules_for_a_sellers_country(country, seller, entity):
    bare = BELGIAN | {
        "tax_id": f"{country}123",
        "address": GERMAN["address"] | {"country": country},
    }
    bare |= {"tax_registration": "12/345"} if country == "IT" else {}
    for party, is_valid in ((bare, False), (bare | seller, True)):
        invoice = sold(line("100.00", {"rate": "25"}), seller=party, buyer=GERMAN)
        invoice["data"]["order_reference"] = "PO-9"
        built, faults = build(Desk(e_invoice="peppol", **entity).send(invoice, credit()).document())
        assert (not faults, not broken_by(as_ubl(built), "peppol")) == (is_valid, is_valid)


def _declared(content):
    return next((name for name in ("xrechnung", "peppol") if name.encode() in content), "en16931")


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "einvoices").is_dir(), reason="needs the public invoices")
def test_notes_on_public_invoices_pass_the_profile_that_the_invoice_passes():
    seen = Counter()
    for file in sorted([*SHARED.glob("*invoices/*.xml"), *SHARED.glob("einvoices/*.pdf")]):
        content = file.read_bytes()
        if file.suffix == ".pdf" or "gobl-b2b" in file.name:
            # The French ones fail only in parts that no note repeats.
            profile = "factur-x"
        else:
            head = content.partition(b"CustomizationID>")[2] or content.partition(b"Guideline")[2]
            profile = _declared(head[:200])
            profile = "en16931" if broken_by(content, profile) else profile
            if broken_by(content):
                continue
        (incoming,) = read_inputs([file], SheetOptions())
        if incoming.fault or "BASICWL" in file.name:
            continue
        data = json.loads(incoming.raw)["data"] | {"id": "inv", "customer_id": "cus"}
        if Decimal(data["total"]) <= 0:
            continue
        third = f"{Decimal(data['total']) / -3:.2f}"
        rule_sets = [profile] + ["br-fr"] * (data["seller"]["address"]["country"] == "FR")
        for notes in ([credit("full")], [credit("third", total=third), credit("rest")]):
            desk = Desk(e_invoice=profile).send(message("invoice.finalized", **data), *notes)
            for note_id in desk.books.notes:
                assert not missing_from(document := desk.document(note_id)), file.name
                for write in (write_ubl, write_cii):
                    assert not broken_by(write(document), *rule_sets), (file.name, note_id, write)
                seen[profile] += 1
    print(dict(seen))
    assert len(seen) == 4


def test_a_french_debit_note_is_an_invoice_and_an_already_paid_frame_is_not_repeated():
    desk = Desk(e_invoice="factur-x", **FRENCH_TERMS)
    desk.send(sold(line("100.00", TVA), seller=FRENCH, buyer=GERMAN, billing_frame="B2"), credit())
    desk.send(message("credit_note.create", credit_note_id="dn", reverses="cn", reason="other"))
    xml = write_ubl(desk.document("dn"))
    assert found(xml, "InvoiceTypeCode") + found(xml, "ProfileID") == ["380", "B1"]
