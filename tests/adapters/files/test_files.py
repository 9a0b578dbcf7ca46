import gzip
import io
import json
import os
import random
import sys
import tracemalloc
from pathlib import Path

import pytest

from creditnotes.adapters.files import SheetOptions, read_inputs
from creditnotes.adapters.files.reader import UnreadableFile, check_readable
from creditnotes.domain.messages.envelope import read_envelope
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values.jsontext import is_storable
from creditnotes.domain.values.limits import MAX_MESSAGE_BYTES

SAMPLES = Path(__file__).parent / "samples"
FAULT = "fault"


def message(name: str) -> dict[str, object]:
    """It holds other messages, which no fault may set free."""
    inner = {"id": "nested", "type": "refund.requested", "data": {"invoice_id": "other"}}
    data = {"invoice_id": "é}]", "metadata": {"was": inner, "log": [inner, inner]}, "amount": "5"}
    return {"id": name, "type": "refund.requested", "data": data}


def pretty(value: object, indent: int = 2) -> str:
    return json.dumps(value, indent=indent, ensure_ascii=False)


MESSAGES = [message(name) for name in "abc"]
A, B, C = (json.dumps(each, ensure_ascii=False) for each in MESSAGES)
LINES = f"{A}\n{B}\n{C}\n"
ARRAYS = [
    pytest.param(f"[{A},{B},{C}]", id="array on one line"),
    pytest.param(f"[\n{A},\n{B},\n{C}\n]", id="array with a message a line"),
    pytest.param(pretty(MESSAGES), id="indented array"),
    pytest.param(pretty(MESSAGES, 0), id="array without indents"),
]
OBJECTS = [
    pytest.param(LINES, id="JSON Lines"),
    pytest.param("\n".join(map(pretty, MESSAGES)), id="indented messages"),
    pytest.param("\n".join(pretty(each, 0) for each in MESSAGES), id="messages without indents"),
]


def read(folder: Path, content: str | bytes) -> list[Incoming]:
    path = folder / "input.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return list(read_inputs([path], SheetOptions()))


def ids(incoming: list[Incoming]) -> list[str | None]:
    return [FAULT if each.fault else read_envelope(each.raw).id for each in incoming]


@pytest.mark.parametrize(
    "text",
    [
        *ARRAYS,
        *OBJECTS,
        pytest.param(LINES.replace("\n", "\r\n"), id="CRLF"),
        pytest.param(LINES.replace("\n", "\r"), id="CR"),
        pytest.param(f"\n \n{A} \n\n\t{B}\n{C}", id="blanks and no final newline"),
        pytest.param(f"{A}{B} {C}", id="run together"),
        pytest.param(f"\ufeff{A}\n\ufeff[{B}]\n{C}\n\x1a", id="joined files"),
        pytest.param(f"{A},\n{B},\n{C},\n", id="a comma after each line"),
    ],
)
def test_layouts(tmp_path: Path, text: str) -> None:
    assert [json.loads(each.raw) for each in read(tmp_path, text)] == MESSAGES


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings(tmp_path: Path, encoding: str, mark: str) -> None:
    incoming = read(tmp_path, (mark + LINES).encode(encoding))
    assert [each.raw.decode() for each in incoming] == [A, B, C]


def test_the_text_is_handed_over_unchanged(tmp_path: Path) -> None:
    line = '{"n": 1.10,  "n": 1e999, "m": NaN, "memo": "a\u2028b\x85c"}'
    assert read(tmp_path, f"\n{line}\n") == [Incoming(line.encode(), "input.txt, line 2")]


def test_the_origin_is_the_line_where_a_message_starts(tmp_path: Path) -> None:
    incoming = read(tmp_path, '[\r\n {\r\n  "id": "a"\r\n },\r\n\r\n {"id": "b"}\r\n]')
    assert [each.origin for each in incoming] == ["input.txt, line 2", "input.txt, line 6"]


def test_messages_that_span_chunks_are_whole(tmp_path: Path) -> None:
    messages = [{"id": "é" * size, "n": [1.5, None] * size} for size in (1, 1023, 40_000, 2)]
    for text in (pretty(messages), json.dumps(messages), "\n".join(map(json.dumps, messages))):
        assert [json.loads(each.raw) for each in read(tmp_path, text)] == messages


