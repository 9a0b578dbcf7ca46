"""Reading credits from CSV, as people and spreadsheets save it."""

from .options import DoubtfulSheet, SheetOptions
from .reader import is_sheet, read_sheet

__all__ = ["DoubtfulSheet", "SheetOptions", "is_sheet", "read_sheet"]
