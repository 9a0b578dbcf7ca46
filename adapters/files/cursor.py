"""A place in streamed text, with as much look-ahead as is asked for and no more."""

import re
from collections.abc import Iterator


class Cursor:
    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text = ""
        self._at = 0
        self.line = 1
        # Characters already passed on this line.
        self.column = 0

    def peek(self, size: int) -> str:
        """The next `size` characters, or fewer at the end of the text."""
        self._fill(size)
        return self._text[self._at : self._at + size]

    def peek_line(self, limit: int) -> str:
        """Up to and with the next line end, cut at `limit`. It waits for no later line."""
        while (end := self._text.find("\n", self._at, self._at + limit)) < 0:
            held = len(self._text) - self._at
            if held >= limit or not self._fill(held + 1):
                return self._text[self._at : self._at + limit]
        return self._text[self._at : end + 1]

    def advance(self, size: int) -> None:
        """Pass characters that have been peeked at."""
        end = self._at + size
        if line_ends := self._text.count("\n", self._at, end):
            self.line += line_ends
            self.column = end - self._text.rfind("\n", self._at, end) - 1
        else:
            self.column += size
        self._at = end

    def skip(self, run: re.Pattern[str]) -> None:
        """Pass a run of one class of characters, however long it is."""
        while self._fill(1) and (found := run.match(self._text, self._at)):
            self.advance(found.end() - self._at)

    def _fill(self, size: int) -> bool:
        held = len(self._text) - self._at
        if held < size:
            parts = []
            while held < size and (chunk := next(self._chunks, None)) is not None:
                parts.append(chunk)
                held += len(chunk)
            if parts:
                self._text, self._at = "".join([self._text[self._at :], *parts]), 0
        return held >= size
