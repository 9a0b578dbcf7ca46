"""Chromium against real `serve` processes. SCREENSHOTS=1 leaves pictures in `tmp_path`."""

import asyncio
import json
import os
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.builders import invoice, refund
from tests.domain.stories import ACCOUNT
from tests.harness import logged
from tests.workers.web.api.serving import TOKEN, serving
from tests.workers.web.console import troubles
from tests.workers.web.console.jobs.test_bank_transfers import BANKED
from tests.workers.web.console.visitor import with_provider

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
WIDTHS = {"desktop": 1200, "phone": 360}
# The amounts whose digits are broken over lines, or reach out of what holds them.
CUT_OFF = """() => [...document.querySelectorAll(".money, td.number")].filter(cell => {
    const text = cell.firstChild, digits = text?.data?.match(/^\\S+/);
    if (!digits || !cell.checkVisibility()) return false;
    const range = document.createRange();
    range.setStart(text, 0), range.setEnd(text, digits[0].length);
    const lines = range.getClientRects();
    const holder = cell.closest(".scroll, .tile, .notice, .card, main").getBoundingClientRect();
    return lines.length > 1 || lines[0].right > holder.right + 1 || lines[0].left < holder.left - 1;
}).map(cell => cell.textContent)"""
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no Chromium on PATH")
expect.set_options(timeout=60_000)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        opened = await browser.new_page()
        opened.set_default_timeout(60_000)
        complaints = []
        opened.on("console", lambda entry: complaints.append(entry.text))
        yield opened
        await browser.close()
    assert not [text for text in complaints if "Content Security Policy" in text]


@pytest.fixture
def look(page, tmp_path):
    """Checks that the page fits each width and names its controls."""

    async def at(name):
        await page.wait_for_load_state()
        for device, width in reversed(WIDTHS.items()):
            await page.set_viewport_size({"width": width, "height": 700})
            if os.environ.get("SCREENSHOTS"):
                await page.screenshot(path=tmp_path / f"{name}-{device}.png", full_page=True)
            assert await page.evaluate("document.documentElement.scrollWidth") <= width, name
            assert await page.evaluate(CUT_OFF) == [], name
        unnamed = page.locator(
            ":is(input, select, textarea):not([type=hidden], [aria-label], label *)"
        )
        assert await unnamed.count() == 0, name

    return at


async def click(page, name):
    controls = (page.get_by_role(role, name=name, exact=True) for role in ("button", "link"))
    async with page.expect_navigation():
        await next(controls).or_(next(controls)).first.click()


async def confirm(page):
    await click(page, "Confirm")
    await expect(page.get_by_role("status")).to_contain_text("Done")


async def search(page, text):
    await page.get_by_role("searchbox").fill(text)
    async with page.expect_navigation():
        await page.keyboard.press("Enter")


async def test_an_operator_signs_in_credits_settles_and_replays(
    installation, driver, provider, page, look, tmp_path, unused_tcp_port
):
    name = "<img src=x onerror=alert(1)> & <b>Co</b>"
    bill = invoice(number="A-17", paid="100.00")
    bill["data"]["customer"] = {"name": name}
    await driver.send(bill)
    await troubles.failed_refund(driver)
    await troubles.refund_in_doubt(driver)
    await troubles.paused_endpoint(driver)
    position = await troubles.dead_letter(driver)
    # Another host than the provider's, so that its redirect back is across sites.
    origin = f"http://localhost:{unused_tcp_port}"
    settings = with_provider(provider, origin) | {"require_aal2": "true"}
    with serving(installation, tmp_path, "--port", str(unused_tcp_port), **settings):
        provider.signs_in = {"name": "Ana Lima", "amr": ["pwd"]}
        await page.goto(f"{origin}/console")
        await look("sign-in")
        await click(page, "Continue with single sign-on")

        await search(page, "a-17")
        await expect(page.get_by_role("link", name=name)).to_be_visible()
        await look("markup")
        await click(page, "Credit this invoice")
        await page.get_by_label("Amount for l1").fill("25")
        await page.get_by_label("Refund through the provider").check()
        await page.get_by_label("Reason").select_option("service_outage")
        await click(page, "Preview")
        await look("step-up")
        provider.signs_in = {"name": "Ana Lima"}
        await click(page, "Sign in with a second factor")
        await page.get_by_role("button", name="Confirm").dblclick()
        await expect(page.get_by_role("status")).to_contain_text("Done")
        await click(page, "Open the note")
        await expect(page.get_by_text("by Ana Lima (console, second factor)")).to_be_visible()

        await click(page, "Needs attention")
        await page.get_by_text("Record what the provider shows").click()
        await look("attention")
        for button in ("Give as credit", "Replay"):
            await click(page, "Needs attention")
            await click(page, button)
            await confirm(page)
        assert (await driver.decided([position]))[0]["status"] == "done"

    settled, credited = await driver.notes()
    assert (credited["total"], credited["outcome"]["refund"]) == ("-25.00", "25.00")
    assert settled["outcome"]["credit"] == "40.00"


