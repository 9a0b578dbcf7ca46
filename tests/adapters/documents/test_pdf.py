"""What a PDF shows, whatever the text, fonts and logo."""

import io
from dataclasses import replace
from decimal import Decimal

import pytest
import typst
from babel.localedata import locale_identifiers
from pypdf import PdfReader
from structlog.testing import capture_logs

from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from creditnotes.adapters.documents.names import FolderNames, file_stem
from creditnotes.adapters.documents.pdf import fonts, layout
from creditnotes.adapters.documents.pdf.fonts import FontShelf
from creditnotes.adapters.documents.pdf.note import REPLACEMENT, write_pdf
from creditnotes.adapters.documents.wording import LANGUAGES, labels_in
from creditnotes.adapters.embedded import EmbeddedError
from creditnotes.domain.messages.fields import Reason
from tests.adapters.documents.desk import (
    BUYER,
    SELLER,
    VAT,
    credit,
    debit,
    document_of,
    line,
    pages_of,
    sold,
    text_of,
)
from tests.adapters.documents.random_notes import documents
from tests.builders import goodwill, message

SVG = b'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 1"><circle r="1"/></svg>'
PNG = typst.compile(b"#set page(width: 9pt, height: 3pt, fill: red)", format="png")


def is_archival(pdf):
    metadata = PdfReader(io.BytesIO(pdf)).root_object["/Metadata"].get_data()
    return b"<pdfaid:part>3</pdfaid:part>" in metadata


@pytest.fixture
def shown(shelf):
    def show(*messages, **entity):
        pdf = write_pdf(document_of(*messages, **entity), shelf)
        assert is_archival(pdf)
        return text_of(pdf)

    return show


def test_a_note_shows_all_that_its_customer_needs(shown):
    exempt = {"rate": "0", "category": "E", "exemption_reason": "Article 132"}
    invoice = sold(
        line("1000.00", VAT, quantity=4),
        line("50.00", exempt),
        paid="200.00",
        order_reference="PO-1",
    )
    outcome = {"refund": "200.00", "applied_to_invoice": "1040.00"}
    text = shown(
        invoice, credit(memo="Sorry!", comment="Hush", outcome=outcome), footer="IBAN DE02"
    )
    wanted = [
        *("Credit note", "CN-2026-000002", "May 7, 2026", "A-17", "May 1, 2026", "PO-1"),
        *("Nordlicht Software GmbH", "DE123456789", "Atelier Lumière SAS", "FR32123456789"),
        *("4 €250.00 19% €1,000.00", "VAT 19% on €1,000.00 €190.00", "Total credited €1,240.00"),
        *(
            "Article 132",
            "payment method €200.00",
            "on the invoice €1,040.00",
            "Sorry!",
            "IBAN DE02",
        ),
    ]
    assert [x for x in wanted if x not in text] == []
    assert "Hush" not in text


@pytest.mark.parametrize(
    ("locale", "currency", "amount", "wanted"),
    [
        ("de-DE", "EUR", "1234.50", ["Rechnungskorrektur", "1.234,50 €", "07.05.2026"]),
        ("fr_FR.UTF-8", "EUR", "1234.50", ["Avoir", "234,50 €", "7 mai 2026"]),
        ("es-MX", "MXN", "1234.50", ["Nota de crédito", "$1,234.50"]),
        ("sv", "SEK", "1234.50", ["Credit note", "234,50 kr", "7 maj 2026"]),
        ("ja", "JPY", "1234", ["¥1,234", "2026/05/07"]),
        ("en", "IQD", "1.255", ["IQD 1.255"]),
        ("de-ZZZZZZ", "EUR", "1234.50", ["Rechnungskorrektur"]),
        ("../../x", "EUR", "1234.50", ["Credit note", "€1,234.50"]),
    ],
)
def test_labels_amounts_and_dates_follow_the_locale(shown, locale, currency, amount, wanted):
    text = shown(sold(line(amount), buyer=BUYER | {"locale": locale}, currency=currency), credit())
    assert [x for x in wanted if x not in text] == []


def test_the_entitys_locale_serves_a_customer_who_has_none(shown):
    assert "Kulanz" in shown(goodwill(), locale="de")


def test_every_language_has_every_label():
    def keys(labels):
        return {k: keys(v) if isinstance(v, dict) else v.count("{") for k, v in labels.items()}

    assert all(keys(labels_in(language)) == keys(labels_in("en")) for language in LANGUAGES)
    assert set(labels_in("en")["reasons"]) == set(Reason.__origin__.__args__)


def test_no_locale_rounds_or_loses_an_amount():
    document = document_of(sold(line("9876.54", unit="DAY")), credit())
    for name in sorted(locale_identifiers())[::10]:
        _, total = layout.lay_out(replace(document, locales=(name,)))["total"]
        assert "".join(filter(str.isdigit, total)) == "987654", name


def test_the_most_that_fields_can_hold_still_gives_a_document(shown):
    long, fine = "W" * 10_000, "999999999999999.999999999999999999"
    lines = [
        line("999999999.99", {"rate": "1", "name": long}, quantity=quantity, unit=unit)
        for quantity, unit in (("0.000000000000000001", "DAY"), (fine, "DAY"), ("7", long[:255]))
    ]
    invoice = sold(*lines, seller=SELLER | {"name": long}, order_reference=long, number=long[:255])
    assert "€3,029,999,999.97" in shown(invoice, credit(), footer="word\n" * 200)


def test_markup_prints_as_typed(shown):
    typed = '#panic("x") *b* _i_ $m$ `c` <l> @r \\u{41} // no ]'
    assert shown(sold(line("1.00", description=typed)), credit(memo=typed)).count(typed) == 2


