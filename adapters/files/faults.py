"""How the readers report a place in a file, and how much of bad input they keep."""

MAX_EXCERPT_BYTES = 4096


def origin(name: str, line: int) -> str:
    return f"{name}, line {line}"


def excerpt(text: str) -> bytes:
    """The start of `text`, with undecodable bytes as they stood in the file."""
    return text[:MAX_EXCERPT_BYTES].encode(errors="surrogateescape")[:MAX_EXCERPT_BYTES]