async def test_empty_pages_by_keyboard(installation, driver, page, look, tmp_path):
    await driver.send(invoice("bare", customer="bare"))
    with serving(installation, tmp_path) as api:
        await page.goto(f"{api.url}/console")
        await expect(page.get_by_label("Development token")).to_be_focused()
        await page.keyboard.type(TOKEN)
        async with page.expect_navigation():
            await page.keyboard.press("Enter")
        await page.keyboard.press("Tab")
        await expect(page.get_by_role("link", name="Skip to content")).to_be_focused()
        for name in ("", "attention", "notes", "activity", "search", "note", "invoice", "customer"):
            await page.goto(f"{api.url}/console/{name}?id=bare")
            await look(name or "overview")


async def test_back_keeps_what_was_typed_and_sends_nothing_again(
    installation, driver, page, look, tmp_path
):
    seats = {"id": "li_8f2a", "description": "Seats", "amount": "360.00", "quantity": "12"}
    await driver.send(invoice(lines=[seats]))
    with serving(installation, tmp_path) as api:
        await page.goto(f"{api.url}/console/sign-in?token={TOKEN}")
        await click(page, "Sign in")
        await page.goto(f"{api.url}/console/credit?invoice=inv")
        await page.get_by_label("Reason").select_option("goodwill")
        for quantity in ("13", "2"):
            await page.get_by_label("Quantity for Seats").fill(quantity)
            await click(page, "Preview")
        await page.go_back()
        await expect(page.get_by_label("Quantity for Seats")).to_have_value("2")
        await look("mistake")
        await click(page, "Preview")
        await expect(page.get_by_text("60.00 USD").first).to_be_visible()

        await click(page, "Change")
        await page.get_by_label("Quantity for Seats").fill("1")
        await click(page, "Preview")
        await confirm(page)
        while "from=" not in page.url:
            await page.go_back()
        await page.go_back()
        await expect(page.get_by_role("heading", level=1)).to_have_text("This review was replaced")
    assert [note["total"] for note in await driver.notes()] == ["-30.00"]


async def test_large_amounts_are_whole_on_a_phone(installation, driver, page, look, tmp_path):
    line = {"id": "li_8f2a", "description": "Fleet plan", "amount": "88888888888.88"}
    bill = {"lines": [line | {"taxes": [{"rate": "11"}]}], "currency": "IDR", "number": "INV-7"}
    await driver.send(
        invoice(paid="98666666666.66", reference="decline", **bill),
        refund(amount="44444444444.44", credit_note_id="cn"),
    )
    with serving(installation, tmp_path) as api:
        await page.goto(f"{api.url}/console/sign-in?token={TOKEN}")
        await click(page, "Sign in")
        await look("overview")
        for address in ("attention", "notes", "note?id=cn", "customer?id=cus", "invoice?id=inv"):
            await page.goto(f"{api.url}/console/{address}")
            await look(address.partition("?")[0])
        await click(page, "Credit this invoice")
        await look("credit")
        await page.get_by_label("Amount for Fleet plan").fill("33,333,333,333.33")
        await page.get_by_label("Reason").select_option("goodwill")
        await click(page, "Preview")
        await look("review")
        await confirm(page)
        await click(page, "Activity")
        await look("activity")


