"""JSON in which numbers stay exact, and the checks that outside text must pass."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

import msgspec

from .limits import MAX_MESSAGE_BYTES, MAX_NESTING
from .refusals import Refused

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_MAX_NUMBER_LENGTH = 100


def _encode_other(value: object) -> str:
    if isinstance(value, Fraction):
        return str(value)
    raise NotImplementedError(f"{type(value).__name__} has no JSON form")


_encoder = msgspec.json.Encoder(decimal_format="number", enc_hook=_encode_other)
_decoder = msgspec.json.Decoder(float_hook=Decimal)


encode = _encoder.encode


def dumps(value: object) -> str:
    return _encoder.encode(value).decode()


def dumps_sharing(objects: Sequence[Mapping[str, Any]], field: str) -> Iterator[bytes]:
    """As `encode` for each, but a `field` that one shares with the one before is encoded once."""
    shared, encoded = object(), msgspec.Raw()
    for members in objects:
        if members[field] is not shared:
            shared = members[field]
            encoded = msgspec.Raw(_encoder.encode(shared))
        yield encode({**members, field: encoded})


def loads(text: str | bytes) -> Any:
    """Read JSON that this program wrote or has already checked."""
    return _decoder.decode(text)


def reread(raw: bytes) -> Any:
    """Read what `read_untrusted` has passed, which may have a byte-order mark or be UTF-16."""
    try:
        return _decoder.decode(raw)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return json.loads(raw, parse_float=Decimal)


def storable(text: str) -> str:
    """`text` with what PostgreSQL cannot hold spelled as escapes, for use in reports."""
    return _UNSTORABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def is_storable(text: str) -> bool:
    return not _UNSTORABLE.search(text)


def read_untrusted(raw: bytes) -> Any:
    """Parse one message from outside, or refuse it with the place and the cause."""
    if len(raw) > MAX_MESSAGE_BYTES:
        raise _unreadable(f"the message has {len(raw):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")
    try:
        return _untrusted.decode(raw.decode(json.detect_encoding(raw), "surrogatepass"))
    except json.JSONDecodeError as error:
        place = f"column {error.colno}"
        if error.lineno > 1:
            place = f"line {error.lineno} of the message, {place}"
        raise _unreadable(f"not valid JSON at {place}: {error.msg}") from None
    except UnicodeDecodeError as error:
        raise _unreadable(f"byte {error.start + 1} is not valid {error.encoding.upper()}") from None
    except RecursionError:
        raise _unreadable(f"the message is nested deeper than {MAX_NESTING} levels") from None


def is_plainly_storable(raw: bytes) -> bool:
    """Whether valid JSON passes `check_storable`, as far as a glance at its bytes can tell."""
    is_shallow = raw.count(b"{") + raw.count(b"[") < MAX_NESTING
    # In UTF-8, every surrogate starts with this byte. In UTF-16, JSON's own signs hold a NUL.
    return is_shallow and b"\\u" not in raw and b"\xed" not in raw and b"\x00" not in raw


def check_storable(value: object, path: tuple[str | int, ...] = ()) -> None:
    """Refuse deep nesting, and text with a NUL or a lone surrogate."""
    if isinstance(value, str):
        if _UNSTORABLE.search(value):
            raise _unreadable(f"{field_name(path)}: text holds a NUL or a lone surrogate")
    elif isinstance(value, dict | list):
        if len(path) >= MAX_NESTING:
            raise _unreadable(f"{field_name(path[:3])}: nested deeper than {MAX_NESTING} levels")
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(key, str) and _UNSTORABLE.search(key):
                check_storable(key, (*path, key))
            check_storable(item, (*path, key))


def field_name(path: tuple[str | int, ...]) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:80]}" for step in path)
    return storable("".join(steps).removeprefix(".")) or "message"


def fingerprint(value: object) -> str:
    """A digest that key order, white space and the spelling of numbers do not change.

    Digests are stored and compared for good, so this form must never change.
    """
    return hashlib.sha256(_canonical_form.encode(value).encode()).hexdigest()[:32]


def _canonical(value: object) -> object:
    if not isinstance(value, Decimal):
        raise TypeError(f"{type(value).__name__} has no JSON form")
    numerator, denominator = value.as_integer_ratio()
    # No accepted text holds a NUL, so this cannot be mistaken for one.
    return numerator if denominator == 1 else f"\x00{numerator}/{denominator}"


def _unreadable(detail: str) -> Refused:
    return Refused("invalid_message", detail)


def _decimal(text: str) -> Decimal:
    try:
        if len(text) <= _MAX_NUMBER_LENGTH and abs((number := Decimal(text)).adjusted()) <= 400:
            return number
    except InvalidOperation:
        pass
    raise _unreadable(f"the number {text[:30]} is too large or too long")


def _integer(text: str) -> int:
    return int(text) if len(text) <= _MAX_NUMBER_LENGTH else int(_decimal(text))


def _constant(text: str) -> None:
    raise _unreadable(f"{text} is not a JSON number")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise _unreadable(f"the field {field_name((key,))!r} is given twice")
            seen.add(key)
    return members


_untrusted = json.JSONDecoder(
    parse_float=_decimal, parse_int=_integer, parse_constant=_constant, object_pairs_hook=_object
)
_canonical_form = json.JSONEncoder(sort_keys=True, separators=(",", ":"), default=_canonical)
