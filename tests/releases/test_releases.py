"""What each release stored opens, whole, in this one."""

import json
import lzma

import pytest

from creditnotes.adapters.postgres import migrate
from creditnotes.adapters.postgres.database import own_connection
from tests.harness import like, write_lines
from tests.releases.snapshot import FOLDER, restore


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.json.xz")), ids=lambda file: file.name)
async def test_a_released_database_opens(file, empty_database, processes, tmp_path, monkeypatch):
    snapshot = json.loads(lzma.decompress(file.read_bytes()))
    released = {name: migrate._shipped()[name] for name in snapshot["migrations"]}
    assert {x: migrate._checksum(released[x]) for x in released} == snapshot["migrations"]
    monkeypatch.setattr(migrate, "_shipped", lambda: released)
    async with own_connection(empty_database, long_running=True) as connection:
        await migrate.migrate(connection)
        await restore(connection, snapshot)
    again = write_lines(tmp_path / "cases.jsonl", *snapshot["messages"])

    done = processes.run("run", again, "--json", database_url=empty_database)

    expected = snapshot["report"]
    assert like(json.loads(done.stdout), expected) == expected
    assert processes.run("verify", database_url=empty_database).returncode == 0
