"""Structured logs on standard error: JSON, or aligned text on a terminal."""

import logging
import re
import sys
from collections.abc import Iterable
from typing import Any

import redis
import structlog
from msgspec.json import encode as _encode
from msgspec.json import format as _spaced
from structlog.typing import EventDict, FilteringBoundLogger, Processor

from creditnotes.adapters.postgres.database import is_transient

_PASSWORD_IN_URL = re.compile(r"(?<=://)([^/@\s:]*):[^@\s]*@|(?<=password=)[^&\s]+")
_TIME_STAMP = structlog.processors.TimeStamper(fmt="iso")
_writes_json_at_info = False


def without_secrets(text: str) -> str:
    return _PASSWORD_IN_URL.sub(
        lambda found: "***" if found[1] is None else f"{found[1]}:***@", text
    )


def _hide_secrets(_: Any, __: str, event: EventDict) -> EventDict:
    for name in ("event", "error", "exception"):
        if isinstance(event.get(name), str):
            event[name] = without_secrets(event[name])
    return event


def configure_logs(level: str) -> None:
    global _writes_json_at_info
    number = logging.getLevelNamesMapping()[level.upper()]
    steps: list[Processor] = [
        structlog.processors.add_log_level,
        _TIME_STAMP,
        # Plain tracebacks: richer ones show local variables, and those hold URLs and keys.
        structlog.processors.format_exc_info,
        _hide_secrets,
    ]
    renderer: Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        renderer = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    _writes_json_at_info = number <= logging.INFO and not sys.stderr.isatty()
    structlog.configure(
        processors=[*steps, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(number),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *steps],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, renderer],
        )
    )
    logging.basicConfig(handlers=[handler], level=max(number, logging.WARNING), force=True)


def log_each(lines: Iterable[dict[str, Any]]) -> None:
    """At the level `info`, for a batch's many lines. No secret is hidden in these."""
    logger = structlog.get_logger()
    if _writes_json_at_info:
        stamp = _TIME_STAMP(None, "info", {"level": "info"})
        text = b"".join([_spaced(_encode({**line, **stamp}), indent=0) + b"\n" for line in lines])
        sys.stderr.write(text.decode())
        sys.stderr.flush()
    elif logger.is_enabled_for(logging.INFO):
        for line in lines:
            logger.info(**line)


def describe(error: BaseException) -> str:
    """An error in a line, fit to store and show."""
    return without_secrets(f"{type(error).__name__}: {error}")[:1000]


def log_fault(log: FilteringBoundLogger, error: Exception, event: str | None = None) -> None:
    """For work that is tried again. An outage takes one line; anything else needs a traceback."""
    if is_transient(error) or isinstance(error, redis.RedisError):
        log.warning(event or "server unavailable; will try again", error=describe(error))
    else:
        log.error(event or "unexpected error; will try again", exc_info=error)
