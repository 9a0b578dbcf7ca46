"""Opening a file and handing it to the reader that its content calls for."""

import errno
import os
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from creditnotes.domain.engine.csv_credits import Sheet
from creditnotes.domain.messages.incoming import Incoming
from creditnotes.domain.values.jsontext import is_storable, storable

from .cursor import Cursor
from .decoding import decode_chunks, detect_encoding
from .faults import MAX_EXCERPT_BYTES, origin
from .formats import ACCEPTED, foreign_format, is_pdf, is_xml, may_be_table, read_head
from .jsonstream import read_json
from .sheets import SheetOptions, is_sheet, is_workbook, read_sheet
from .ubl import read_ubl

_STANDARD_INPUT = Path("-")
_CHUNK_BYTES = 64 * 1024
# A name such as /dev/fd/63 says nothing about the invoice that comes through it.
_DESCRIPTOR_FOLDERS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))


class UnreadableFile(Exception):
    """The file cannot be opened at all."""


def check_readable(path: Path) -> None:
    """Raise `UnreadableFile` unless `path` can be opened. A pipe is left untouched."""
    try:
        if path != _STANDARD_INPUT and stat.S_ISFIFO(path.stat().st_mode):
            # Opening a pipe waits for its writer, and closing it again would end that writer.
            if not os.access(path, os.R_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            return
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    with _open(path):
        return


def read_inputs(paths: Sequence[Path], options: SheetOptions) -> Iterator[Incoming | Sheet]:
    """The files' messages and sheets, in order. What must stop the command is raised at once.

    A pipe can be read only once, so a sheet in one is checked when its turn comes.
    """
    for path in paths:
        check_readable(path)
    sheets = {path: _sheet_in(path, options) for path in paths if _can_be_read_twice(path)}
    return chain.from_iterable(
        [sheet] if (sheet := sheets.get(path)) else _read_file(path, options) for path in paths
    )


def read_content(
    chunks: Iterator[bytes], name: str, stem: str | None, options: SheetOptions
) -> Iterator[Incoming | Sheet]:
    """Bad content comes out as a fault. Only a sheet that leaves a doubt raises."""
    head = read_head(chunks)
    content = chain([head], chunks)
    if is_pdf(head):
        yield read_ubl(content, name, stem, is_pdf=True)
    elif is_xml(head):
        yield read_ubl(content, name, stem)
    elif _holds_sheet(head):
        yield read_sheet(content, name, options)
    elif kind := foreign_format(head):
        yield Incoming(head[:MAX_EXCERPT_BYTES], origin(name, 1), f"the file is {kind}; {ACCEPTED}")
    else:
        encoding = detect_encoding(head)
        yield from read_json(Cursor(decode_chunks(content, encoding)), name, encoding)


def _read_file(path: Path, options: SheetOptions) -> Iterator[Incoming | Sheet]:
    name = "standard input" if path == _STANDARD_INPUT else _readable(path.name)
    with _open(path) as stream:
        stem = None if _is_nameless(path) else _readable(path.stem)
        try:
            yield from read_content(_chunks(stream), name, stem, options)
        except OSError as error:
            yield Incoming(b"", name, f"the rest of the file cannot be read: {_cause(error)}")


def _sheet_in(path: Path, options: SheetOptions) -> Sheet | None:
    with _open(path) as stream:
        try:
            head = read_head(chunks := _chunks(stream))
            if is_xml(head) or not _holds_sheet(head):
                return None
            return read_sheet(chain([head], chunks), _readable(path.name), options)
        except OSError as error:
            raise _unreadable(path, error) from None


def _holds_sheet(head: bytes) -> bool:
    return is_workbook(head) or (may_be_table(head) and is_sheet(head))


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    # read1 returns what a pipe holds now, where read would wait for a full chunk.
    return iter(partial(getattr(stream, "read1", stream.read), _CHUNK_BYTES), b"")


def _is_nameless(path: Path) -> bool:
    return path == _STANDARD_INPUT or path.parent in _DESCRIPTOR_FOLDERS


def _can_be_read_twice(path: Path) -> bool:
    return not _is_nameless(path) and path.is_file()


def _readable(name: str) -> str:
    """A file name as storable text. UTF-8 is tried too, so an ASCII locale changes no id."""
    if is_storable(name):
        return name
    return storable(os.fsencode(name).decode(errors="surrogateescape"))


def _open(path: Path) -> AbstractContextManager[BinaryIO]:
    if path == _STANDARD_INPUT:
        if sys.stdin is None:
            raise UnreadableFile("cannot read standard input: it is closed")
        return nullcontext(sys.stdin.buffer)
    try:
        return path.open("rb")
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> UnreadableFile:
    return UnreadableFile(storable(f"cannot read {path}: {_cause(error)}"))


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
