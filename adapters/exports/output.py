"""Writing CSV that a spreadsheet cannot run, to a file that is whole or absent."""

import csv
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, TextIO

from creditnotes.domain.values.money import to_major

PARTIAL_FILES = ".creditnotes-*.partial"
_BLOCK_SIZE = 64 * 1024
_STARTS_FORMULA = "=+\\-@\uff1d\uff0b\uff0d\uff20"
# A spreadsheet that expects semicolons or tabs starts a new cell after one, and after a line end.
_FORMULA = re.compile(
    rf'\A(?=[\t\r\n]|[\s"]*[{_STARTS_FORMULA}])|(?<=[;\t\r\n])(?="*[{_STARTS_FORMULA}])'
)
# Much quicker than the above, and it passes over nearly every cell.
_MAY_HOLD_FORMULA = re.compile(rf'\A[\s"{_STARTS_FORMULA}]|[;\t\r\n]')


class Number(str):
    """A number that we spelled, so it may start with a minus."""


def money(minor: int, currency: str) -> Number:
    return Number(to_major(int(minor), currency))


def as_text(text: str) -> str:
    return _FORMULA.sub("'", text) if _MAY_HOLD_FORMULA.search(text) else text


class RowWriter:
    def __init__(self, output: TextIO) -> None:
        self._writer = csv.writer(output)

    def write(self, cells: Iterable[object]) -> None:
        self._writer.writerow(
            as_text(x) if type(x) is str else str(x).lower() if type(x) is bool else x
            for x in cells
        )


@contextmanager
def whole_or_nothing(path: Path | None, encoding: str = "utf-8") -> Iterator[TextIO]:
    """What is written reaches `path`, or standard output, only once the block has ended well."""
    file = path.resolve() if path and not is_stream(path) else None
    with _renamed(file, encoding) if file else _spooled(path, encoding) as output:
        yield output


def is_stream(path: Path) -> bool:
    return path.parent == Path("/dev") or (path.exists() and not path.is_file())


@contextmanager
def _renamed(path: Path, encoding: str) -> Iterator[TextIO]:
    partial = path.with_name(PARTIAL_FILES.replace("*", secrets.token_hex(6)))
    try:
        with partial.open("x", encoding=encoding, newline="") as output:
            if path.exists():
                shutil.copymode(path, partial)
            yield output
            output.flush()
            os.fsync(output.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _spooled(path: Path | None, encoding: str) -> Iterator[TextIO]:
    """A slow reader then holds no snapshot open, and `> file` gets nothing from a failed query."""
    with (
        path.open("wb") if path else nullcontext(sys.stdout.buffer) as target,
        tempfile.TemporaryFile("w+", encoding=encoding, newline="") as spool,
    ):
        yield spool
        spool.seek(0)
        _copy(spool, target.fileno(), encoding)


def _copy(source: IO[str], descriptor: int, encoding: str) -> None:
    before = os.fstat(descriptor)
    try:
        while block := source.read(_BLOCK_SIZE).encode(encoding):
            while block:
                block = block[os.write(descriptor, block) :]
    except BaseException:
        # The disk under `> file` may have filled at the end of a row.
        if stat.S_ISREG(before.st_mode):
            os.ftruncate(descriptor, before.st_size)
        raise
