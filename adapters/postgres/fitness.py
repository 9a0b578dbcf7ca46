"""Whether a PostgreSQL that answers can keep the books, and what to change if it cannot."""

from .database import SCHEMA, Connection, is_read_only

READ_ONLY = "PostgreSQL is read-only; point CREDITNOTES_DATABASE_URL at the primary"
_OLDEST_VERSION = 14
_WITHOUT_RIGHTS = f"""
SELECT min(relname) FROM pg_class, unnest('{{SELECT,INSERT,UPDATE,DELETE}}'::text[]) AS needed
WHERE relnamespace = to_regnamespace('{SCHEMA}') AND relname <> 'migrations' AND CASE relkind
    WHEN 'r' THEN NOT has_table_privilege(oid, needed)
    WHEN 'v' THEN NOT has_table_privilege(oid, 'SELECT')
    WHEN 'S' THEN NOT has_sequence_privilege(oid, 'USAGE, UPDATE') END
"""


async def examine(connection: Connection) -> tuple[int, list[str], list[str]]:
    """Its major version, what stops it from working, and what puts the books at risk."""
    version = int(await connection.fetchval("SHOW server_version_num")) // 10_000
    faults = [READ_ONLY] * await is_read_only(connection)
    if version < _OLDEST_VERSION:
        faults.append(f"version {version} is too old; upgrade to {_OLDEST_VERSION} or later")
    if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
        faults.append(f"the database's encoding is {encoding}; create one with UTF8")
    if table := await connection.fetchval(_WITHOUT_RIGHTS):
        faults.append(
            f"this user lacks rights on {SCHEMA}.{table}; grant it SELECT, INSERT, UPDATE and"
            " DELETE on the schema's tables and views, and USAGE on its sequences"
        )
    risks = [
        f"{name} is off, so a crash can lose notes and refunds that were reported; turn it on"
        for name in ("fsync", "synchronous_commit")
        if await connection.fetchval("SELECT current_setting($1)", name) == "off"
    ]
    return version, faults, risks
