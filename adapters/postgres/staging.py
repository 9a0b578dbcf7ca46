"""Staging a past and a fault for the demo. For throwaway servers only."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from .database import Pool


async def set_clock_back(pool: Pool, days: int) -> None:
    await pool.execute(
        "CREATE OR REPLACE FUNCTION clock() RETURNS timestamptz LANGUAGE sql VOLATILE"
        f" AS $$ SELECT clock_timestamp() - interval '{days:d} days' $$"
    )


async def backdate_attempts(pool: Pool) -> None:
    """Attempts are timed by the server's own clock, which was not set back."""
    await pool.execute(
        """
        UPDATE refund_attempts SET started_at = created_at + interval '1 microsecond'
        FROM refunds WHERE refunds.id = refund_id
        """
    )


@asynccontextmanager
async def notes_failing(pool: Pool) -> AsyncIterator[None]:
    await pool.execute(
        """
        CREATE TRIGGER demo_fault BEFORE INSERT ON notes FOR EACH ROW
        EXECUTE FUNCTION refuse('a fault staged for the demo, and since mended')
        """
    )
    yield
    await pool.execute("DROP TRIGGER demo_fault ON notes")
