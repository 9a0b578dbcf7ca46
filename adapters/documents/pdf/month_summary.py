"""A closed month on one page."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import resources

from .fonts import FontShelf
from .typesetter import typeset

Rows = Sequence[Mapping[str, object]]
# Each section's title, its columns of words, and its columns of figures.
_SECTIONS = {
    "series": ("Numbers", "series first_number last_number", "count"),
    "totals": ("Documents issued", "series currency", "count net tax total"),
    "tax": (
        "Tax, replacement invoices included",
        "jurisdiction category currency",
        "rate base tax books_base books_tax",
    ),
    "rollforward": (
        "Owed to customers",
        "account currency",
        "opening issued imported applied paid_out reversed expired transferred closing"
        " books_closing",
    ),
    "open": ("Still open", "kind currency", "count amount"),
}
_IN_WORDS = ("series", "account", "kind")


def write_summary(
    title: str,
    facts: Mapping[str, str],
    figures: Mapping[str, Rows],
    closed_at: datetime,
    shelf: FontShelf,
) -> bytes:
    fonts = shelf.fonts()
    data = {
        "title": title,
        "fonts": shelf.families(fonts),
        "facts": list(facts.items()),
        "sections": [_section(*layout, figures[name]) for name, layout in _SECTIONS.items()],
    }
    files = {
        "main.typ": (resources.files(__package__) / "month_summary.typ").read_bytes(),
        "summary.json": json.dumps(data).encode(),
    }
    return typeset(files, fonts, timestamp=closed_at.astimezone(UTC).replace(microsecond=0))


def _section(title: str, labels: str, numbers: str, rows: Rows) -> dict[str, object]:
    columns = [*labels.split(), *(x for x in numbers.split() if any(x in row for row in rows))]
    return {
        "title": title,
        "labels": len(labels.split()),
        "columns": [_in_words(name) for name in columns],
        "rows": [[_cell(name, row.get(name)) for name in columns] for row in rows],
    }


def _cell(column: str, value: object) -> str:
    text = "" if value is None else str(value)
    return _in_words(text) if column in _IN_WORDS else text


def _in_words(name: str) -> str:
    return name.replace("_", " ").capitalize()
