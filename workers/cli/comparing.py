"""What `reconcile --from` does and prints."""

from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from typing_extensions import TypedDict

from creditnotes.domain.engine import shapes
from creditnotes.workers.refunds.comparison import Comparison, Difference, described
from creditnotes.workers.runtime.servers import Installation
from creditnotes.workers.services import Services
from creditnotes.workers.settings import CannotRun, Settings

from .common import print_json, say, with_services
from .runner.one_command import see_through
from .tables import print_line


class AccountReport(TypedDict):
    account: str
    agreed: int
    not_ours: int
    has_no_list_of: list[str]
    unchecked: int
    errors: list[str]
    # Each `Difference`, with its `outcome` in place of its positions.
    differences: list[dict[str, Any]]


def compare(installation: Installation, first: date, last: date | None, as_json: bool) -> bool:
    """Says whether all was compared, and agreed."""
    span = _span(installation.settings, first, last)

    async def run(services: Services) -> list[Comparison]:
        intake, accounts, settings = services.intake, services.accounts, services.settings
        found = [
            Comparison.of(intake, accounts, name, span, settings.go_live_of(name))
            for name in sorted(accounts)
        ]
        for comparison in found:
            say(f"Comparing with {comparison.account.name}...")
            await comparison.run()
        return found

    if not (compared := with_services(installation, run)):
        raise CannotRun("no provider is configured, so there is nothing to compare with")
    positions = [n for x in compared for found in x.differences for n in found["positions"]]
    results = dict(zip(positions, see_through(installation, positions), strict=True))
    accounts = [_report(comparison, results) for comparison in compared]
    is_ok = not any(x.faults or x.errors for x in compared)
    if as_json:
        counts = Counter(found["finding"] for x in compared for found in x.differences)
        start, end = (moment.isoformat(timespec="seconds") for moment in span)
        print_json(
            {"ok": is_ok, "from": start, "until": end, "counts": counts, "accounts": accounts}
        )
    else:
        for report in accounts:
            _print(report)
    return is_ok


def _span(settings: Settings, first: date, last: date | None) -> tuple[datetime, datetime]:
    """Wide enough to hold those days in the time zone of every entity."""
    if last and last < first:
        raise CannotRun(f"--to {last} comes before --from {first}")
    zones = [ZoneInfo(x.timezone) for x in settings.entities.values()] or [ZoneInfo("UTC")]
    start, end = min(datetime.combine(first, time(), zone) for zone in zones), datetime.now(UTC)
    if start > end:
        raise CannotRun(f"--from {first} lies in the future")
    if last:
        end = min(end, max(datetime.combine(last + timedelta(days=1), time(), x) for x in zones))
    return start.astimezone(UTC), end.astimezone(UTC)


def _report(comparison: Comparison, results: dict[int, shapes.Result]) -> AccountReport:
    return {
        "account": comparison.account.name,
        "agreed": comparison.agreed,
        "not_ours": comparison.not_ours,
        "has_no_list_of": [f"{kind}s" for kind in comparison.unlisted],
        "unchecked": comparison.unchecked,
        "errors": comparison.errors,
        "differences": [
            {name: value for name, value in found.items() if name != "positions"}
            | {"outcome": _outcome(found, results)}
            for found in comparison.differences
        ],
    }


def _outcome(found: Difference, results: dict[int, shapes.Result]) -> str:
    own = [results[position] for position in found["positions"]]
    if undone := next((x for x in own if x["status"] != "done"), None):
        return f"{undone['status']}: {undone['detail']}"
    if not own:
        return "not booked"
    # The rules may keep what the books have, as when a refund has already failed here.
    return "booked" if found["finding"] == "missing_here" else "taken as a callback"


def _print(report: AccountReport) -> None:
    name = report["account"]
    # Not a table, which would fold the ids.
    for x in report["differences"]:
        print_line(
            f"{x['finding']}: {name} {x['kind']} {x['id']} of {x['payment_reference']}: here"
            f" {described(x['here'])}; there {described(x['there'])}; {x['outcome']}"
        )
    counts = Counter(x["finding"].replace("_", " ") for x in report["differences"])
    counts.update({"agreed": report["agreed"], "of payments that are not ours": report["not_ours"]})
    summary = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    print_line(f"{name}: {summary or 'nothing was compared'}.")
    if lists := " or ".join(report["has_no_list_of"]):
        print_line(
            f"{name} has no list of {lists}, so any that we never heard of cannot be found."
            + f" {report['unchecked']:,} of ours cannot be looked up." * bool(report["unchecked"])
        )
    for error in report["errors"]:
        print_line(f"{name} was not compared in full: {error}")
