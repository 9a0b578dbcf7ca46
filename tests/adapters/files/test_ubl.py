import csv
import io
import json
import os
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any

import pytest

from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.adapters.files.ubl import document
from creditnotes.adapters.postgres.queue.inbox import ValidatedMessage
from creditnotes.domain.messages.envelope import read_envelope
from creditnotes.domain.messages.facts import InvoiceFinalized
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.workers.cli.runner.run import command_line_sender
from creditnotes.workers.issuing.preview import preview

SAMPLE = (Path(__file__).parent / "samples/invoice.xml").read_text(encoding="utf-8")
AS_FIRST_RELEASED = (Path(__file__).parent / "samples/invoice-as-first-released.json").read_bytes()
PUBLIC = Path(os.environ.get("SHARED_DIR", Path(__file__).parents[4] / "shared")) / "invoices"
# An allowance that is more than the lines with its tax stays a line of its own.
BEYOND_ITS_LINES = {">4.00<": ">32.04<", "6.51": "-0.50", "37.55": "2.50", "28.00": "-7.05"}
NUMBER = "<cbc:ID>A-17</cbc:ID>"


def edited(changes: dict[str, str]) -> str:
    text = SAMPLE
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def read(folder: Path, content: str | bytes, name: str = "inv_1.xml") -> Incoming:
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    (only,) = read_inputs([path], SheetOptions())
    return only


def data_of(incoming: Incoming) -> Any:
    assert incoming.fault is None
    assert read_envelope(incoming.raw).refusal is None
    return json.loads(incoming.raw)["data"]


def vat(amount: str) -> list[dict[str, str]]:
    return [{"rate": "25", "amount": amount, "type": "VAT", "category": "S"}]


def test_the_whole_mapping(tmp_path: Path) -> None:
    incoming = read(tmp_path, SAMPLE)
    assert read_envelope(incoming.raw).id == "inv_1"
    assert data_of(incoming) == {
        "id": "inv_1",
        "number": "A-17",
        "customer_id": "cus_1",
        "currency": "EUR",
        "issued_at": "2026-05-07T00:00:00Z",
        "customer": {"name": "Müller & Co", "identifier": "cus_1", "identifier_scheme": "0088"},
        "seller": {
            "name": "Fjord ApS",
            "trading_name": "Fjord",
            "address": {"line1": "Kaj 1", "city": "Århus", "postal_code": "8000", "country": "DK"},
            "tax_id": "DK11111111",
            "tax_registration": "12/345",
            "tax_registration_scheme": "FC",
            "legal_id": "11111111",
            "endpoint": "billing@seller.example",
            "endpoint_scheme": "EM",
        },
        "tax_representative": {"name": "Agent", "tax_id": "SE222222222201"},
        "delivery": {"delivered_on": "2026-04-30", "address": {"country": "DE"}},
        "period": {"start": "2026-04-01T00:00:00Z", "end": "2026-05-01T00:00:00Z"},
        "order_reference": "PO-9",
        "buyer_reference": "Desk 4",
        "lines": [
            # The allowance of 4.00 is shared by the two lines that have its tax.
            {
                "id": "1",
                "amount": "20.02",
                "discount": "2.67",
                "description": "Power",
                "quantity": "200",
                "unit": "KWH",
                "unit_price": "0.1001",
                "period": {"start": "2026-04-02T00:00:00Z", "end": "2026-04-03T00:00:00Z"},
                "product_id": "sku_1",
                "taxes": vat("4.34"),
            },
            # No unit price, as 2 x 6.00 is not the net.
            {
                "id": "2",
                "amount": "10.02",
                "discount": "1.33",
                "description": "Meter",
                "quantity": "2",
                "unit": "C62",
                "taxes": vat("2.17"),
            },
            {
                "id": "3",
                "amount": "5.00",
                "description": "Course",
                "quantity": "0.5",
                "unit": "HUR",
                "unit_price": "10",
                "taxes": [
                    {
                        "rate": "0",
                        "amount": "0.00",
                        "type": "VAT",
                        "category": "E",
                        "exemption_reason": "Education",
                        "exemption_reason_code": "VATEX-EU-132",
                    }
                ],
            },
        ],
        "rounding": "0.45",
        "total": "38.00",
        "payments": [{"id": "inv_1-prepaid", "amount": "10.00", "provider": "manual"}],
    }


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(SAMPLE.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(SAMPLE.encode("utf-16"), id="UTF-16 declared as UTF-8"),
        pytest.param(edited({"UTF-8": "utf-16"}), id="UTF-8 declared as UTF-16"),
        pytest.param(edited({"UTF-8": "ISO-8859-1"}).encode("latin-1"), id="Latin-1"),
        pytest.param("\n  " + SAMPLE.replace("\n", "\r\n"), id="a blank first line and CRLF"),
        pytest.param(edited({"cbc:": "b:", "xmlns:cbc": "xmlns:b"}), id="another prefix"),
        pytest.param(edited({">20.02<": ">\n 20<!-- net -->.020 <"}), id="padding and a comment"),
        pytest.param(edited({">false<": ">0<"}), id="a digit as the indicator"),
        pytest.param(edited({"2026-05-07": "2026-05-07+02:00"}), id="a date with a zone"),
        pytest.param(edited({NUMBER: f"{NUMBER}<cbc:TaxCurrencyCode/>"}), id="an empty element"),
        pytest.param(
            edited({NUMBER: f"{NUMBER}<cbc:TaxCurrencyCode>EUR</cbc:TaxCurrencyCode>"}),
            id="the currency repeated",
        ),
    ],
)
def test_spellings_give_the_same_message(tmp_path: Path, content: str | bytes) -> None:
    assert read(tmp_path, content).raw == read(tmp_path, SAMPLE).raw


