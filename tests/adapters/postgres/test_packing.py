"""What is packed comes back byte for byte, in this release and in every later one."""

import hashlib
from types import SimpleNamespace

import zstandard

from creditnotes.adapters.postgres.queue import packing
from creditnotes.adapters.redis import streams
from creditnotes.domain.values import jsontext
from tests.builders import goodwill, invoice, refund
from tests.harness import worked_cases


def test_the_dictionary_never_changes():
    assert (
        hashlib.sha256(packing.WORDS).hexdigest()
        == "974b0e5bc1a8bc9eb9272dd710f7b112184d2cc452506577c0953e76ef5f3b6e"
    )
    assert (
        hashlib.sha256(packing.DICTIONARY).hexdigest()
        == "ac88c13e74a9870d253ea476e686e415d909f6dbd6410096330ec7300374b257"
    )


def test_a_pack_made_with_the_words_alone_opens():
    words = zstandard.ZstdCompressionDict(packing.WORDS, zstandard.DICT_TYPE_RAWCONTENT)
    texts = [jsontext.encode(step) for case in worked_cases() for step in case["steps"]]

    assert (
        packing.unpack_all(list(map(zstandard.ZstdCompressor(1, words).compress, texts))) == texts
    )


def test_packed_and_plain_values_are_read_together():
    first, second, plain = '{"memo":"Zeile\\nMüller"}'.encode(), b'{"id":"b"}', b'{\n"id": "c"}'
    (pack,) = packing.pack_all([first + b"\n" + second])

    assert packing.unpack_all([pack, plain, pack], [1, 1, 0]) == [second, plain, first]


def test_a_build_without_the_calls_for_many_values_shares_the_format(monkeypatch):
    texts = [b'{"id":"a"}', b'{"id":"b"}']
    packs = packing.pack_all(texts)
    # As conda-forge builds it.
    codecs = SimpleNamespace(
        compressor=SimpleNamespace(compress=packing._codecs.compressor.compress),
        decompressor=SimpleNamespace(decompress=packing._codecs.decompressor.decompress),
    )

    with monkeypatch.context() as patch:
        patch.setattr(zstandard, "backend_features", {"buffer_types"})
        patch.setattr(packing, "_codecs", codecs)
        assert packing.unpack_all(packs) == texts
        packs = packing.pack_all(texts)

    assert packing.unpack_all(packs) == texts


async def test_a_notes_two_events_are_stored_once_and_published_whole(driver):
    await driver.send(invoice(paid="100.00"), refund(amount="10.00"), goodwill(memo="a\nb"))

    entries = await driver.services.redis.xrange(streams.EVENTS)
    published = [jsontext.loads(fields[streams.FIELD]) for _, fields in entries]
    assert published == await driver.events()
    kinds = [event["type"].removeprefix("credit_note.") for event in published]
    assert kinds == ["created", "issued", "created", "issued", "refund_succeeded"]
    assert await driver.column("SELECT sequence FROM event_pairs ORDER BY 1") == [1, 3]
    rows = await driver.pool.fetch("SELECT sequence, id, type FROM events ORDER BY sequence")
    assert list(map(tuple, rows)) == [(x["sequence"], x["id"], x["type"]) for x in published]


async def test_a_notes_events_are_whole_when_another_batch_took_a_sequence_between_them(driver):
    await driver.pool.execute("ALTER SEQUENCE event_sequence INCREMENT 2")

    await driver.send(goodwill(), goodwill())

    events = await driver.events()
    assert [x["sequence"] for x in events] == [1, 3, 5, 7]
    rows = await driver.pool.fetch("SELECT sequence, id FROM feed JOIN events USING (sequence)")
    assert dict(rows) == {x["sequence"]: x["id"] for x in events}


async def test_a_large_batch_is_published_in_order_and_in_bounded_parts(driver):
    notes = [goodwill(customer=f"cus_{n}", memo=f"{n:04}" * 1000) for n in range(250)]
    await driver.store(*notes)
    await driver.issue()

    assert await driver.services.publisher.publish_batch(), "2.5 MB went out at once"
    await driver.drain()

    entries = await driver.services.redis.xrange(streams.EVENTS)
    sequences = [jsontext.loads(fields[streams.FIELD])["sequence"] for _, fields in entries]
    assert sequences == await driver.column("SELECT sequence FROM feed ORDER BY place")
    assert sequences == list(range(1, 501))
    assert await driver.services.redis.xlen(streams.RESULTS) == 250