@pytest.mark.parametrize("content", ["", " \n\n", "\ufeff", "[]", "[\n]\n", b"\xff\xfe"])
def test_an_empty_file_yields_nothing(tmp_path: Path, content: str | bytes) -> None:
    assert read(tmp_path, content) == []


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(
    "broken",
    [
        b'{"id": "x"',
        b'{"id": "x',
        b'{"id": "x", "data":',
        b'{"id": "x", "data": {"lines": [',
        b'{"id": "x",',
        b'{"id": "x"}}',
        b'{"id": "x", "data": {}}, "amount": 1}}',
        b'"id": "x"}',
        b'{"id": "\xe9"}',
        b"{",
        b"[INFO] exported",
        b"<b>export</b>",
        b"id,type",
        b"\xff\xfe\x81",
        b"\0\0\0\0",
        pytest.param(b'{"a":' * 5000, id="deep"),
    ],
)
def test_a_broken_line_costs_only_itself(tmp_path: Path, broken: bytes, position: int) -> None:
    lines, expected = [A.encode(), B.encode()], ["a", "b"]
    lines.insert(position, broken)
    expected.insert(position, FAULT)
    incoming = read(tmp_path, b"\n".join(lines))
    assert ids(incoming) == expected
    assert incoming[position].origin == f"input.txt, line {position + 1}"


def test_each_broken_line_is_reported(tmp_path: Path) -> None:
    assert ids(read(tmp_path, f'{{"id": "x",\nnonsense\n{{"id\n{A}')) == [FAULT] * 3 + ["a"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'\n{"id" "x"}', "line 2, column 7: Expecting ':'"),
        (
            b'{\n "id": "x"\n "type": 1\n}',
            "line 3, column 2: Expecting ',' delimiter; lines 1 to 4",
        ),
        (b'{"id": "caf\xe9"}', "line 1, column 12 are not valid UTF-8"),
        (b'{"id": "\xed\xa0\x80"}', "not valid UTF-8"),
        ('{"id": "\ud800"}'.encode("utf-16-le", "surrogatepass"), "not valid UTF-16-LE"),
        (b'{"id": "x",}', "a comma cannot come before"),
        (b"{'id': 'x'}", "straight double quotes"),
        (b'// exported\n{\n "id": "a"\n}', "JSON has no comments"),
        (b'{\n "id": "a"\n}\n```', "Markdown fence"),
        (b'{\n "id": "a"}\n}', "a bracket too many"),
        (b'[{"id": "a"},', "no closing ]"),
        (b'[{"id": "a"},]', "ends with a comma"),
        (b'[{"id": "a"} {"id": "b"}]', "lacks a comma"),
        (b'[{"id": a}, {"id": "b"}]', "the array is not read past this"),
    ],
)
def test_a_fault_names_its_cause(tmp_path: Path, content: bytes, cause: str) -> None:
    (fault,) = [each.fault for each in read(tmp_path, content) if each.fault]
    assert cause in fault


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(pretty(MESSAGES), id="indented array"),
        pytest.param(f"[\n{A},\n{B},\n{C}\n]", id="array with a message a line"),
        *OBJECTS,
    ],
)
def test_the_messages_after_a_broken_one_go_on(tmp_path: Path, text: str) -> None:
    assert ids(read(tmp_path, text.replace('"b"', '"b'))) == ["a", FAULT, "c"]


@pytest.mark.parametrize("text", ARRAYS)
def test_an_array_cut_anywhere_gives_whole_messages_and_a_fault(tmp_path: Path, text: str) -> None:
    for size in range(1, len(text)):
        *whole, last = read(tmp_path, text[:size])
        assert [json.loads(each.raw) for each in whole] == MESSAGES[: len(whole)]
        assert last.fault


@pytest.mark.parametrize("text", [*ARRAYS, *OBJECTS])
def test_a_lost_or_doubled_bracket_never_frees_a_fragment(tmp_path: Path, text: str) -> None:
    for at, character in enumerate(text):
        if character in "{}[]" and text[at - 1] != "é" and text[at - 2 : at] != "é}":
            for damaged in (text[:at] + text[at + 1 :], text[: at + 1] + text[at:]):
                for each in read(tmp_path, damaged):
                    if not each.fault and read_envelope(each.raw).data:
                        assert json.loads(each.raw) in MESSAGES, damaged


