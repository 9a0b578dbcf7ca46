"""`serve` and `keys`."""

from typing import Annotated

import typer

from creditnotes.workers.cli.common import Config, InSandbox, Temporary, installation_from

from . import keys

app = typer.Typer()
app.add_typer(keys.app, name="keys")


@app.command()
def serve(
    host: Annotated[
        str | None, typer.Option(help="Address to listen on. Default: 127.0.0.1.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Default: 8000. 0 takes any free port.")
    ] = None,
    workers: Annotated[bool, typer.Option(help="Run the workers in this process too.")] = True,
    temporary: Temporary = False,
    sandbox: InSandbox = False,
    config: Config = None,
) -> None:
    """Run the HTTP gateway and the workers until SIGTERM or Ctrl-C."""
    from creditnotes.workers.web.server import serve_installation

    with installation_from(
        config, temporary=temporary, sandbox=sandbox, as_service=True
    ) as installation:
        serve_installation(installation, host=host, port=port, workers=workers)
