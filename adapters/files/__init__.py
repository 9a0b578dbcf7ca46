"""Reading messages from files: JSON in its usual layouts, and UBL invoices."""

from .reader import UnreadableFile, check_readable, read_messages

__all__ = ["UnreadableFile", "check_readable", "read_messages"]