def test_a_large_attachment_is_passed_over(tmp_path: Path) -> None:
    tag = "cbc:EmbeddedDocumentBinaryObject"
    content = edited({NUMBER: f"{NUMBER}<{tag}>{'A' * 11_000_000}</{tag}>"})
    assert read(tmp_path, content).raw == read(tmp_path, SAMPLE).raw


def test_a_buyer_without_an_identifier_goes_by_name(tmp_path: Path) -> None:
    assert data_of(read(tmp_path, edited({"cus_1": ""})))["customer_id"] == "Müller & Co"


def test_standard_input_takes_the_number_as_id(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAMPLE.encode())))
    assert [data_of(each)["id"] for each in read_inputs([Path("-")], SheetOptions())] == ["A-17"]


def test_a_long_file_name_still_gives_a_valid_payment_id(tmp_path: Path) -> None:
    (payment,) = data_of(read(tmp_path, SAMPLE, "n" * 250 + ".xml"))["payments"]
    assert payment["id"].endswith("-prepaid")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["allowance-1", "allowance-1-2"], ["allowance-1", "allowance-1-2", "3", "allowance-1-3"]),
        (["rounding", "2"], ["rounding-2", "2", "3", "allowance-1"]),
        (["1", "1"], ["1", "1-2", "3", "allowance-1"]),
    ],
)
def test_line_ids_never_collide(tmp_path: Path, given: list[str], expected: list[str]) -> None:
    content = edited({"ID>1<": f"ID>{given[0]}<", "ID>2<": f"ID>{given[1]}<", **BEYOND_ITS_LINES})
    assert [line["id"] for line in data_of(read(tmp_path, content))["lines"]] == expected


def test_a_price_that_is_no_finite_decimal_is_left_out(tmp_path: Path) -> None:
    content = edited({">200<": ">6<", ">100<": ">3<"})
    assert "unit_price" not in data_of(read(tmp_path, content))["lines"][0]


@pytest.mark.parametrize(
    ("allowance", "tax", "shares"),
    [
        pytest.param("4.00", "6.53", ["4.35", "2.18"], id="stated tax above the rate"),
        pytest.param("30.04", "0.00", ["0.00", "0.00"], id="a zero group"),
        pytest.param("32.04", "-0.50", ["5.01", "2.50", "-8.01"], id="a negative group"),
    ],
)
def test_the_stated_tax_stands(tmp_path: Path, allowance: str, tax: str, shares: list[str]) -> None:
    content = edited({">4.00<": f">{allowance}<", "6.51": tax, ">0.45<": ">0<"})
    lines = data_of(read(tmp_path, content))["lines"]
    assert [line["taxes"][0]["amount"] for line in lines if line["id"] != "3"] == shares


@pytest.mark.parametrize(("tax", "total", "added"), [("0", "6.51", 0), ("0.70", "7.21", 1)])
def test_a_group_with_no_line(tmp_path: Path, tax: str, total: str, added: int) -> None:
    group = (
        f"<cac:TaxSubtotal><cbc:TaxAmount>{tax}</cbc:TaxAmount><cac:TaxCategory><cbc:ID>S</cbc:ID>"
        "<cbc:Percent>7</cbc:Percent></cac:TaxCategory></cac:TaxSubtotal>"
    )
    stated = "</cbc:TaxAmount>\n    <cac:TaxSubtotal>"
    content = edited({f"6.51{stated}": f"{total}</cbc:TaxAmount>{group}<cac:TaxSubtotal>"})
    content = content.replace(">0.45<", ">0<").replace("28.00", "27.55")
    extra = data_of(read(tmp_path, content))["lines"][3:]
    assert [(line["amount"], line["taxes"][0]["amount"]) for line in extra] == [
        ("0.00", tax)
    ] * added


