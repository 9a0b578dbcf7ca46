"""Standard Webhooks signatures."""

import base64
import hmac
import time
from collections.abc import Iterable

SECRET_PREFIX = "whsec_"
HOW_TO_MAKE_A_SECRET = f'make one with: echo "{SECRET_PREFIX}$(openssl rand -base64 32)"'


def key_of(secret: str) -> bytes:
    """The key that a secret holds. The error never quotes the secret."""
    encoded = secret.strip().removeprefix(SECRET_PREFIX).rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise ValueError(f"must be {SECRET_PREFIX} and then base64; {HOW_TO_MAKE_A_SECRET}")
    return key


def signed_headers(
    keys: Iterable[bytes], message_id: str, body: bytes, timestamp: int | None = None
) -> dict[str, str]:
    """The headers of one attempt, with a signature for each key. The time defaults to now."""
    seconds = str(int(time.time()) if timestamp is None else timestamp)
    content = f"{message_id}.{seconds}.".encode() + body
    digests = (base64.b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys)
    return {
        "webhook-id": message_id,
        "webhook-timestamp": seconds,
        "webhook-signature": " ".join(f"v1,{digest}" for digest in digests),
    }
