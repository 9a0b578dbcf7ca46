"""Bringing the schema up to date from the SQL files shipped in the package."""

import hashlib
from importlib.resources import files

from .database import SCHEMA, Connection, Lock, lock


class SchemaError(Exception):
    pass


def _shipped() -> dict[str, str]:
    folder = files(__package__) / "migrations"
    scripts = (file for file in folder.iterdir() if file.name.endswith(".sql"))
    return {file.name: file.read_text("utf-8") for file in sorted(scripts, key=lambda f: f.name)}


def _checksum(script: str) -> str:
    return hashlib.sha256(script.encode()).hexdigest()


async def outstanding(connection: Connection) -> list[str]:
    """Migrations that are still to be applied. Ones from a later release are left alone."""
    applied: dict[str, str] = {}
    if await connection.fetchval(f"SELECT to_regclass('{SCHEMA}.migrations')"):
        rows = await connection.fetch("SELECT name, checksum FROM migrations")
        applied = {row["name"]: row["checksum"] for row in rows}
    shipped = _shipped()
    for name, script in shipped.items():
        if applied.get(name) not in (None, _checksum(script)):
            raise SchemaError(f"the database was built with another version of migration {name}")
    return [name for name in shipped if name not in applied]


async def migrate(connection: Connection) -> list[str]:
    """Apply all that is outstanding in one transaction, and say what that was."""
    if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
        raise SchemaError(f"the database's encoding is {encoding}; it must be UTF8")
    if not await outstanding(connection):
        return []
    async with connection.transaction():
        await lock(connection, Lock.MIGRATION)
        # Asked first, since even IF NOT EXISTS needs the right to create schemas.
        if not await connection.fetchval("SELECT 1 FROM pg_namespace WHERE nspname = $1", SCHEMA):
            await connection.execute(f"CREATE SCHEMA {SCHEMA}")
        await connection.execute(
            f"""
            CREATE TABLE IF NOT EXISTS {SCHEMA}.migrations (
                name text PRIMARY KEY,
                checksum text NOT NULL,
                applied_at timestamptz NOT NULL DEFAULT now()
            )
            """
        )
        names, shipped = await outstanding(connection), _shipped()
        for name in names:
            await connection.execute(shipped[name])
            await connection.execute(
                "INSERT INTO migrations (name, checksum) VALUES ($1, $2)",
                name,
                _checksum(shipped[name]),
            )
    return names


async def deployment_id(connection: Connection) -> str:
    return str(await connection.fetchval("SELECT id FROM deployment"))
