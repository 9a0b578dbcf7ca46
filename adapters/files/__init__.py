"""Reading files: JSON messages in their usual layouts, UBL invoices, and credits in CSV."""

from .reader import UnreadableFile, check_readable, read_inputs, read_messages
from .sheets import DoubtfulSheet, SheetOptions

__all__ = [
    "DoubtfulSheet",
    "SheetOptions",
    "UnreadableFile",
    "check_readable",
    "read_inputs",
    "read_messages",
]
