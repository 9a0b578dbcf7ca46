"""`doctor`."""

import asyncio
from collections import Counter

import typer

from creditnotes.domain.values.jsontext import storable
from creditnotes.workers.cli.common import NOT_ALL_DONE, AsJson, Config, print_json
from creditnotes.workers.cli.tables import print_line
from creditnotes.workers.doctor import examine
from creditnotes.workers.runtime.logs import configure_logs

app = typer.Typer()


@app.command()
def doctor(as_json: AsJson = False, config: Config = None) -> None:
    """Check the set-up, and say what to change. Exits with 1 if production would not work."""
    configure_logs("error")
    findings = [x._replace(detail=storable(x.detail)) for x in asyncio.run(examine(config))]
    counts = Counter(finding.status for finding in findings)
    if as_json:
        print_json({"ok": not counts["failed"], "checks": [x._asdict() for x in findings]})
    else:
        for subject, status, detail in findings:
            print_line(f"{status.replace('_', ' '):<12} {subject}: {detail}")
        verdict = "Production would not work" if counts["failed"] else "Nothing failed"
        print_line(
            f"{verdict}: {counts['ok']} ok, {counts['warning']} warning(s),"
            f" {counts['failed']} failed, {counts['not_checked']} not checked."
        )
    if counts["failed"]:
        raise typer.Exit(NOT_ALL_DONE)