def test_a_negative_total_is_left_for_the_domain_to_refuse(tmp_path: Path) -> None:
    changes = {">4.00<": ">130.04<", "6.51": "-25.00", "37.55": "-120.00", ">10.00<": ">-10.00<"}
    data = data_of(read(tmp_path, edited(changes)))
    assert (data["total"], data.get("payments")) == ("-119.55", None)


def test_a_wrong_total_is_left_for_the_domain_to_refuse(tmp_path: Path) -> None:
    assert data_of(read(tmp_path, edited({"37.55": "37.56", ">0.45<": ">0<"})))["total"] == "37.56"


def test_rounding_may_be_counted_inside_the_total(tmp_path: Path) -> None:
    assert read(tmp_path, edited({"37.55": "38.00"})).raw == read(tmp_path, SAMPLE).raw


def test_a_negative_prepaid_amount_is_no_payment(tmp_path: Path) -> None:
    data = data_of(read(tmp_path, edited({">10.00<": ">-10.00<", "28.00": "48.00"})))
    assert (data["total"], data.get("payments")) == ("38.00", None)


def test_an_allowance_goes_to_the_one_line_that_is_its_base(tmp_path: Path) -> None:
    based = {"4.00</cbc:Amount>": "4.00</cbc:Amount><cbc:BaseAmount>10.02</cbc:BaseAmount>"}
    lines = data_of(read(tmp_path, edited(based)))["lines"]
    assert [line.get("discount") for line in lines] == [None, "4.00", None]


def test_the_first_releases_reading_is_kept_exactly(tmp_path: Path) -> None:
    assert json.loads(read(tmp_path, SAMPLE, "invoice.xml").earlier) == json.loads(
        AS_FIRST_RELEASED
    )


def in_tax_currency(currency: str, tax: str, rate: str = "") -> str:
    elements = (
        f"<cbc:TaxCurrencyCode>{currency}</cbc:TaxCurrencyCode>"
        f"<cac:TaxExchangeRate><cbc:CalculationRate>{rate}</cbc:CalculationRate>"
        f'</cac:TaxExchangeRate><cac:TaxTotal><cbc:TaxAmount currencyID="{currency}">{tax}'
        "</cbc:TaxAmount></cac:TaxTotal>"
    )
    return edited({NUMBER: NUMBER + elements})


