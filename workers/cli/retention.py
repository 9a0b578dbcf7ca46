"""`prune`."""

import typer

app = typer.Typer()