@pytest.mark.parametrize("start", ['{"memo": "', "x"])
def test_an_overlong_line_is_refused_in_bounded_memory(tmp_path: Path, start: str) -> None:
    path = tmp_path / "long.jsonl"
    with path.open("w", encoding="utf-8") as file:
        file.writelines([start, *["x" * MAX_MESSAGE_BYTES] * 12, f'"}}\n{A}\n'])
    tracemalloc.start()
    try:
        incoming = list(read_inputs([path], SheetOptions()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        path.unlink()
    assert ids(incoming) == [FAULT, "a"]
    assert ("larger than the limit" in str(incoming[0].fault)) == start.startswith("{")
    assert len(incoming[0].raw) <= 4096
    assert peak < 8 * MAX_MESSAGE_BYTES


def test_a_message_of_exactly_the_limit_is_read(tmp_path: Path) -> None:
    line = '{"id": "a"'.ljust(MAX_MESSAGE_BYTES - 1) + "}"
    assert ids(read(tmp_path, f"{line}\n{line[:-1]} }}\n{B}")) == ["a", FAULT, "b"]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        pytest.param(b"id;type\n1;x\n2;y\n", "CSV", id="CSV"),
        pytest.param("id\ttype\r\n1\tx\r\n".encode("utf-16"), "CSV", id="Unicode text"),
        pytest.param(b'id,data\n1,"{""a"": 1}"\n', "CSV", id="JSON in a cell"),
        pytest.param(b"PK\x03\x04\n" + LINES.encode(), "zip", id="stored zip"),
        pytest.param(gzip.compress(LINES.encode(), mtime=0), "compressed", id="gzip"),
        pytest.param(b"{" + random.Random(1).randbytes(100_000), "binary", id="binary"),
        pytest.param(b"[section]\nkey = 1\n", "not JSON", id="INI"),
    ],
)
def test_another_format_is_one_fault(tmp_path: Path, content: bytes, kind: str) -> None:
    (only,) = read(tmp_path, content)
    assert kind in str(only.fault)
    assert "JSON Lines" in str(only.fault)


def test_a_file_that_cannot_be_opened_is_named(tmp_path: Path) -> None:
    with pytest.raises(UnreadableFile, match=r"missing\.json: No such file"):
        check_readable(tmp_path / "missing.json")
    with pytest.raises(UnreadableFile, match="cannot read"):
        check_readable(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's read-write open of a pipe")
def test_a_pipe_is_checked_unread_and_then_streamed(tmp_path: Path) -> None:
    path = tmp_path / "pipe"
    os.mkfifo(path)
    check_readable(path)
    messages = read_inputs([path], SheetOptions())
    with path.open("r+b", buffering=0) as writer:
        for line in (A, B):
            writer.write(f"{line}\n".encode())
            check_readable(path)
            assert next(messages).raw.decode() == line
    assert list(messages) == []


def test_a_dash_is_standard_input(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(A.encode())))
    check_readable(Path("-"))
    assert list(read_inputs([Path("-")], SheetOptions())) == [
        Incoming(A.encode(), "standard input, line 1")
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_an_undecodable_file_name_gives_a_storable_origin(tmp_path: Path) -> None:
    path = tmp_path / "caf\udce9.jsonl"
    path.write_bytes(A.encode())
    assert [each.origin for each in read_inputs([path], SheetOptions())] == [
        "caf\\udce9.jsonl, line 1"
    ]


@pytest.mark.parametrize("sample", ["messages.jsonl", "invoice.xml", None])
def test_damaged_input_gives_only_messages_and_faults(tmp_path: Path, sample: str | None) -> None:
    original = (SAMPLES / sample).read_bytes() if sample else pretty(MESSAGES).encode()
    chance = random.Random(7)
    for _ in range(300):
        content = bytearray(original)
        if chance.random() < 0.2:
            content = bytearray(original.decode().encode("utf-16"))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(content))
            insert = chance.choices(b'{}[]",:\\\n\r\0\xff<>&-.09e ', k=chance.randint(0, 2))
            content[at : at + chance.choice((0, 1, 1, 40))] = insert
        incoming = read(tmp_path, bytes(content))
        assert incoming
        for each in incoming:
            assert is_storable(f"{each.origin}{each.fault}")
            if not each.fault:
                envelope = read_envelope(each.raw)
                assert envelope.data or envelope.refusal
