"""Our own checks, held against the official EN 16931 rules."""

import os
import re
import subprocess
import sys
from collections import Counter
from decimal import Decimal

import pytest
from lxml import etree

from creditnotes.adapters.documents import codes
from creditnotes.adapters.documents.einvoice import ubl
from creditnotes.adapters.documents.einvoice.building import build
from creditnotes.adapters.documents.einvoice.eligibility import NoEInvoice
from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.domain.values.money import to_major
from creditnotes.workers.issuing.render_documents import load_document, render_xml
from tests.adapters.documents.desk import credit, found
from tests.adapters.documents.random_notes import documents
from tests.harness import SHARED

STORIES = int(os.environ.get("DOCUMENT_STORIES", "120"))
# A line with such a tax has no category to be written under, so there is no file to check.
NO_CATEGORY = re.compile(r"bears \d+ taxes|not of type vat|is none of|rate above 0|base is not")


def test_random_notes_are_valid_or_could_not_be(official):
    seen = Counter()
    for seed in range(STORIES):
        for document in documents(seed):
            note = document.note
            try:
                xml = ubl.write_ubl(document)
            except NoEInvoice as refusal:
                reasons = str(refusal)
                if NO_CATEGORY.search(reasons):
                    seen["no category"] += 1
                    continue
                forced = ubl.as_ubl(build(document)[0])
                assert official.broken_by(forced), (seed, note.id, reasons)
                seen["refused"] += 1
                continue
            assert not official.broken_by(xml), (seed, note.id)
            (payable,) = found(xml, "LegalMonetaryTotal/PayableAmount")
            settled = to_major(note.total - note.withholding, note.currency)
            assert Decimal(payable) == Decimal(settled)
            seen["withholding"] += b"PrepaidAmount" in xml
            seen["levy"] += b"AllowanceCharge" in xml
            seen.update(["valid", note.kind, note.currency, note.reason])
    print(dict(seen))
    assert seen["valid"] > seen["refused"] > STORIES / 4
    assert all(seen[x] for x in ("debit", "JPY", "KWD", "overpayment", "goodwill"))
    assert all(seen[x] for x in ("levy", "withholding"))


@pytest.mark.parametrize(
    ("rule", "ours"),
    [
        ("BR-CL-04", codes.CURRENCIES),
        ("BR-CL-10", codes.IDENTIFIER_SCHEMES),
        ("BR-CL-14", codes.COUNTRIES),
        ("BR-CL-16", codes.PAYMENT_MEANS),
        ("BR-CL-22", codes.EXEMPTION_CODES),
        ("BR-CL-23", set(codes.UNITS)),
        ("BR-CL-25", codes.ENDPOINT_SCHEMES),
        ("BR-CO-09", codes.VAT_PREFIXES),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_rules_know_every_code_that_we_write(official, rule, ours):
    (test,) = etree.parse(official.stylesheet).xpath(
        "//*[local-name() = 'failed-assert'][@id = $id or *[@name = 'id'] = $id]/@test", id=rule
    )
    assert ours <= set(max(re.findall(r"'([^']*)'", test), key=len).split())


@pytest.mark.skipif(not (SHARED / "invoices").is_dir(), reason="needs the example invoices")
async def test_full_third_and_remainder_of_every_example_invoice(driver, tmp_path):
    files = sorted((SHARED / "invoices").glob("*.xml"))
    expected = []
    for name, parts in (("whole", ["full"]), ("split", ["third", "rest"])):
        for file in files:
            copy = tmp_path / f"{name}-{file.name}"
            copy.write_bytes(file.read_bytes())
            (result,) = await driver.send(*(x.raw for x in read_inputs([copy], SheetOptions())))
            if result["code"] == "negative_total":
                continue
            third = round(Decimal(result["invoice"]["total"]) / -3, 2)
            notes = {f"{part}-{file.stem}": third if part == "third" else None for part in parts}
            await driver.store(
                *(credit(x, invoice_id=copy.stem, total=total) for x, total in notes.items())
            )
            expected += notes
    await driver.issue()
    assert len(expected) == 3 * (len(files) - 1)
    for note_id in expected:
        document = await load_document(driver.services.pool, driver.services.policy, note_id)
        (tmp_path / f"{note_id}.ubl").write_bytes(await render_xml(document, "ubl"))
    checked = subprocess.run(  # noqa: ASYNC221
        [sys.executable, SHARED / "tools" / "check-ubl", "-v", *tmp_path.glob("*.ubl")],
        capture_output=True,
        text=True,
    )
    assert checked.returncode == 0, checked.stdout + checked.stderr
    assert checked.stdout.count(": ok\n") == len(expected)
