"""The feed keeps runs of events, and reads as if it had a row for each."""

from itertools import combinations_with_replacement

from creditnotes.adapters.postgres.queue import feed

# As batches commit: out of order, interleaved, and with the gaps that rollbacks leave.
COMMITS = [[4, 5, 6, 1, 2, 3], [9], [10, 11, 13, 15, 16, 12, 14], [20, 30, 22, 21]]
GIVEN = "SELECT * FROM unnest($1::bigint[]) WITH ORDINALITY AS given (sequence, turn)"


async def test_every_stretch_and_every_place_is_as_it_was_appended(driver):
    for sequences in COMMITS:
        await driver.pool.execute(feed.append(GIVEN), sequences)
    placed = list(enumerate((x for sequences in COMMITS for x in sequences), 1))

    assert await driver.pool.fetchval("SELECT count(*) FROM feed_runs") == 12
    assert await driver.pool.fetchval(f"SELECT {feed.END}") == len(placed)
    assert list(map(tuple, await driver.pool.fetch("SELECT * FROM feed ORDER BY place"))) == placed
    stretch = f"SELECT * FROM {feed.between('$1::bigint', '$2::bigint')} AS found ORDER BY place"
    for after, up_to in combinations_with_replacement(range(len(placed) + 3), 2):
        rows = await driver.pool.fetch(stretch, after, up_to)
        assert list(map(tuple, rows)) == placed[after:up_to], (after, up_to)
    places = {sequence: place for place, sequence in placed}
    for sequence in range(33):
        found = await driver.pool.fetchval(f"SELECT {feed.place_of('$1::bigint')}", sequence)
        assert found == places.get(sequence), sequence
