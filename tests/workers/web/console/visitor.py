"""A user of the console without a browser: it follows links and submits the forms on the page."""

import asyncio
from contextlib import asynccontextmanager

import httpx
import lxml.html

from tests.workers.web.api.serving import TOKEN, in_process

ORIGIN = "https://billing.test"


def with_provider(provider, origin=ORIGIN):
    return provider.settings | {"console_url": origin, "console_client_id": "console"}


class Page:
    def __init__(self, response):
        self.response, self.status, self.url = response, response.status_code, response.url
        self.tree = lxml.html.fromstring(response.text)
        self.text = " ".join(" ".join(self.tree.body.itertext()).split())

    def forms(self, button):
        return self.tree.xpath("//form[.//button[normalize-space()=$label]]", label=button)

    def link(self, label):
        return self.tree.xpath("//a[normalize-space()=$label]/@href", label=label)[0]

    def alert(self):
        return self.tree.xpath("normalize-space(//*[@role='alert'])")

    def fields_at_fault(self):
        return set(self.tree.xpath("//*[@aria-invalid]/@name"))

    def row_headings(self):
        return [cell.text_content() for cell in self.tree.xpath("//tbody/tr/th/a[1]")]


class Visitor:
    def __init__(self, app, provider=None):
        self.provider = provider
        self.client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url=ORIGIN)

    async def open(self, address="", **query):
        address = address if "/" in address else f"/console/{address}"
        return await self._follow(await self.client.get(address, params=query or None))

    async def post(self, address, fields, headers=None):
        return await self._follow(await self.client.post(address, data=fields, headers=headers))

    async def press(self, page, button, fields=None, *, headers=None, **changes):
        """A change to None leaves the field out."""
        form = page.forms(button)[0]
        given = dict(form.form_values()) | (fields or {}) | changes
        given = {name: value for name, value in given.items() if value is not None}
        return await self.post(form.action, given, {"Referer": str(page.url)} | (headers or {}))

    async def sign_in(self, **claims):
        if not self.provider:
            return await self.press(await self.open(), "Sign in", token=TOKEN)
        self.provider.signs_in = claims
        return await self.open("/console/sign-in/start")

    async def preview_credit(self, invoice="inv", fields=None, **changes):
        form = await self.open("credit", invoice=invoice)
        usual = {"what": "amount", "total": "10.00", "reason": "goodwill"}
        return await self.press(form, "Preview", usual | (fields or {}), **changes)

    async def upload(self, content, name="outage.csv", **fields):
        form = (await self.open("bulk")).forms("Preview")[0]
        given, files = dict(form.form_values()) | fields, {"file": (name, content)}
        return await self._follow(await self.client.post(form.action, data=given, files=files))

    async def at_provider(self, address):
        """The address that the identity provider sends the browser back to."""
        assert address.startswith(f"{self.provider.url}/")
        answer = await asyncio.to_thread(httpx.get, address, trust_env=False)
        return answer.headers["location"]

    async def _follow(self, response):
        while response.is_redirect:
            address = response.headers["location"]
            if not address.startswith("/console/"):
                address = await self.at_provider(address)
            response = await self.client.get(address)
        return Page(response)


@asynccontextmanager
async def gateway(installation, **settings):
    """The app, in this process. It does not wait for results: `driver.drain()` decides."""
    async with in_process(
        installation, http_wait_seconds=0, install_fonts=False, **settings
    ) as client:
        yield client.app
