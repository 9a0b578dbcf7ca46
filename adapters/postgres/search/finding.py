"""Finding notes, invoices and customers from a few typed characters."""

import re
from contextlib import suppress
from dataclasses import dataclass

import asyncpg

from ..database import PLAN_FENCE, Connection, Pool, snapshot, transaction
from . import indexing
from .folding import fold

_MOST_MILLISECONDS = 2000
_TURN_MILLISECONDS = 100
# More would narrow little, and a common one takes long to read.
_MOST_TRIGRAMS = 8
_BETWEEN_WORDS = re.compile(r"[ ,.&/()@+-]+")

_WHOLE = """
SELECT ARRAY(
    SELECT id FROM notes WHERE id = $1
    UNION SELECT id FROM notes WHERE number = ANY(ARRAY[$1, upper($1)])
    UNION SELECT note_id FROM refunds WHERE id = $1
    UNION SELECT note_id FROM refunds WHERE provider_refund_id = $1
) AS notes, ARRAY(
    SELECT id FROM invoices WHERE id = $1
    UNION (SELECT id FROM invoices WHERE number = ANY(ARRAY[$1, upper($1)]) LIMIT $2)
    UNION SELECT invoice_id FROM payments
        WHERE outside_refunds::jsonb @? '$[*] ? (@.unlinked > 0)'
            AND outside_refunds::jsonb
                @> jsonb_build_array(jsonb_build_object('provider_refund_id', $1))
    UNION SELECT invoice_id FROM payments WHERE id = $1
    UNION (SELECT invoice_id FROM payments WHERE reference = $1 LIMIT $2)
) AS invoices, ARRAY(
    (SELECT customer_id FROM invoices WHERE customer_id = $1 LIMIT 1)
    UNION (SELECT customer_id FROM notes WHERE customer_id = $1 LIMIT 1)
) AS customers
"""
# The index narrows the rows by the trigrams in $1, and LIKE decides. It stops when it has enough.
_CUSTOMERS = f"""
SELECT customer_id FROM (
    SELECT customer_id FROM search_customers
    WHERE trigrams(folded) @@ $1::text::tsquery AND folded LIKE ALL($2) LIMIT $3 * 10
) AS matching, LATERAL (
    -- Details can be stated for a customer who has no page yet.
    (SELECT FROM invoices WHERE customer_id = matching.customer_id {PLAN_FENCE})
    UNION ALL (SELECT FROM notes WHERE customer_id = matching.customer_id {PLAN_FENCE}) LIMIT 1
) AS known GROUP BY 1 ORDER BY 1 LIMIT $3
"""
# People type the end of a number, so those that end so come first. Then the short, then the late.
_NUMBERS = f"""
WITH likely AS MATERIALIZED (
    SELECT source, id, shortest, highest, folded LIKE $2 || E'\\n%' AS ends FROM search_numbers
    WHERE trigrams(folded) @@ $1::text::tsquery AND folded LIKE $2 || '%'
)
SELECT wanted.source, numbered.id FROM unnest('{{notes,invoices}}'::text[]) AS wanted (source),
unnest(ARRAY(
    SELECT number FROM (
        SELECT id FROM likely WHERE source = wanted.source
        ORDER BY ends DESC, shortest, highest DESC LIMIT $3
    ) AS best, LATERAL (
        SELECT numbers, folded FROM search_numbers
        WHERE source = wanted.source AND id = best.id {PLAN_FENCE}
    ) AS packed, unnest(numbers, string_to_array(folded, E'\\n')) AS each (number, line)
    WHERE line LIKE $2 || '%' GROUP BY number, line
    ORDER BY line LIKE $2 DESC, length(line), number DESC LIMIT $3
)) WITH ORDINALITY AS best (label, place), LATERAL (
    SELECT id FROM notes WHERE wanted.source = 'notes' AND number = label
    UNION ALL SELECT id FROM invoices WHERE wanted.source = 'invoices' AND number = label
    UNION ALL SELECT id FROM invoices
        WHERE wanted.source = 'invoices' AND id = label AND coalesce(number, id) = label
    LIMIT $3
) AS numbered ORDER BY place
"""


@dataclass(frozen=True, slots=True)
class Found:
    """Ids, best first."""

    notes: list[str]
    invoices: list[str]
    customers: list[str]
    # False if matches of a part may be missing, as the index is behind or it took too long.
    is_complete: bool


async def search(pool: Pool, text: str, limit: int) -> Found:
    is_complete = await _catch_up(pool)
    async with snapshot(pool) as connection:
        (whole,) = await connection.fetch(_WHOLE, text, limit)
        found: dict[str, list[str]] = dict(whole)
        try:
            await _add_parts(connection, found, fold(text), limit)
        except asyncpg.QueryCanceledError:
            is_complete = False
    best = {name: list(dict.fromkeys(ids))[:limit] for name, ids in found.items()}
    return Found(**best, is_complete=is_complete)


async def _catch_up(pool: Pool) -> bool:
    """Index what workers have yet to, so that a note is found as soon as it is issued."""
    with suppress(asyncpg.LockNotAvailableError, asyncpg.ReadOnlySQLTransactionError):
        async with transaction(pool) as connection:
            if not await indexing.is_behind(connection):
                return True
            await connection.execute(f"SET LOCAL lock_timeout = {_TURN_MILLISECONDS}")
            return not await indexing.index_next(connection, waiting=True)
    return False


async def _add_parts(
    connection: Connection, found: dict[str, list[str]], folded: str, limit: int
) -> None:
    if not folded:
        return
    await connection.execute(
        f"SET LOCAL statement_timeout = {_MOST_MILLISECONDS}; SET LOCAL work_mem = '32MB'"
    )
    ending = f"%{_literal(folded)}"
    for source, id_ in await connection.fetch(_NUMBERS, _trigrams([folded]), ending, limit):
        found[source].append(id_)
    # Ann before Annette, and Annette before Joanna.
    for parts in ([f" {folded} "], [f" {folded}"], folded.split()):
        if len(set(found["customers"])) < limit:
            found["customers"] += await _customers_with(connection, parts, limit)
    # "Acme, Inc." for Acme Inc.
    words = [word for word in _BETWEEN_WORDS.split(folded) if word]
    if words and words != folded.split() and not any(found.values()):
        found["customers"] += await _customers_with(connection, words, limit)


async def _customers_with(connection: Connection, parts: list[str], limit: int) -> list[str]:
    patterns = [f"%{_literal(part)}%" for part in dict.fromkeys(parts)]
    rows = await connection.fetch(_CUSTOMERS, _trigrams(parts), patterns, limit)
    return [row["customer_id"] for row in rows]


def _literal(text: str) -> str:
    """For LIKE."""
    return re.sub(r"[\\%_]", r"\\\g<0>", text)


def _trigrams(parts: list[str]) -> str:
    """A tsquery that every text with all these parts in it meets."""
    runs = list(dict.fromkeys(x[n : n + 3] for x in parts for n in range(len(x) - 2)))
    if not runs:
        return _quoted(max(parts, key=len)) + ":*"
    return " & ".join(map(_quoted, runs[:: -(-len(runs) // _MOST_TRIGRAMS)]))


def _quoted(run: str) -> str:
    return "'" + re.sub(r"['\\]", r"\\\g<0>", run) + "'"