@pytest.mark.parametrize(
    ("currency", "tax", "stated", "rate"),
    [
        pytest.param("DKK", "48.57", "7.46038", "7.46038", id="the stated rate fits"),
        pytest.param("DKK", "48.57", "7.5", "7.461", id="the stated rate does not"),
        pytest.param("DKK", "48.83", "", "7.5", id="a half rounds up"),
        pytest.param("JPY", "1055", "", "162", id="other minor units"),
    ],
)
def test_exchange_rate(tmp_path: Path, currency: str, tax: str, stated: str, rate: str) -> None:
    data = data_of(read(tmp_path, in_tax_currency(currency, tax, stated)))
    assert (data["tax_currency"], data["exchange_rate"], data["total"]) == (currency, rate, "38.00")


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        ({"20.02": "20,02"}, 76, "InvoiceLine/LineExtensionAmount: '20,02' is not a decimal"),
        ({"20.02": "20.021"}, 76, "more decimals than EUR's 2"),
        ({'EUR">20.02': 'USD">20.02'}, 76, "is in USD, but must be in EUR"),
        ({">EUR<": ">EURO<"}, 8, "DocumentCurrencyCode: 'EURO' is not an ISO 4217"),
        ({"2026-05-07": "07/05/2026"}, 6, "IssueDate: '07/05/2026' is not a date"),
        ({"2026-04-01": "2026-05-01"}, 10, "is before the StartDate"),
        ({">false<": ">no<"}, 43, "ChargeIndicator: 'no' is not true or false"),
        ({">380<": ">381<"}, 7, "marks a credit note"),
        ({"<cbc:ID>2</cbc:ID>": ""}, 85, "InvoiceLine: cbc:ID is required"),
        ({NUMBER: NUMBER * 2}, 5, "ID: is given twice"),
        ({">25.0<": ">12<"}, 91, "no TaxSubtotal for category S at 12%"),
        ({">0.00<": ">1.00<"}, 49, "TaxSubtotals sum to 7.51 EUR"),
        ({">380<": ">325<"}, 7, "marks a pro forma"),
        ({"37.55": "37.56"}, 68, "is 37.56, but the lines and tax come to 37.55 EUR"),
        ({"28.00": "38.00"}, 71, "less the prepaid amount, is 28.00 EUR"),
        ({"cus_1": "", "Müller &amp; Co": ""}, 28, "the buyer needs"),
        ({"&amp;": "&"}, 31, "not well-formed XML"),
        ({"&amp;": "&nbsp;"}, 31, "Entity 'nbsp' not defined"),
        ({"</Invoice>\n": ""}, 105, "not well-formed XML"),
        ({"?>\n": '?>\n<!-- x -->\n<!DOCTYPE Invoice [<!ENTITY a "b">]>'}, 3, "DOCTYPE"),
        ({"UTF-8": "punycode"}, 1, "encoding 'punycode' is not supported"),
        ({NUMBER: "<a>" * 100}, 5, "nested deeper than 64"),
        ({NUMBER: "<cac:InvoiceLine/>" * 10_001}, 5, "more than 10,000 lines"),
    ],
)
def test_faults(tmp_path: Path, changes: dict[str, str], line: int, cause: str) -> None:
    incoming = read(tmp_path, edited(changes))
    assert cause in str(incoming.fault)
    assert (incoming.origin, incoming.id) == (f"inv_1.xml, line {line}", "inv_1")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param("<CreditNote/>", "credit_note.import", id="credit note"),
        pytest.param('<r:CrossIndustryInvoice xmlns:r="urn:x"/>', "CII", id="CII"),
        pytest.param("<Invoice/>", "namespace", id="another kind of invoice"),
        pytest.param("<html><br></html>", "a <html> document; give JSON Lines", id="HTML"),
        pytest.param(SAMPLE.encode("latin-1"), "not valid UTF-8", id="undeclared Latin-1"),
        pytest.param("<!DOCTYPE a><a/>".encode("utf-16"), "DOCTYPE", id="DOCTYPE in UTF-16"),
        pytest.param(in_tax_currency("DKK", "-1"), "no exchange rate", id="tax of the other sign"),
    ],
)
def test_documents_that_are_refused(tmp_path: Path, content: str | bytes, cause: str) -> None:
    assert cause in str(read(tmp_path, content).fault)


@pytest.mark.parametrize("limit", ["MAX_XML_BYTES", "MAX_XML_ELEMENTS"])
def test_size_limits(tmp_path: Path, monkeypatch: pytest.MonkeyPatch, limit: str) -> None:
    monkeypatch.setattr(document, limit, 99)
    assert " 99 " in str(read(tmp_path, SAMPLE).fault)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="set SHARED_DIR to the folder that holds invoices/")
def test_public_invoices_add_up_to_their_stated_totals() -> None:
    rows = list(csv.DictReader((PUBLIC / "expected.csv").read_text(encoding="utf-8").splitlines()))
    assert rows
    for row in rows:
        (incoming,) = read_inputs([PUBLIC / row["file"]], SheetOptions())
        invoice = read_envelope(incoming.raw).data
        assert isinstance(invoice, InvoiceFinalized), (row["file"], incoming.fault)
        stated = {name: Decimal(value or 0) for name, value in row.items() if "amount" in name}
        taxes = [tax.amount or 0 for line in invoice.lines for tax in line.taxes]
        assert (invoice.number, invoice.currency) == (row["invoice_number"], row["currency"])
        assert (
            sum(x.amount - (x.discount or 0) for x in invoice.lines)
            == stated["tax_exclusive_amount"]
        )
        assert sum(taxes) == stated["tax_amount"]
        assert invoice.total == stated["tax_inclusive_amount"] + stated["payable_rounding_amount"]
        assert sum(each.amount for each in invoice.payments) == max(stated["prepaid_amount"], 0)


def withheld(amount: str, *, payable: str = "28.00", prepaid: str = "10.00") -> str:
    stated = f'<cbc:TaxAmount currencyID="EUR">{amount}</cbc:TaxAmount>'
    totals = "<cac:LegalMonetaryTotal>"
    return edited(
        {
            totals: f"<cac:WithholdingTaxTotal>{stated}</cac:WithholdingTaxTotal>{totals}",
            ">10.00</cbc:PrepaidAmount": f">{prepaid}</cbc:PrepaidAmount",
            ">28.00</cbc:PayableAmount": f">{payable}</cbc:PayableAmount",
        }
    )


