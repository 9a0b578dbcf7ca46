"""`correct`."""

from enum import StrEnum
from typing import Annotated

import typer

from creditnotes.domain.values import jsontext
from creditnotes.domain.values.refusals import Refused

from ..common import AsJson, Config, installation_from
from ..runner.one_command import carry_out, print_result

app = typer.Typer()
Surplus = StrEnum("Surplus", ("credit_balance", "refund"))


@app.command()
def correct(
    invoice_id: Annotated[str, typer.Argument(help="The invoice's id.", metavar="INVOICE")],
    customer: Annotated[
        str | None, typer.Option(metavar="JSON", help='Such as {"tax_id": "DE811907980"}.')
    ] = None,
    taxes: Annotated[
        list[str] | None,
        typer.Option("--tax", metavar="RATE[:CATEGORY]", help="On every line. May be repeated."),
    ] = None,
    usage: Annotated[
        list[str] | None,
        typer.Option(metavar="LINE=UNITS[@PRICE]", help="More or fewer units. May be repeated."),
    ] = None,
    outcome: Annotated[Surplus | None, typer.Option(help="Where a surplus goes.")] = None,
    number: Annotated[str | None, typer.Option(help="Your number for the replacement.")] = None,
    memo: Annotated[str | None, typer.Option(help="Shown on the credit note.")] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Credit an invoice in full, and issue it again with the right details."""
    try:
        party = customer and jsontext.read_untrusted(customer.encode(errors="surrogateescape"))
    except Refused as refusal:
        raise typer.BadParameter(refusal.detail, param_hint="--customer") from None
    data = {
        "invoice_id": invoice_id,
        "customer": party,
        "taxes": [*map(_tax, taxes)] if taxes else None,
        "usage": [*map(_usage, usage)] if usage else None,
        "outcome": outcome,
        "new_invoice_number": number,
        "memo": memo,
    }
    with installation_from(config) as installation:
        result = carry_out(installation, "invoice.correction_requested", data, "invoice_id")
    lines = []
    if result["status"] == "done" and (new := result["invoice"]):
        total = f"{new['total']} {new['currency']}"
        lines.append(f"The replacement is {new['number']} ({new['id']}), for {total}.")
    print_result(result, *lines, as_json=as_json)


def _tax(text: str) -> dict[str, str]:
    rate, _, category = text.partition(":")
    return {"rate": rate.removesuffix("%")} | ({"category": category} if category else {})


def _usage(text: str) -> dict[str, str]:
    line_id, _, units = text.rpartition("=")
    if not line_id:
        raise typer.BadParameter("give it as calls=250 or calls=-200@0.05", param_hint="--usage")
    quantity, _, price = units.partition("@")
    return {"line_id": line_id, "quantity": quantity} | ({"unit_price": price} if price else {})
