"""A stored message must be read as it was when it was accepted."""

from decimal import Decimal

import pytest

from creditnotes.domain.values import jsontext

TEXT = '{"a": [0.10, 1e2, -0, -0.0, 123456789012345678901234567890, 1E-400], "é": "\\ud83d\\ude00"}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_rereading_gives_the_same_values(encoding):
    raw = TEXT.encode(encoding)
    assert repr(jsontext.reread(raw)) == repr(jsontext.read_untrusted(raw))


def test_a_shared_field_is_written_as_if_it_were_not():
    shared, equal = {"é": Decimal("0.10"), "b": [None]}, {"é": Decimal("0.1"), "b": [None]}
    fields = [None, shared, shared, equal, shared]
    objects = [{"id": n, "data": data, "after": True} for n, data in enumerate(fields)]

    assert list(jsontext.dumps_sharing(objects, "data")) == list(map(jsontext.encode, objects))
