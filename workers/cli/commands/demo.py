"""`demo`: a short story through the real queue and database."""

import os
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values import jsontext
from creditnotes.workers.actors import running_worker
from creditnotes.workers.runtime.logs import configure_logs
from creditnotes.workers.runtime.servers import open_installation
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun, Settings

from .. import tables
from ..common import AsJson, in_sandbox, interrupt_on_sigterm, print_json, say, with_services
from ..demo_data import add_history, add_loose_ends, made_up_id
from ..runner.run import Run
from .run import run_messages

app = typer.Typer()
_APRIL = {"start": "2026-04-01T00:00:00Z", "end": "2026-05-01T00:00:00Z"}


_NAMES = {
    "ada": "Ada Okafor",
    "bo": "Bo Lindqvist",
    "cy": "Cy Moreau",
    "di": "Di Nakamura",
    "ed": "Ed O\N{RIGHT SINGLE QUOTATION MARK}Brien",
}


def _id(number: int) -> str:
    return made_up_id("in", number)


def _line(description: str, amount: str, **more: object) -> dict[str, Any]:
    line = {"id": made_up_id("li", description), "description": description, "amount": amount}
    return line | {"taxes": [{"rate": "20", "name": "VAT"}]} | more


def _invoice(
    number: int, customer: str, *lines: dict[str, Any], card: str = "", paid: str = ""
) -> dict[str, Any]:
    payment = {"id": made_up_id("pay", number), "provider": "sandbox", "reference": card}
    return {
        "id": _id(number),
        "number": f"INV-{number}",
        "customer_id": f"cus_{customer}",
        "customer": {"name": _NAMES[customer]},
        "currency": "EUR",
        "lines": lines,
        "payments": [payment | {"amount": paid}] if card else [],
    }


_LAMP, _CALLS = _line("Lamp", "40.00"), _line("API calls", "50.00", quantity="1000")
# What happens, the message's id, its type and its data.
STORY: list[tuple[str, str, str, dict[str, Any]]] = [
    (
        "Ada pays 120.00 by card",
        "invoice-1",
        "invoice.finalized",
        _invoice(2041, "ada", _line("Desk", "100.00"), card="ok-1", paid="120.00"),
    ),
    (
        "Refund: 30.00 goes back",
        "refund-1",
        "refund.requested",
        {"invoice_id": _id(2041), "amount": "30.00"},
    ),
    (
        "The same message again: the same note, and no second refund",
        "refund-1",
        "refund.requested",
        {"invoice_id": _id(2041), "amount": "30.00"},
    ),
    (
        "One cent more than is left",
        "refund-2",
        "refund.requested",
        {"invoice_id": _id(2041), "amount": "90.01"},
    ),
    (
        "Bo is billed for two items",
        "invoice-2",
        "invoice.finalized",
        _invoice(2042, "bo", _line("Chair", "60.00"), _LAMP),
    ),
    (
        "Void: the lamp never shipped",
        "void-1",
        "invoice.void_requested",
        {"invoice_id": _id(2042), "line_ids": [_LAMP["id"]]},
    ),
    (
        "Cy pays for April's plan",
        "invoice-3",
        "invoice.finalized",
        _invoice(
            2043,
            "cy",
            _line("Pro plan", "90.00", period=_APRIL, subscription_id="sub-cy"),
            card="ok-2",
            paid="108.00",
        ),
    ),
    (
        "Downgrade: 20 of 30 days at the lower price",
        "change-1",
        "subscription.changed",
        {
            "subscription_id": "sub-cy",
            "change": "downgrade",
            "effective_at": "2026-04-11T00:00:00Z",
            "new_amount": "60.00",
        },
    ),
    (
        "Cy's next invoice uses that credit",
        "invoice-4",
        "invoice.finalized",
        _invoice(2044, "cy", _line("Basic plan", "60.00")),
    ),
    (
        "Di is billed for 1,000 calls",
        "invoice-5",
        "invoice.finalized",
        _invoice(2045, "di", _CALLS),
    ),
    (
        "Late usage: 400 more, so the invoice is rebilled",
        "usage-1",
        "usage.late",
        {
            "invoice_id": _id(2045),
            "late_events": "rebill",
            "new_invoice_id": _id(2046),
            "new_invoice_number": "INV-2046",
            "usage": [{"line_id": _CALLS["id"], "quantity": "400"}],
        },
    ),
    (
        "Operator: 10.00 and its tax for Ada's outage",
        "operator-1",
        "credit_note.create",
        {
            "invoice_id": _id(2041),
            "reason": "service_outage",
            "lines": [{"description": "Outage credit", "amount": "-10.00"}],
            "outcome": "credit_balance",
        },
    ),
    (
        "Ed pays with a card that is later closed",
        "invoice-6",
        "invoice.finalized",
        _invoice(2047, "ed", _line("Course", "50.00"), card="decline-1", paid="60.00"),
    ),
    (
        "The refund is declined; the note stands and Ed is still owed",
        "refund-3",
        "refund.requested",
        {"invoice_id": _id(2047), "credit_note_id": "cn_ed"},
    ),
    (
        "Operator: give it as credit instead",
        "operator-2",
        "refund.resolve",
        {"credit_note_id": "cn_ed", "action": "credit_balance"},
    ),
]


