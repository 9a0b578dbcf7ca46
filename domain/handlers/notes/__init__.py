"""Messages that make a note, or change one."""
