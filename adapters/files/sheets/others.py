"""Lines that are no credits. To take one for a credit, or a credit for one, costs money."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

_TOTAL_WORD = re.compile(
    r"(grand|sub|sous|zwischen|gesamt|end)?-?"
    r"(totals?|totale|totaal|totaux|sum|summe|somme|suma|gesamt|ergebnis|betrag)"
)
_AMOUNT = re.compile(r"\W*([A-Z]{3} ?)?[0-9][0-9., ]*(\W*| ?[A-Z]{3})")
_LONGEST_LABEL = 80


def is_total_label(cell: str) -> bool:
    """`Total:`, `Zwischensumme` or `Total (12 rows)`, but not an id such as `total-energies`."""
    words = unicodedata.normalize("NFKC", cell[:_LONGEST_LABEL]).casefold().split()
    return any(_TOTAL_WORD.fullmatch(word.strip(":.*=()")) for word in words)


def looks_like_amount(cell: str) -> bool:
    return bool(_AMOUNT.fullmatch(cell[:40].strip()))


def is_total(cells: Sequence[str], named: Mapping[str, str]) -> bool:
    """`named` has the cells that are not empty, by column. A total may count the reasons."""
    if any(letter.isalpha() for letter in named.get("reason", "")):
        return False
    if whom := [named[name] for name in ("invoice_id", "customer_id") if name in named]:
        return is_total_label(whom[0])
    is_bare_sum = "credit" in named and sum(map(bool, cells)) == 1 + ("currency" in named)
    return is_bare_sum or any(map(is_total_label, cells))


def is_comment(cells: Sequence[str], named: Mapping[str, str]) -> bool:
    (first, *rest) = filter(None, cells)
    is_prose = not first[0].isalnum() or " " in first
    return is_prose and not rest and not named.keys() & {"credit", "reason"}


def is_row_in_one_cell(cells: Sequence[str]) -> bool:
    """As when a row with another separator was pasted in."""
    (first, *rest) = filter(None, cells)
    if rest or first.startswith("# "):
        return False
    splits = (first.split(separator) for separator in ",;\t|")
    return any(len(parts) > 2 and any(map(looks_like_amount, parts)) for parts in splits)
