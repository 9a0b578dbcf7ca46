"""The one error that this package raises."""

import textwrap

QUOTED_LINES = 15


class EmbeddedError(Exception):
    """An embedded server cannot run. The message names the cause and the fix."""


def quote_tail(output: str) -> str:
    lines = output.strip().splitlines()[-QUOTED_LINES:]
    return textwrap.indent("\n".join(lines) or "(nothing)", "    ")
