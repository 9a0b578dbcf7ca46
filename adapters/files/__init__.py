"""Reading files: JSON messages in their usual layouts, UBL invoices, and credits in CSV."""

from .reader import UnreadableFile, read_inputs
from .sheets import DoubtfulSheet, SheetOptions

__all__ = ["DoubtfulSheet", "SheetOptions", "UnreadableFile", "read_inputs"]