@pytest.mark.parametrize("table_rows", [200, 199], ids=["table", "list"])
def test_a_long_note_repeats_its_head_and_loses_no_line(shelf, monkeypatch, table_rows):
    monkeypatch.setattr(layout, "MAX_TABLE_ROWS", table_rows)
    lines = [line("1.00", VAT, description=f"Item {n}.") for n in range(200)]
    pages = pages_of(write_pdf(document_of(sold(*lines), credit()), shelf))
    text = " ".join(pages)
    assert all(f"Item {n}." in text for n in range(200))
    for number, page in enumerate(pages, 1):
        assert f"Page {number} of {len(pages)}" in page
        assert "CN-2026-000002" in page
    assert "€238.00" in pages[0]


def test_text_longer_than_a_page_goes_on_to_the_next(shelf):
    long = "word\n" * 150 + "END"
    pdf = write_pdf(document_of(sold(line("1.00", description=long)), credit(memo=long)), shelf)
    assert len(pages_of(pdf)) > 4
    assert text_of(pdf).count("END") == 2


def test_the_e_invoice_is_attached_and_the_bytes_repeat(shelf):
    document = document_of(sold(), credit())
    xml = write_ubl(document)
    pdf = write_pdf(document, shelf, xml)
    assert dict(PdfReader(io.BytesIO(pdf)).attachments) == {"CN-2026-000002.xml": [xml]}
    assert pdf == write_pdf(document, FontShelf(), xml)


def test_drafts_and_imports_say_what_they_are(shown):
    assert "This is a draft" in shown(sold(), credit(draft=True))
    void = message("credit_note.void", credit_note_id="cn")
    assert "draft was cancelled" in shown(sold(), credit(draft=True), void)
    old = {"invoice_id": "inv", "reason": "other", "issued_at": "2020-01-02T00:00:00Z"}
    assert "earlier system" in shown(sold(), message("credit_note.import", number="7", **old))


def test_a_debit_note_says_what_is_taken_back_and_what_is_due(shown):
    text = shown(sold(paid="19.00"), credit(), debit())
    assert "unused credit €19.00" in text
    assert "due on the invoice €100.00" in text


@pytest.mark.parametrize("name", ["Ελληνική", "Северное", "株式会社さくら", "شركة"])
def test_names_print_in_other_scripts(shelf, name):
    with capture_logs() as logs:
        pdf = write_pdf(document_of(sold(buyer=BUYER | {"name": name}), credit()), shelf)
    if name[0] == "株" and logs:
        pytest.skip("needs a Japanese font, such as Debian's fonts-noto-cjk")
    assert not logs
    assert is_archival(pdf)
    # Arabic is stored as it is shaped and drawn, so it does not read back letter for letter.
    assert name in text_of(pdf) or name == "شركة"


def test_without_fonts_or_network_a_missing_glyph_is_marked(monkeypatch, tmp_path):
    attempts = []

    def offline(requirement, *_):
        attempts.append(requirement.conda_spec)
        raise EmbeddedError("no network")

    monkeypatch.setattr(fonts, "cache_for", lambda _: tmp_path)
    monkeypatch.setattr(fonts, "install_once", offline)
    document = document_of(sold(buyer=BUYER | {"name": "A株B\U0001f9ffC"}), credit())
    for may_install in (False, True):
        shelf = FontShelf(may_install=may_install, use_system=False)
        for _ in range(2):
            pdf = write_pdf(document, shelf)
            assert is_archival(pdf)
            assert f"A{REPLACEMENT}B{REPLACEMENT}C" in text_of(pdf)
        assert attempts == ["font-ttf-noto-cjk"] * may_install


@pytest.mark.parametrize(
    ("content", "usable"),
    [
        pytest.param(SVG, True, id="svg"),
        pytest.param(PNG, True, id="png"),
        pytest.param(PNG[:60], False, id="a png cut short"),
        pytest.param(b"\xff\xd8\xff\x00", False, id="a broken jpeg"),
        pytest.param(b"<svg", False, id="a broken svg"),
        pytest.param(b"", False, id="empty"),
        pytest.param(None, False, id="missing"),
    ],
)
def test_a_usable_logo_takes_the_place_of_the_name(shown, tmp_path, content, usable):
    logo = tmp_path / "our lögo"
    if content is not None:
        logo.write_bytes(content)
    with capture_logs() as logs:
        text = shown(sold(), credit(), logo=str(logo))
    assert text.count("Nordlicht Software GmbH") == (1 if usable else 2)
    assert len(logs) == (not usable)


def test_random_notes_all_give_an_archival_pdf(shelf):
    made = [document for seed in range(20) for document in documents(seed)]
    assert all(is_archival(write_pdf(document, shelf)) for document in made)
    assert len(made) > 20


def test_the_largest_amount_is_not_rounded(shown):
    assert "€9,999,999,999,999.99" in shown(goodwill(Decimal("-9999999999999.99"), currency="EUR"))


def test_file_names_are_safe_and_never_collide(tmp_path):
    ids = ["cn_1", "CN_1", "a/b", "a_b", "a\\b", "../x", ".", "-o", "nul", "é", "è", "a b"]
    ids += ["x" * 255, "x" * 254, file_stem("a/b")]
    names = FolderNames(tmp_path)
    stems = [names.stem_for(x) for x in ids]
    assert stems[0] == "cn_1"
    assert len({stem.lower() for stem in stems}) == len(ids)
    for stem in stems:
        assert stem.isascii()
        assert stem[0] not in ".-"
        (tmp_path / f"{stem}.pdf").touch()
    assert len(list(tmp_path.iterdir())) == len(ids)
    again = FolderNames(tmp_path)
    assert [again.stem_for(x) for x in reversed(ids)] == stems[::-1]
