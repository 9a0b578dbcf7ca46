"""Finding the header below any title rows, the separator, and what each column holds."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field

from .amounts import currencies_for
from .options import quoted

COLUMNS = (
    *("id", "invoice_id", "customer_id", "currency", "entity", "credit", "reason"),
    *("description", "outcome", "memo", "custom_reason_code"),
)
_SEPARATORS = ",;\t|"
_LINES_SEARCHED = 100
_LONGEST_HEADER = 20_000
# Headings are often wrapped within their cells.
_TALLEST_HEADER = 6
_BY_SQUASHED = {name.replace("_", ""): name for name in COLUMNS}
_BRACKETED = re.compile(r"(.*?)(?:[(\[]([^()\[\]]*)[)\]]|[ _](?:in )?(\w{3}|\W))")
_HARMLESS_NOTES = ("optional", "required")
# Taken for extra columns, these would turn a note on an invoice into an untaxed one without.
_INVOICE_NAMES = re.compile(r"inv(oice)?s?(id|no|nr|num|number|ref|reference)?")


@dataclass
class Header:
    separator: str
    # Its first line, counted from 0, and how many it takes.
    line: int
    height: int
    cells: list[str]
    places: dict[str, int] = field(default_factory=dict)
    # From a heading such as "Credit (EUR)".
    currencies: tuple[str, ...] = ()
    ignored: list[int] = field(default_factory=list)
    # Each is a column's place, or None for the header as a whole, and what is wrong.
    doubts: list[tuple[int | None, str]] = field(default_factory=list)


def column_letters(place: int) -> str:
    return (column_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def squashed(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def find_header(text: str) -> Header | None:
    """The line that names the most columns, if any line could be a header of credits."""
    best = max(_candidates(text), key=lambda header: len(header.places), default=None)
    if not best or not best.places.keys() & {"invoice_id", "customer_id", "credit"}:
        return None
    _check(best)
    return best


def _candidates(text: str) -> Iterator[Header]:
    parts = text.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]
    lines = [part[:_LONGEST_HEADER] + "\n" for part in parts]
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            if separator in line or '"' in line:
                span = lines[number : number + _TALLEST_HEADER]
                records = csv.reader(span, delimiter=separator, skipinitialspace=True)
                if len(cells := [cell.strip() for cell in next(records)]) > 1:
                    yield _read(Header(separator, number, records.line_num, cells))


def _read(header: Header) -> Header:
    for place, cell in enumerate(header.cells):
        name = _BY_SQUASHED.get(squashed(cell))
        if parts := _BRACKETED.fullmatch(cell[:100]):
            named, note = _BY_SQUASHED.get(squashed(parts[1])), parts[2] or parts[3] or ""
            if named == "credit" and (currencies := currencies_for(note)):
                name, header.currencies = named, currencies
            elif note.lower() in _HARMLESS_NOTES:
                name = named
        if name == "credit" and "%" in cell:
            header.doubts.append((place, f"{quoted(cell)} must be an amount, not a percentage"))
        if "\n" in cell and cell.count(header.separator) > 1:
            header.doubts.append((place, 'this heading seems to hold rows; look for a stray "'))
        if name is None:
            header.ignored.append(place)
        elif header.places.setdefault(name, place) != place:
            first = column_letters(header.places[name])
            header.doubts.append((place, f"column {first} is {name} too; keep one of the two"))
    return header


def _check(header: Header) -> None:
    known = set(header.places)
    for place in header.ignored:
        cell = header.cells[place]
        if meant := _near_miss(cell, set(header.places)):
            known.add(meant)
            doubt = f"is {quoted(cell)} meant as {meant}? Name it so, or unlike it to be ignored"
            header.doubts.append((place, doubt))
    missing = [name for name in ("credit", "reason") if name not in known]
    if not known & {"invoice_id", "customer_id"}:
        missing.insert(0, "invoice_id (or customer_id and currency)")
    if missing:
        found = ", ".join(quoted(cell) for cell in header.cells[:30] if cell)
        header.doubts.append((None, f"there is no column {' or '.join(missing)}, only {found}"))


def _near_miss(cell: str, present: set[str]) -> str | None:
    """The absent column that this heading may be a slip for."""
    name = squashed(cell[:100])
    if "invoice_id" not in present and _INVOICE_NAMES.fullmatch(name):
        return "invoice_id"
    # An invoice has its customer, so a column such as "customer" beside it changes nothing.
    settled = present | {"id"} | ({"customer_id"} if "invoice_id" in present else set())
    absent = {short: column for short, column in _BY_SQUASHED.items() if column not in settled}
    unnoted = squashed(re.split(r"[(\[]", cell[:100])[0])
    for short, column in absent.items():
        is_scrambled = sorted(name) == sorted(short)
        if unnoted == short or is_scrambled or _edits(name, short) <= (1 if len(short) < 7 else 2):
            return column
    return None


def _edits(one: str, other: str) -> int:
    steps = difflib.SequenceMatcher(None, one, other).get_opcodes()
    return sum(max(b - a, d - c) for kind, a, b, c, d in steps if kind != "equal")
