"""Which day a time falls on, and text that is wider than its column."""

import io
from datetime import date

import pytest
from pypdf import PdfReader

from creditnotes.adapters.documents.pdf.note import write_pdf
from creditnotes.domain.books.policy import Entity
from creditnotes.workers.issuing.render_documents import load_document
from tests.adapters.documents.desk import BUYER, VAT, Desk, credit, document_of, line, sold, text_of
from tests.builders import goodwill, message

STRIPE_ID = "in_1QbXk2LmNp3Rs4Tu5Vw6Yz78"


@pytest.mark.parametrize(
    ("moment", "day"),
    [
        ("2026-04-13T20:00:00-04:00", 13),
        ("2026-04-14T02:00:00+02:00", 13),
        ("2026-04-14T00:00:01Z", 13),
        ("2026-04-14T00:00:00Z", 14),
        ("2026-04-14", 14),
    ],
)
async def test_the_day_in_new_york(driver, moment, day):
    driver.services.policy.entities["default"] = Entity(timezone="America/New_York")
    period = {"start": moment, "end": "2026-06-01"}
    old = {"invoice_id": "inv", "reason": "other", "total": "-1.00", "number": "OLD-1"}
    await driver.send(sold(line("100.00", VAT, period=period), issued_at=moment, period=period))
    await driver.send(message("credit_note.import", credit_note_id="old", issued_at=moment, **old))
    await driver.send(credit())
    note, imported = [
        await load_document(driver.pool, driver.services.policy, x) for x in ("cn", "old")
    ]
    shown = note.invoice.day, note.period.first, note.days(note.note.lines[0].period).first
    assert {*shown, imported.day} == {date(2026, 4, day)}
    corrects = {"number": "A-3", "issued_at": moment}
    await driver.send(goodwill(credit_note_id="gift"))
    await driver.send(message("credit_note.supplement", credit_note_id="gift", corrects=corrects))
    gift = await load_document(driver.pool, driver.services.policy, "gift")
    assert gift.invoice == ("A-3", date(2026, 4, day))


def test_a_party_with_nothing_to_print_gets_no_heading(shelf):
    def text_with(agent):
        document = document_of(sold(tax_representative=agent), credit())
        return text_of(write_pdf(document, shelf)).lower()

    assert "representative" in text_with({"name": "Fiscal Benelux BV"})
    assert "representative" not in text_with({"identifier": "989123123"})


def test_the_offset_does_not_make_it_another_invoice():
    Desk().send(sold(issued_at="2026-04-14T00:00:00Z"), sold(issued_at="2026-04-13T20:00:00-04:00"))


@pytest.mark.parametrize(
    ("word", "invoice"),
    [
        (STRIPE_ID, sold(number=STRIPE_ID)),
        ("W" * 20, sold(order_reference="W" * 20)),
        ("W" * 64, sold(line("100.00", VAT, description="W" * 64))),
        ("W" * 40, sold(buyer=BUYER | {"name": "W" * 40})),
    ],
)
def test_a_word_that_is_wider_than_its_column_wraps(shelf, word, invoice):
    pdf = write_pdf(document_of(invoice, credit()), shelf)
    text = PdfReader(io.BytesIO(pdf)).pages[0].extract_text()
    assert word not in text.replace(" ", "")
    assert word in "".join(text.split())
