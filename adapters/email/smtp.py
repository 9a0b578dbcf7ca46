"""One connection for each email. The class of an error says what is safe next."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

import aiosmtplib
from aiosmtplib import errors

from ..providers.api import is_loopback
from ..providers.errors import (
    BadCredentials,
    BadSetup,
    Declined,
    NotYet,
    OutcomeUnknown,
    ProviderError,
    Unavailable,
)

CONNECT_SECONDS, SEND_SECONDS, _QUIT_SECONDS = 20, 120, 2
_CLOSING, _LOGIN_NEEDED = 421, 530


@dataclass(frozen=True)
class MailServer:
    host: str
    port: int
    tls: Literal["at_once", "starttls", "none"]
    user: str = ""
    password: str = field(default="", repr=False)

    @classmethod
    def at(cls, url: str) -> Self:
        parts = urlsplit(url)
        host, login = (
            parts.hostname or "",
            (unquote(x or "") for x in (parts.username, parts.password)),
        )
        if parts.scheme == "smtps":
            return cls(host, parts.port or 465, "at_once", *login)
        return cls(host, parts.port or 587, "none" if is_loopback(url) else "starttls", *login)

    async def send(self, sender: str, recipient: str, mail: bytes) -> None:
        """Returns once the server has taken the mail."""
        async with self.session() as client:
            try:
                async with asyncio.timeout(SEND_SECONDS):
                    await client.sendmail(sender, [recipient], mail, timeout=SEND_SECONDS)
            except errors.SMTPRecipientsRefused as refusal:
                raise _refused(refusal.recipients[0]) from None
            except errors.SMTPResponseException as refusal:
                raise _refused(refusal) from None
            except (errors.SMTPException, OSError) as error:
                raise OutcomeUnknown(f"the mail server stopped answering: {error}") from None

    @asynccontextmanager
    async def session(self) -> AsyncIterator[aiosmtplib.SMTP]:
        """Connected, encrypted and logged in."""
        client = aiosmtplib.SMTP(
            hostname=self.host,
            port=self.port,
            use_tls=self.tls == "at_once",
            start_tls=False,
            timeout=CONNECT_SECONDS,
        )
        try:
            await self._open(client)
            yield client
            with suppress(errors.SMTPException, OSError):
                await client.quit(timeout=_QUIT_SECONDS)
        finally:
            client.close()

    async def _open(self, client: aiosmtplib.SMTP) -> None:
        place = f"{self.host}:{self.port}"
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                await client.connect()
                if self.tls == "starttls":
                    await client.ehlo()
                    if not client.supports_extension("starttls"):
                        raise BadSetup(
                            f"{place} offers no STARTTLS, and mail is never sent without"
                        )
                    await client.starttls()
                if self.user:
                    await client.login(self.user, self.password)
        except errors.SMTPResponseException as refusal:
            is_login = isinstance(refusal, errors.SMTPAuthenticationError)
            fault = Unavailable if refusal.code < 500 else BadCredentials if is_login else BadSetup
            raise fault(f"{place} answered {_reply(refusal)}") from None
        except (errors.SMTPException, OSError) as error:
            is_transient = isinstance(error, OSError) and not any(
                isinstance(each, ssl.SSLCertVerificationError) for each in (error, error.__cause__)
            )
            fault = Unavailable if is_transient else BadSetup
            raise fault(f"cannot use {place}: {str(error) or 'it did not answer'}") from None


def _refused(refusal: errors.SMTPResponseException) -> ProviderError:
    text = f"the mail server answered {_reply(refusal)}"
    if refusal.code == _LOGIN_NEEDED:
        return BadCredentials(text)
    if refusal.code == _CLOSING:
        return Unavailable(text)
    if refusal.code >= 500:
        return Declined(text)
    return NotYet(text) if refusal.code >= 400 else OutcomeUnknown(text)


def _reply(refusal: errors.SMTPResponseException) -> str:
    return f"{refusal.code} {' '.join(refusal.message.split())[:300]}"
