"""Commands that show what needs a person, and settle it."""
