"""`serve` and `keys`."""

import typer

app = typer.Typer()
