"""`prune`."""

import typer

from creditnotes.workers.cli.common import (
    AsJson,
    Config,
    installation_from,
    print_json,
    with_services,
)
from creditnotes.workers.operations import retention

app = typer.Typer()


@app.command()
def prune(as_json: AsJson = False, config: Config = None) -> None:
    """Drop old message bodies, webhook attempts and finished writes, as the settings say."""
    with installation_from(config) as installation:
        pruned = with_services(
            installation, lambda services: retention.prune(services.pool, services.settings)
        )
    if as_json:
        print_json({"pruned": pruned})
        return
    for kind, count in pruned.items():
        setting = f"retain_{kind}_days"
        name, days = kind.replace("_", " ").capitalize(), getattr(installation.settings, setting)
        if days is None:
            print(f"{name}: kept for good (set CREDITNOTES_{setting.upper()} to prune them).")
        else:
            print(f"{name}: pruned {count:,} older than {days} days.")