async def test_a_bulk_file_goes_up_and_a_sepa_file_comes_down(
    installation, driver, page, look, tmp_path
):
    paid = invoice("in_4be1", "540.00", paid="540.00", number="INV-7", currency="EUR")
    await driver.send(paid, refund("in_4be1", "108.00", bank_account=ACCOUNT))
    rows = "Invoice number;Credit;Reason\nINV-7;12,50;Service outage\nINV-7;900,00;Goodwill\n"
    (sheet := tmp_path / "Störung Mai.csv").write_text(rows)
    with serving(installation, tmp_path, entities=json.dumps(BANKED["entities"])) as api:
        await page.goto(f"{api.url}/console/sign-in?token={TOKEN}")
        for control in ("Sign in", "Files", "Bulk credits"):
            await click(page, control)
        await look("bulk")
        (tmp_path / "all.csv").write_text(rows * 80_000)
        await page.locator("[type=file]").set_input_files(tmp_path / "all.csv")
        await click(page, "Preview")
        await click(page, "Choose another file")
        await page.locator("[type=file]").set_input_files(sheet)
        await click(page, "Preview")
        await expect(page.get_by_role("heading", level=1)).to_have_text("Send Störung Mai.csv?")
        await look("dry-run")
        await page.get_by_role("button", name="Confirm").dblclick()
        await expect(page.get_by_role("status")).to_contain_text("1 of 2 rows credited")
        await look("bulk-outcome")

        for control in ("Files", "Bank transfers"):
            await click(page, control)
        await look("transfers")
        await click(page, "Preview the file")
        await look("transfers-review")
        await click(page, "Confirm")
        await expect(page.get_by_role("status")).to_contain_text("The file is ready")
        async with page.expect_download() as download:
            await page.get_by_role("button", name="Download").click()
        assert ">108.00<" in (await (await download.value).path()).read_text()
        await page.reload()
        await expect(page.get_by_role("status")).to_contain_text("may already have this file")
        await look("transfers-file")
    assert [x["total"] for x in await driver.notes()] == ["-108.00", "-12.50"]


async def test_the_demo_fills_every_page(processes, page, look):
    demo = processes.start("demo", "--serve")
    try:
        await logged(demo, "Ctrl-C ends the demo")
        await page.goto(re.search(r"Console: (\S+)", demo.log.read_text())[1])
        await click(page, "Sign in")
        await expect(page.get_by_role("heading", level=1)).to_have_text("7 things need attention")
        await look("overview")
        for name, control in [
            ("attention", "Needs attention"),
            ("review-replay", "Replay"),
            ("outcome-replay", "Confirm"),
            ("attention-after", "Needs attention"),
            ("review-settle", "Retry refund"),
            ("note", "Cancel"),
            ("customer", re.compile("Nordlys|Harbour")),
            ("invoice", re.compile("INV-")),
        ]:
            await click(page, control)
            if name.startswith("outcome"):
                await expect(page.get_by_role("status")).to_contain_text("Done")
            await look(name)
        await search(page, "INV-1306")
        await click(page, "Credit this invoice")
        await look("credit")
        await click(page, "Notes")
        await look("notes")
        await click(page, "Draft")
        await page.locator("tbody a").first.click()
        await click(page, "Review and issue")
        await look("review-draft")
        await confirm(page)
        await look("outcome")
        await click(page, "Activity")
        await look("activity")
        await search(page, "a")
        await look("search")
        await click(page, "Needs attention")
        await click(page, "A request for a refund")
        await look("message")
    finally:
        demo.terminate()
        await asyncio.to_thread(demo.wait, 60)
    assert demo.returncode == 0
