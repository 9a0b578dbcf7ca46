"""`refunds` and `reconcile`."""

from collections import Counter
from datetime import date
from enum import StrEnum
from typing import Annotated, Any

import typer
from typing_extensions import TypedDict

from creditnotes.adapters.postgres.database import Connection
from creditnotes.adapters.postgres.refunds import unsettled_refunds
from creditnotes.workers.cli import tables
from creditnotes.workers.cli.common import (
    NOT_ALL_DONE,
    AsJson,
    Config,
    installation_from,
    print_json,
    read_books,
    with_services,
)
from creditnotes.workers.cli.days import day_option
from creditnotes.workers.cli.runner.one_command import carry_out, print_result, see_through
from creditnotes.workers.cli.sepa_file import sepa
from creditnotes.workers.refunds.reconcile import Reconciliation
from creditnotes.workers.services import Services

app = typer.Typer()
refunds = typer.Typer(help="List and settle refunds that are not over.", no_args_is_help=True)
app.add_typer(refunds, name="refunds")
refunds.command()(sepa)

_NEXT_STEPS = {
    "flagged": "look at the provider, then: creditnotes refunds record REFUND --status ...",
    "failed": "creditnotes refunds resolve NOTE retry|credit_balance|out_of_band",
    "transfer": "creditnotes refunds sepa -o FILE, or pay it by hand; then: creditnotes refunds"
    " record REFUND --status succeeded --paid-at DATE --reference TEXT",
}
State = StrEnum("State", unsettled_refunds.STATES)  # type: ignore[misc]
Action = StrEnum("Action", ("retry", "credit_balance", "out_of_band", "applied_to_invoice"))
Settlement = StrEnum("Settlement", ("credit_note", "out_of_band", "owed_back", "written_off"))
Status = StrEnum("Status", ("succeeded", "failed", "pending"))
Holder = Annotated[str | None, typer.Option("--name", help="Who holds the bank account.")]
Iban = Annotated[str | None, typer.Option("--iban", help="Pay by transfer to this account.")]
Bic = Annotated[str | None, typer.Option("--bic", help="The bank's code, if you have it.")]


class Unsettled(TypedDict):
    refunds: list[unsettled_refunds.UnsettledRefund]
    count: int
    paused_accounts: list[unsettled_refunds.PausedAccount]


