"""Reading a CloudEvents envelope into a typed message, or into the reason why not."""

import difflib
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from ..values import jsontext
from ..values.limits import MAX_ID_LENGTH
from ..values.refusals import Refused, internal_error
from ..values.trace_context import read_traceparent
from . import TYPES, Data

DEFAULT_SOURCE = "default"
_ERRORS_SHOWN = 5


@dataclass(frozen=True, slots=True)
class Envelope:
    """As much of a message as could be read. It has either `data` or a `refusal`."""

    id: str | None = None
    source: str = DEFAULT_SOURCE
    type: str | None = None
    # None where the content could not be read, so that it takes no idempotency key.
    fingerprint: str | None = None
    data: Data | None = None
    refusal: Refused | None = None
    preview: bool = False
    traceparent: str | None = None
    # The `effect` of a preview. The message is refused if it would now do anything else.
    expect: str | None = None


def read_envelope(raw: bytes) -> Envelope:
    """Never raises, since the messages behind this one would wait for ever."""
    message_id, source, kind, digest, preview = None, DEFAULT_SOURCE, None, None, False
    trace = None
    try:
        event = jsontext.read_untrusted(raw)
        if not isinstance(event, dict):
            raise Refused("invalid_message", "a message is a JSON object with id, type and data")
        trace = read_traceparent(event.get("traceparent"))
        message_id = _attribute(event, "id")
        source = _attribute(event, "source", DEFAULT_SOURCE)
        if not jsontext.is_plainly_storable(raw):
            jsontext.check_storable(event)
        if not isinstance(flag := event.get("preview", False), bool):
            raise Refused("invalid_message", "preview: must be true or false")
        preview = flag
        expect = None if event.get("expect") is None else _attribute(event, "expect")
        kind = _attribute(event, "type").lower()
        digest = jsontext.fingerprint([kind, event.get("data")])
        if event.get("specversion", "1.0") != "1.0":
            digest = None
            raise Refused("invalid_message", 'specversion: must be "1.0"')
        data = read_data(kind, event.get("data"))
    except Refused as refusal:
        return Envelope(message_id, source, kind, digest, None, refusal, preview, trace)
    except Exception as error:
        # Without a fingerprint it takes no key, so it can be sent again once the fault is mended.
        return Envelope(message_id, source, kind, None, None, internal_error(error), preview, trace)
    return Envelope(message_id, source, kind, digest, data, None, preview, trace, expect)


def reread(kind: str, body: bytes) -> tuple[Data, str | None]:
    """The `data` and `expect` of a stored message, whose text intake has already checked."""
    event = jsontext.reread(body)
    try:
        return read_data(kind, event["data"]), event.get("expect")
    except Refused as error:
        # Only a release that knows more than this one can have accepted it.
        raise ValueError(f"this release cannot read the message: {error.detail}") from None


def read_data(kind: str, data: object) -> Data:
    if kind not in TYPES:
        near = difflib.get_close_matches(kind, TYPES, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"known types are {', '.join(TYPES)}"
        raise Refused("invalid_message", f"type: {kind!r} is unknown; {hint}")
    if not isinstance(data, dict):
        raise Refused("invalid_message", "data: must be a JSON object")
    try:
        return TYPES[kind].model_validate(data)
    except ValidationError as error:
        raise Refused("invalid_message", explain(error, "data")) from None


def explain(error: ValidationError, *root: str) -> str:
    """Each field and its fault, in a line. Unknown fields lead, as they often explain the rest."""
    faults = error.errors(include_url=False, include_input=False, include_context=False)
    faults.sort(key=lambda fault: fault["type"] != "extra_forbidden")
    wording = {
        "extra_forbidden": "unknown field",
        "missing": "is required",
        "model_type": "must be an object",
    }
    causes = [
        f"{jsontext.field_name((*root, *fault['loc']))}: "
        + wording.get(fault["type"], fault["msg"].removeprefix("Value error, "))
        for fault in faults[:_ERRORS_SHOWN]
    ]
    if len(faults) > _ERRORS_SHOWN:
        causes.append(f"and {len(faults) - _ERRORS_SHOWN} more")
    return "; ".join(causes)


def _attribute(event: dict[str, Any], name: str, default: str | None = None) -> str:
    value = event.get(name)
    value = default if value is None else value
    if value is None:
        raise Refused("invalid_message", f"{name}: is required")
    if not isinstance(value, str) or not 0 < len(value) <= MAX_ID_LENGTH:
        raise Refused("invalid_message", f"{name}: must be text of 1 to {MAX_ID_LENGTH} characters")
    if not jsontext.is_storable(value):
        jsontext.check_storable(value, (name,))
    return value