@pytest.mark.parametrize(
    ("content", "paid"),
    [
        pytest.param(withheld("4.00"), ["10.00"], id="beside the payable amount"),
        pytest.param(withheld("4.00", payable="24.00"), ["10.00"], id="off the payable amount"),
        pytest.param(withheld("-4.00", payable="24.00"), ["10.00"], id="with a minus"),
        pytest.param(withheld("4.00", prepaid="4.00", payable="34.00"), [], id="as prepaid"),
        pytest.param(withheld("4.00", prepaid="4.00", payable="30.00"), ["4.00"], id="and prepaid"),
        pytest.param(withheld("4.00", prepaid="38.00", payable="0"), ["34.00"], id="all settled"),
    ],
)
def test_withholding_is_counted_once(tmp_path: Path, content: str, paid: list[str]) -> None:
    data = data_of(read(tmp_path, content))
    assert (data["total"], data["withholding"]) == ("38.00", "4.00")
    assert [payment["amount"] for payment in data.get("payments", [])] == paid


def test_a_payable_amount_that_withholding_does_not_explain_is_refused(tmp_path: Path) -> None:
    assert "4.00 EUR is withheld" in read(tmp_path, withheld("4.00", payable="25.00")).fault


def stacked(taxable: str) -> str:
    """A line of 500.00 with a levy of 2%, and VAT."""
    levy, on_top = (f"<cbc:ID>S</cbc:ID><cbc:Percent>{rate}</cbc:Percent>" for rate in (2, 20))
    subtotals = "".join(
        f"<cac:TaxSubtotal><cbc:TaxableAmount>{base}</cbc:TaxableAmount>"
        f"<cbc:TaxAmount>{tax}</cbc:TaxAmount><cac:TaxCategory>{category}</cac:TaxCategory>"
        "</cac:TaxSubtotal>"
        for base, tax, category in (("500.00", "10.00", levy), (taxable, "102.00", on_top))
    )
    taxes = f"<cac:TaxTotal><cbc:TaxAmount>112.00</cbc:TaxAmount>{subtotals}</cac:TaxTotal>"
    return (
        f"{SAMPLE[: SAMPLE.index('<cac:AllowanceCharge>')]}{taxes}<cac:LegalMonetaryTotal>"
        "<cbc:TaxInclusiveAmount>612.00</cbc:TaxInclusiveAmount></cac:LegalMonetaryTotal>"
        "<cac:InvoiceLine><cbc:ID>1</cbc:ID>"
        f"<cbc:LineExtensionAmount>500.00</cbc:LineExtensionAmount>{taxes}"
        "</cac:InvoiceLine></Invoice>"
    )


@pytest.mark.parametrize(
    ("taxable", "base"), [("510.00", "510.00"), ("500.00", None), ("509.99", None), ("x", None)]
)
def test_a_base_is_read_only_where_the_other_taxes_explain_it(tmp_path, taxable, base) -> None:
    (line,) = data_of(read(tmp_path, stacked(taxable)))["lines"]
    assert [tax.get("base") for tax in line["taxes"]] == [None, base]


@pytest.mark.parametrize(
    ("content", "without"),
    [
        pytest.param(SAMPLE, SAMPLE, id="an allowance"),
        pytest.param(edited({">380<": ">325<"}), SAMPLE, id="a pro forma"),
        pytest.param(withheld("4.00"), SAMPLE, id="withholding"),
        pytest.param(withheld("four"), SAMPLE, id="withholding that cannot be read"),
        pytest.param(stacked("510.00"), stacked("500.00"), id="a base"),
    ],
)
async def test_a_file_that_the_first_release_read_is_a_repeat(
    driver, processes, tmp_path, content, without
) -> None:
    # The first release made the same message of both files.
    await driver.send(read(tmp_path, without).earlier)
    again = read(tmp_path, content)
    for flags in ([], ["--dry-run"]):
        run = processes.run("run", tmp_path / "inv_1.xml", "--json", *flags)
        assert [x["status"] for x in json.loads(run.stdout)["results"]] == ["done"], run.stderr
    assert await driver.pool.fetchval("SELECT count(*) FROM inbox") == 1
    if not again.fault:
        sender = command_line_sender()
        previewed = await preview(
            driver.services.pool, driver.services.policy, ValidatedMessage.of(again, sender), sender
        )
        assert previewed["status"] == "done"


async def test_a_file_whose_withholding_changed_is_a_conflict(driver, tmp_path) -> None:
    await driver.send(read(tmp_path, withheld("4.00")).raw)
    sender = command_line_sender()
    changed = ValidatedMessage.of(read(tmp_path, withheld("5.00")), sender)
    stored = await driver.services.intake.accept([changed], sender)
    assert stored.repeats == 0
    assert await driver.pool.fetchval("SELECT count(*) FROM inbox") == 2
