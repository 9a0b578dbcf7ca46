"""The database defends the books, whatever the code above it does."""

import asyncio

import asyncpg
import pytest

from creditnotes.workers.runtime.servers import prepare_database
from creditnotes.workers.settings import CannotRun
from tests.builders import goodwill, invoice, message, refund

TO_CREDIT = "refund = 0, credit_balance = 6000"
AS_ISSUED = """issued_outcome = '{"applied_to_invoice": 0, "refund": 6000, "credit_balance": 0,
    "hold": 0, "out_of_band": 0}'"""


def copy_of(table, **changes):
    columns = f"""
        (SELECT string_agg(attname, ',') FROM pg_attribute WHERE attrelid = '{table}'::regclass
            AND attnum > 0 AND attgenerated = '' AND attidentity = '' AND NOT attisdropped)"""
    pairs = ", ".join(f"''{name}'', ''{value}''" for name, value in changes.items())
    return f"""DO $$ BEGIN EXECUTE format(
        'INSERT INTO {table} (%1$s) SELECT %1$s FROM jsonb_populate_record(
            (SELECT x FROM {table} AS x ORDER BY id LIMIT 1), jsonb_build_object({pairs}))',
        {columns}); END $$"""


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (copy_of("notes", id="twin", number="X"), "over-credited"),
        (copy_of("notes", id="twin"), "number_used_once"),
        (copy_of("refunds", id="twin"), "over-refunded"),
        (copy_of("applications", id="twin"), "overspent"),
        (copy_of("journal", accounts="{a,b}", amounts="{1,-2}"), "balanced"),
        ("UPDATE invoices SET credited = total + 1", "never_over_credited"),
        ("UPDATE invoices SET total = total + 1", "terms never change"),
        ("UPDATE notes SET memo = 'other'", "issued note never changes"),
        ("UPDATE notes SET applied = applied + 1", "never_overspent"),
        ("UPDATE refunds SET amount = amount + 1", "never raised"),
        ("UPDATE refunds SET provider_key = 'other'", "keeps its note, payment and key"),
        ("UPDATE refunds SET to_credit = 1", "resolved_once"),
        (f"UPDATE notes SET {TO_CREDIT} WHERE id = 'a'", "only by a resolution"),
        (f"UPDATE notes SET {TO_CREDIT}, {AS_ISSUED} WHERE id = 'a'", "note a moves only by"),
        ("DELETE FROM notes", "never deleted"),
        ("DELETE FROM inbox", "never deleted"),
        ("UPDATE journal SET kind = 'other'", "only appended"),
        ("TRUNCATE journal", "only appended"),
    ],
    ids=lambda value: "" if len(value) > 50 else value,
)
async def test_a_wrong_write_is_refused(driver, statement, cause):
    await driver.send(
        invoice(paid="100.00"),
        refund(amount="60.00", credit_note_id="a"),
        goodwill(credit_note_id="b"),
        invoice("next"),
    )

    with pytest.raises(asyncpg.IntegrityConstraintViolationError, match=cause):
        await driver.pool.execute(statement)


async def test_an_update_that_raises_a_sum_has_it_added_up_again(driver):
    fields = {"invoice_id": "inv", "reason": "goodwill", "total": "-10.00", "draft": True}
    draft = message("credit_note.create", **fields)
    await driver.send(invoice(paid="100.00"), refund(amount="60.00"), draft)
    issuing = """UPDATE notes SET draft = NULL, number = 'X', issued_at = now(), hold = total
        WHERE draft IS NOT NULL"""

    with pytest.raises(asyncpg.CheckViolationError, match="over-credited"):
        await driver.pool.execute(issuing)
    await driver.pool.execute("DROP TRIGGER never_raised ON refunds")
    with pytest.raises(asyncpg.CheckViolationError, match="over-refunded"):
        await driver.pool.execute("UPDATE refunds SET amount = 10001")


async def test_migrating_from_several_places_applies_each_script_once(empty_database):
    runs = [prepare_database(empty_database, may_migrate=True) for _ in range(3)]

    outcomes = await asyncio.gather(*runs)

    assert sorted(bool(applied) for applied, _ in outcomes) == [False, False, True]
    assert len({deployment for _, deployment in outcomes}) == 1


async def test_an_edited_migration_is_noticed(installation, driver):
    await driver.pool.execute("UPDATE migrations SET checksum = 'other'")

    with pytest.raises(CannotRun, match="another version of migration 0001"):
        await prepare_database(installation.database_url, may_migrate=True)
