"""Notes at the limits, and the process that typesets them."""

import io
import os
import signal

import pytest
from pypdf import PdfReader
from structlog.testing import capture_logs

from creditnotes.adapters.documents.einvoice.ubl import write_ubl
from creditnotes.adapters.documents.pdf import note, typesetter
from creditnotes.adapters.documents.pdf.layout import lay_out
from creditnotes.adapters.documents.pdf.note import write_pdf
from tests.adapters.documents.desk import VAT, credit, document_of, line, sold, text_of

SENTENCE = "Service credit for the outage of 4 May in eu-west. "


def attachments(content):
    return {name: files[0] for name, files in PdfReader(io.BytesIO(content)).attachments.items()}


def test_a_long_text_spread_over_many_lines_is_printed_once(shelf):
    spread = {"description": (SENTENCE * 200)[:9900], "amount": "-1000.00"}
    document = document_of(sold(*[line("10.00", VAT)] * 1000), credit(lines=[spread]))
    rows = lay_out(document)["lines"]
    assert [row["description"] for row in rows[1:]] == ["Text as in line 1"] * 999
    assert rows[0]["description"] == spread["description"].strip()
    with capture_logs() as logs:
        assert attachments(write_pdf(document, shelf, write_ubl(document)))
    assert not logs


def test_an_attachment_that_looks_like_markup_takes_no_more_memory(shelf):
    attached = b"$1 *a* _b_ " * 1_000_000
    content = write_pdf(document_of(sold(line("10.00", VAT)), credit()), shelf, attached)
    assert list(attachments(content).values()) == [attached]


def test_what_has_no_room_is_summed_and_attached(shelf, monkeypatch):
    monkeypatch.setattr(note, "ROOM_BYTES", 1_000_000)
    monkeypatch.setattr(note, "_LEAST_ROOM_BYTES", 1_000_000)
    exempt = {"rate": "0", "amount": "1.00", "exemption_reason": "Article 132"}
    lines = [line("2.00", exempt | {"name": f"T{n}"}, description=f"Item {n}.") for n in range(90)]
    content = write_pdf(document_of(sold(*lines), credit()), shelf)
    text = text_of(content)
    more = 90 - text.count("Item ")
    assert 0 < more < 90
    assert f"Further lines ({more}), listed in the attachment €{more * 2}.00" in text
    assert "Further taxes (88), listed in the attachment €88.00" in text
    assert "Further notes are in the attachment" in text
    assert "Total credited €270.00" in text
    listed = attachments(content)["CN-2026-000002.txt"].decode()
    assert [listed.count(x) for x in ("Item ", " on €2.00", "Article 132")] == [90, 90, 90]


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="only Linux limits the process's memory")
def test_a_render_that_runs_out_of_memory_is_made_again_with_less(shelf, monkeypatch):
    typesetter.close_idle()
    monkeypatch.setattr(typesetter, "MAX_MEMORY_BYTES", 110 * 1024 * 1024)
    lines = [line("1.00", description=f"Item {n}.") for n in range(1000)]
    with capture_logs() as logs:
        text = text_of(write_pdf(document_of(sold(*lines), credit()), shelf))
    typesetter.close_idle()
    assert "ran out of memory" in logs[0]["event"]
    assert "Item 999." in text


def test_a_typesetter_that_was_killed_is_replaced(shelf):
    document = document_of(sold(), credit())
    before = write_pdf(document, shelf)
    child = typesetter._idle[-1].child
    child.send_signal(signal.SIGKILL)
    child.wait()
    assert write_pdf(document, shelf) == before
