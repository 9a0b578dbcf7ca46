"""How values read on a page. These are the templates' filters."""

import shlex
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
from markupsafe import Markup

from creditnotes.domain.values import jsontext

from .wording import how, in_words, message_in_words, sender_in_words, who, words

_MINUS = "\N{MINUS SIGN}"
_UNITS = ((86_400, "d"), (3_600, "h"), (60, "min"), (1, "s"))
_TONES = {
    "good": ("issued", "applied", "partially_applied", "paid", "succeeded", "done", "delivered"),
    "warn": ("draft", "pending_approval", "pending", "waiting", "open", "unknown", "paused"),
    "bad": ("failed", "rejected", "refused"),
}


def number(amount: str | int) -> str:
    """With thousands grouped, and every digit that it came with."""
    return f"{Decimal(amount):,f}".replace("-", _MINUS)


def money(amount: str, currency: str) -> Markup:
    return Markup('<span class="money">{} {}</span>').format(number(amount), currency)


def unsigned(amount: str) -> str:
    return amount.removeprefix("-")


def less(amount: str, other: str) -> str:
    return f"{Decimal(amount) - Decimal(other):f}"


def nonzero(amount: str | None) -> bool:
    return bool(amount and Decimal(amount))


def shell_words(command: str) -> list[str]:
    return shlex.split(command)


def as_json(value: object) -> str:
    return msgspec.json.format(jsontext.dumps(value))


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def tone(status: str | None) -> str:
    return next((name for name, statuses in _TONES.items() if status in statuses), "plain")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _utc(moment: datetime | str) -> datetime:
    return (datetime.fromisoformat(moment) if isinstance(moment, str) else moment).astimezone(UTC)


def _time(moment: datetime, shown: str) -> Markup:
    exact = moment.isoformat(timespec="seconds")
    return Markup('<time datetime="{0}" title="{0}">{1}</time>').format(exact, shown)


def when(moment: datetime | str, pattern: str = "%Y-%m-%d %H:%M UTC") -> Markup:
    return _time(_utc(moment), _utc(moment).strftime(pattern))


def day(moment: datetime | str) -> Markup:
    return when(moment, "%Y-%m-%d")


def duration(seconds: float) -> str:
    whole = max(0, int(seconds))
    size, unit = next((x for x in _UNITS if whole >= 2 * x[0]), _UNITS[-1])
    return f"{whole // size}\N{NO-BREAK SPACE}{unit}"


def ago(moment: datetime | str) -> Markup:
    return _time(
        _utc(moment), f"{duration((datetime.now(UTC) - _utc(moment)).total_seconds())} ago"
    )


FILTERS = (
    as_json,
    shell_words,
    number,
    money,
    unsigned,
    less,
    words,
    in_words,
    message_in_words,
    sender_in_words,
    who,
    how,
    sentence,
    tone,
    counted,
    when,
    day,
    duration,
    ago,
)
