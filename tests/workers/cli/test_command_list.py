"""`--help` and `--version` load no command, so the list of commands is kept by hand."""

import subprocess
import sys
from importlib import import_module

import pytest
import typer
from typer.testing import CliRunner

from creditnotes.workers import cli
from tests.harness import COMMAND


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(option):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], option],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert "creditnotes" in done.stdout
    assert "typer" in imported
    assert not imported & {"asyncpg", "creditnotes.domain", "pydantic", "redis", "rich"}


def test_every_command_is_listed_with_its_module():
    def commands(name):
        app = import_module(f"{cli.__name__}.commands.{name}").app
        return typer.main.get_group(app).commands

    listed = {module for module, _ in cli.COMMANDS.values()}
    found = {command: module for module in listed for command in commands(module)}

    assert found == {name: module for name, (module, _) in cli.COMMANDS.items()}


def test_each_command_can_be_the_first_import():
    """Most tests fork commands after the imports, which would hide a circle among them."""
    script = f"""
import sys
from importlib import import_module
for module in {sorted({module for module, _ in cli.COMMANDS.values()})}:
    for name in [name for name in sys.modules if name.startswith("creditnotes.workers")]:
        if ".settings" not in name:  # The lowest layer, and the slowest to import.
            del sys.modules[name]
    import_module(f"{cli.__name__}.commands.{{module}}")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_misspelt_command_gets_a_suggestion():
    assert "'status'" in CliRunner().invoke(cli.app, ["statsu"]).output