@refunds.command("list")
def list_unsettled(
    states: Annotated[
        list[State] | None, typer.Option("--state", help="Only these. May be repeated.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="The most to show.")] = 200,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Show failed and pending refunds, most urgent first, and accounts that are paused."""
    chosen = [state for state in unsettled_refunds.STATES if not states or state in states]

    async def read(connection: Connection) -> Unsettled:
        totals = await unsettled_refunds.totals(connection)
        return {
            "refunds": await unsettled_refunds.listed(connection, chosen, limit),
            "count": sum(row["count"] for row in totals if row["state"] in chosen),
            "paused_accounts": await unsettled_refunds.paused_accounts(connection),
        }

    (print_json if as_json else _print_unsettled)(read_books(config, read))


@refunds.command()
def resolve(
    note_id: Annotated[str, typer.Argument(help="The note's id or number.", metavar="NOTE")],
    action: Annotated[Action | None, typer.Argument(help="What to do with the money.")] = None,
    named_action: Annotated[Action | None, typer.Option("--action", hidden=True)] = None,
    refund_id: Annotated[str | None, typer.Option("--refund", help="Only this one.")] = None,
    holder: Holder = None,
    iban: Iban = None,
    bic: Bic = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Settle a note's failed refunds: send them again, keep them as credit, or mark them paid."""
    if (action is None) == (named_action is None):
        raise typer.BadParameter(f"give one of {', '.join(Action)}", param_hint="ACTION")
    data = {
        "credit_note_id": note_id,
        "action": action or named_action,
        "refund_id": refund_id,
        "bank_account": _bank_account(holder, iban, bic),
    }
    _command("refund.resolve", data, "credit_note_id", as_json, config)


@refunds.command()
def pay_out(
    note_id: Annotated[str, typer.Argument(help="The note's id or number.", metavar="NOTE")],
    amount: Annotated[str | None, typer.Option(help="Only this much of it.")] = None,
    holder: Holder = None,
    iban: Iban = None,
    bic: Bic = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Pay out a note's credit, to its invoice's payments or to a bank account."""
    account = _bank_account(holder, iban, bic)
    data = {"credit_note_id": note_id, "amount": amount, "bank_account": account}
    _command("credit_note.pay_out", data, "credit_note_id", as_json, config)


@refunds.command()
def resolve_unlinked(
    invoice_id: Annotated[str, typer.Argument(help="As shown by `status`.", metavar="INVOICE")],
    refund_id: Annotated[str, typer.Argument(help="The provider's id.", metavar="REFUND")],
    action: Annotated[Settlement, typer.Argument(help="What the money was.")],
    amount: Annotated[str | None, typer.Option(help="Only this much of it.")] = None,
    note_id: Annotated[
        str | None, typer.Option("--note", help="The id of the new note, or the one to match.")
    ] = None,
    comment: Annotated[str | None, typer.Option(help="Kept with the command.")] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Account for a refund that was made at the provider and is on no note."""
    data = {
        "invoice_id": invoice_id,
        "provider_refund_id": refund_id,
        "action": action,
        "amount": amount,
        "credit_note_id": note_id,
        "comment": comment,
    }
    _command("unlinked_refund.resolve", data, "invoice_id", as_json, config)


@refunds.command()
def record(
    refund_id: Annotated[str, typer.Argument(help="As shown by `list`.", metavar="REFUND")],
    status: Annotated[Status, typer.Option(help="`failed` also if it has no such refund.")],
    provider_refund_id: Annotated[str | None, typer.Option(help="Its id there.")] = None,
    amount: Annotated[str | None, typer.Option(help="Only if it paid another amount.")] = None,
    paid_at: Annotated[str | None, typer.Option(metavar="DATE", help="Of a transfer.")] = None,
    reference: Annotated[
        str | None, typer.Option(help="The bank's, for a transfer or its rejection.")
    ] = None,
    failure_reason: Annotated[str | None, typer.Option(help="Shown on the refund.")] = None,
    comment: Annotated[str | None, typer.Option(help="Kept with the command.")] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Record what became of a refund whose outcome is unknown, or of a transfer."""
    data = {
        "refund_id": refund_id,
        "status": status,
        "provider_refund_id": provider_refund_id,
        "amount": amount,
        "paid_at": paid_at,
        "reference": reference,
        "failure_reason": failure_reason,
        "comment": comment,
    }
    _command("refund.record", data, "refund_id", as_json, config)


@app.command()
def reconcile(
    first: Annotated[
        date | None, day_option("--from", "Compare all refunds and disputes from this day on.")
    ] = None,
    last: Annotated[date | None, day_option("--to", "The last day. Default: today.")] = None,
    as_json: AsJson = False,
    config: Config = None,
) -> None:
    """Ask providers about every pending or unknown refund, and record what they show."""
    if last and not first:
        raise typer.BadParameter("it needs --from", param_hint="--to")
    if first:
        from creditnotes.workers.cli.comparing import compare

        with installation_from(config) as installation:
            is_ok = compare(installation, first, last, as_json)
        raise typer.Exit(0 if is_ok else NOT_ALL_DONE)

    async def ask(services: Services) -> Reconciliation:
        asking = Reconciliation(services.intake, services.accounts, services.settings)
        await asking.check_accepted()
        await asking.look_up_unknown()
        return asking

    with installation_from(config) as installation:
        asked = with_services(installation, ask)
        see_through(installation, asked.positions)
    findings = [finding._asdict() for finding in asked.findings]
    counts = Counter(finding.status for finding in asked.findings)
    if as_json:
        print_json({"refunds": findings, "counts": dict(counts)})
    else:
        columns = "refund_id=Refund provider provider_refund_id=Its_id status=Shows error=Why"
        tables.print_records("At the provider", findings, columns)
        summary = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
        tables.print_line(f"{summary or 'No refund is pending at a provider'}.")
    if counts["unchecked"]:
        raise typer.Exit(NOT_ALL_DONE)


def _command(kind: str, data: dict[str, Any], subject: str, as_json: bool, config: Config) -> None:
    with installation_from(config) as installation:
        result = carry_out(installation, kind, data, subject)
    print_result(result, as_json=as_json)


def _bank_account(holder: str | None, iban: str | None, bic: str | None) -> dict[str, str] | None:
    given = {"name": holder, "iban": iban, "bic": bic}
    return {name: value for name, value in given.items() if value is not None} or None


def _print_unsettled(report: Unsettled) -> None:
    shown = report["refunds"]
    # Not a table, which would fold the ids that the next command needs.
    for x in shown:
        tables.print_line(f"{x['state']:8} {x['id']}  {x['amount']} {x['currency']}")
        details = (
            f"note {x['credit_note_id']} ({x['credit_note_number']}), since {x['since']}",
            (f"{x['account']} payment {x['payment_reference']}" if x["payment_id"] else "")
            + (f", refund {x['provider_refund_id']}" if x["provider_refund_id"] else ""),
            x["cause"],
        )
        for detail in filter(None, details):
            tables.print_line(f"{'':8} {detail}")
    columns = "account cause paused_at=Since next_try_at=Next_try >refunds_waiting=Waiting detail"
    tables.print_records("Paused accounts", report["paused_accounts"], columns)
    if not shown:
        tables.print_line("No refunds to show.")
    if report["count"] > len(shown):
        tables.print_line(f"{len(shown)} of {report['count']} are shown; see --limit.")
    for state, step in _NEXT_STEPS.items():
        if any(refund["state"] == state for refund in shown):
            tables.print_line(f"{state}: {step}")
