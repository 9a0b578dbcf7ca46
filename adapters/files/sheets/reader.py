"""A whole file of credits, read to its end before any row may be sent."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from creditnotes.domain.engine.csv_credits import CreditRow, Sheet, digest, steady
from creditnotes.domain.values.jsontext import storable
from creditnotes.domain.values.refusals import Refused

from ..faults import origin
from . import others
from .header import Header, column_letters, find_header, squashed
from .options import Ambiguous, DoubtfulSheet, SheetOptions, quoted
from .rows import DoubtfulCell, is_reason, read_row
from .text import decode, stated_encoding, tidy

MAX_SHEET_BYTES = 64 * 1024 * 1024
# How spreadsheets are told to keep an id such as 007 as text.
_KEPT_AS_TEXT = re.compile(r'="([^"]*)"|\'([0-9]+)')
_SPACE_AROUND = " \t\n\xa0\u200b\u200e\u200f\u2060\u202f\u3000"
_CENTS = re.compile(r"[0-9]{1,3}(\.[0-9]+)?( ?[^\w\s])?")
_LINES_NAMED = 10
_ZIP = b"PK\x03\x04"
_WORKBOOK_MEMBER = re.compile(
    rb"xl/(workbook|worksheets|styles|theme|_rels)|opendocument\.spreadsheet"
)


def is_sheet(head: bytes) -> bool:
    return bool(find_header(tidy(head.decode(stated_encoding(head) or "utf-8", "replace"))))


def is_workbook(head: bytes) -> bool:
    """A zip archive that starts as a spreadsheet does."""
    return head.startswith(_ZIP) and bool(_WORKBOOK_MEMBER.search(head))


def read_sheet(chunks: Iterable[bytes], name: str, options: SheetOptions) -> Sheet:
    """Raises `DoubtfulSheet` unless every row is either clear or clearly wrong."""
    raw = bytearray()
    for chunk in chunks:
        raw += chunk
        if len(raw) > MAX_SHEET_BYTES:
            raise DoubtfulSheet(name, [f"it is larger than {MAX_SHEET_BYTES:,} bytes; split it"])
    if raw.startswith(_ZIP):
        from .workbook import workbook_text

        text, remarks = workbook_text(bytes(raw), name, options.decimal_mark)
        header = find_header(text)
        assert header
        sheet = _Reader(name, header, options, None).read(text)
        return replace(sheet, remarks=[*sheet.remarks, *map(storable, remarks)])
    try:
        text, guess = decode(bytes(raw), options.encoding)
    except Ambiguous as doubt:
        raise DoubtfulSheet(name, [str(doubt)]) from None
    if not (header := find_header(text)):
        raise DoubtfulSheet(name, ["no header is found in that encoding; save the file as UTF-8"])
    return _Reader(name, header, options, guess).read(text)


class _Reader:
    def __init__(self, name: str, header: Header, options: SheetOptions, guess: str | None) -> None:
        self.name, self.header, self.options, self.guess = name, header, options, guess
        self.doubts: list[str] = []
        self.passed_over: list[int] = []
        self.unnamed_in_use: set[int] = set()
        self.first_lines: dict[str, int] = {}
        self.lines_in_doubt = header.may_name_lines
        # A spreadsheet's rows fall behind the file's lines where a cell holds a line end.
        self.line = self.row = header.line + 1

    def read(self, text: str) -> Sheet:
        lines = io.StringIO(text, newline="")
        above = [lines.readline() for _ in range(self.header.line + self.header.height)]
        titles = above[: self.header.line]
        self.row -= bool(titles) and titles[0].strip('"').lower().startswith("sep=")
        self._check_titles(titles)
        self.passed_over += [n for n, x in enumerate(titles, 1) if squashed(x) not in ("", "sep")]
        for place, doubt in self.header.doubts:
            self._doubt(place, doubt)
        rows = [] if self.doubts else list(self._rows(lines))
        if self.doubts:
            raise DoubtfulSheet(self.name, self.doubts)
        remarks = [storable(remark) for remark in self._remarks()]
        return Sheet(self.name, rows, remarks, self.header.by_number)

    def _check_titles(self, titles: list[str]) -> None:
        """Sorting a whole sheet can move its header below some of the rows, or all."""
        for line, title in enumerate(titles, 1):
            named = self._named(self.header.split(title))
            if is_reason(named.get("reason")) and others.looks_like_amount(named.get("credit", "")):
                self.doubts.append(
                    f"line {line}: this credit stands above the header, which is in line"
                    f" {self.line}; move the header to the top"
                )
                return

    def _rows(self, lines: io.StringIO) -> Iterator[CreditRow]:
        separator = self.header.separator
        # Strict quoting is what finds a quote left open, but it allows no padding after one.
        padding = re.compile(f'(?<=[^"{separator}]") +(?=[{separator}\n]|\\Z)')
        unpadded = (padding.sub("", line) if '" ' in line else line for line in lines)
        records = csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True)
        first_line = self.header.line + self.header.height + 1
        while True:
            self.line, self.row = first_line + records.line_num, self.row + 1
            try:
                if (record := next(records, None)) is None:
                    return
            except csv.Error:
                self._doubt(None, 'a quote (") is not closed, or text follows it; write "" for one')
                return
            cells = [_value(cell) for cell in record]
            if not any(cells):
                continue
            if again := self.header.again(cells):
                if not self.header.agrees_with(again):
                    self._doubt(None, "a header with other columns; give its rows their own file")
                    return
                self.passed_over.append(self.line)
            elif self._fits(cells) and (row := self._row(cells)):
                yield row

    def _fits(self, cells: list[str]) -> bool:
        """Whether the cells lie under their headings. An unquoted separator shifts the rest."""
        header, separator = self.header, self.header.separator
        width, credit = len(header.cells), header.places["credit"]
        if separator == "," and self._is_split_amount(cells, credit):
            amount = quoted(f"{cells[credit]},{cells[credit + 1]}")
            self._doubt(credit, f"{amount} may be one amount; quote it, or use a decimal point")
        elif beyond := next((n for n in range(width, len(cells)) if cells[n]), None):
            cause = f"is under no heading; quote any cell that holds {separator!r}"
            self._doubt(beyond, f"{quoted(cells[beyond])} {cause}")
        elif swallowed := [n for n, x in enumerate(cells) if self._holds_rows(x)]:
            self._doubt(swallowed[0], 'this cell seems to hold other rows; look for a stray "')
        else:
            self.unnamed_in_use.update(n for n in header.ignored if n < len(cells) and cells[n])
            return True
        return False

    def _is_split_amount(self, cells: list[str], credit: int) -> bool:
        if len(cells) <= credit + 1 or not _CENTS.fullmatch(cells[credit + 1]):
            return False
        header = self.header
        is_misplaced = (
            len(cells) > len(header.cells)
            or not header.cells[credit + 1]
            or any(header.places.get(name) == credit + 1 for name in ("description", "memo"))
        )
        return is_misplaced and cells[credit][-1:].isdigit()

    def _holds_rows(self, cell: str) -> bool:
        separator, least = self.header.separator, max(2, max(self.header.places.values()))
        return "\n" in cell and any(
            len(parts := line.split(separator)) > least
            and others.looks_like_amount(parts[self.header.places["credit"]])
            for line in cell.split("\n")[1:]
        )

    def _named(self, cells: list[str]) -> dict[str, str]:
        places = self.header.places
        return {name: cells[n] for name, n in places.items() if n < len(cells) and cells[n]}

    def _row(self, cells: list[str]) -> CreditRow | None:
        named, place = self._named(cells), origin(self.name, self.line)
        if others.is_row_in_one_cell(cells):
            cause = f"the whole row is in one cell; part its cells with {self.header.separator!r}"
            return CreditRow(origin=place, refusal=Refused("invalid_message", cause))
        if others.is_total(cells, named) or others.is_comment(cells, named):
            self.passed_over.append(self.line)
            return None
        try:
            row = read_row(
                named, place, self.header.currencies, self.options.decimal_mark, self.guess
            )
        except DoubtfulCell as doubt:
            self._doubt(self.header.places[doubt.column], str(doubt))
            return None
        if row.is_percent:
            self._check_no_line_is_meant(cells)
        return row if row.refusal else self._unless_repeated(row)

    def _check_no_line_is_meant(self, cells: list[str]) -> None:
        """A percentage of the whole invoice would be more than one of a line."""
        for place in self.lines_in_doubt:
            if any(cells[place : place + 1]):
                heading = quoted(self.header.cells[place])
                doubt = f"is {heading} meant as invoice_line_id? Name it so, or unlike it"
                self._doubt(place, f"{doubt} to credit a percentage of the whole invoice")
                # Once is enough, as it is the heading that must change.
                self.lines_in_doubt = []

    def _unless_repeated(self, row: CreditRow) -> CreditRow:
        if row.id:
            key, cause = digest("id", steady(row.id)), "has this id too; give each row its own"
        else:
            data = row.data() | {"currency": None if row.invoice_id else row.currencies[0]}
            key = digest(*sorted(f"{x}" for x in data.items() if x[1]))
            cause = "is the same credit; if both are meant, give each an id or a description"
        first = self.first_lines.setdefault(key, self.line)
        if first == self.line:
            return row
        return replace(row, refusal=Refused("duplicate_row", f"line {first} {cause}"))

    def _doubt(self, place: int | None, doubt: str) -> None:
        cell = "" if place is None else f", cell {column_letters(place)}{self.row}"
        self.doubts.append(f"line {self.line}{cell}: {doubt}")

    def _remarks(self) -> Iterator[str]:
        if self.guess:
            yield f"The file is not UTF-8, and was read as {self.guess}; --encoding sets another."
        headings = self.header.cells
        if ignored := [n for n in self.header.ignored if headings[n] or n in self.unnamed_in_use]:
            names = (quoted(headings[n]) if headings[n] else column_letters(n) for n in ignored)
            yield f"Ignored columns: {', '.join(names)}."
        if lines := self.passed_over:
            more = f" and {len(lines) - _LINES_NAMED:,} more" if lines[_LINES_NAMED:] else ""
            named = ", ".join(map(str, lines[:_LINES_NAMED]))
            yield f"Ignored lines (titles, totals or comments): {named}{more}."


def _value(cell: str) -> str:
    cell = cell.strip(_SPACE_AROUND)
    kept = _KEPT_AS_TEXT.fullmatch(cell) if cell[:1] in ("=", "'") else None
    return (kept[1] or kept[2] or "") if kept else cell
