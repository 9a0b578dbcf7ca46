"""`document`."""

import typer

app = typer.Typer()