def story_messages() -> Iterator[Incoming]:
    for _, message_id, kind, data in STORY:
        event = {"id": message_id, "source": "demo", "type": kind, "data": data}
        yield Incoming(jsontext.dumps(event).encode())


@app.command()
def demo(
    as_json: AsJson = False,
    serve: Annotated[
        bool, typer.Option("--serve", help="Open the web console on the demo's data, until Ctrl-C.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="With --serve. Default: any free port.")
    ] = 0,
    _: Annotated[
        bool, typer.Option("--sandbox", help="Send nothing out. The demo never does, even without.")
    ] = False,
) -> None:
    """Take a few invoices through every trigger, on throwaway servers."""
    if serve and as_json:
        raise CannotRun("--serve and --json cannot be used together")
    if port and not serve:
        raise CannotRun("--port needs --serve")
    interrupt_on_sigterm()
    if serve:
        return _serve(port)
    configure_logs("warning")
    # The defaults alone: the story must not depend on, or touch, a real set-up.
    with open_installation(
        in_sandbox(Settings.model_construct()), temporary=True, notify=say
    ) as installation:
        report = run_messages(
            installation, story_messages(), Run.report, step=True, shown=not as_json
        )
    if as_json:
        print_json(report)
        return
    names = {note["id"]: note["number"] for note in report["credit_notes"]}
    tables.print_table(
        "What happened",
        ("Step", "Message", "Status", "Note or cause"),
        (
            (step[0], result["type"], result["status"], tables.outcome_of(result, names))
            for step, result in zip(STORY, report["results"], strict=True)
        ),
    )
    tables.print_books(report)
    paid = ((x["payment_reference"], f"{x['amount']} {x['currency']}") for x in report["sandbox"])
    tables.print_table("Cash that the sandbox provider paid", ("Payment", ">Amount"), paid)
    tables.print_line("`creditnotes demo --json` prints all of it, with the events.")


def _serve(port: int) -> None:
    from creditnotes.workers.web.server import serve_installation

    async def fill(services: Services) -> None:
        await add_history(services)
        run = Run(services)
        await run.send(story_messages(), step=True)
        await add_loose_ends(services)

    # The staged dead letter would be logged as an error.
    configure_logs("critical")
    with open_installation(
        in_sandbox(Settings.model_construct()), temporary=True, notify=say
    ) as installation:
        say("Making a month of notes and refunds...")
        with running_worker(installation):
            with_services(installation, fill)
        configure_logs("warning")
        serve_installation(installation, port=port, on_ready=_open_console)


def _open_console(url: str, token: str | None) -> None:
    address = f"{url}/console/sign-in?token={token}"
    print(f"Console: {address}\nDevelopment token: {token}\nCtrl-C ends the demo.", flush=True)
    has_desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
    if sys.stdout.isatty() and has_desktop:
        typer.launch(address)
