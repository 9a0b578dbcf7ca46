"""`status` and `show`."""

import typer

app = typer.Typer()
