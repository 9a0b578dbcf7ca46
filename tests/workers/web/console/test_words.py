"""Every page that realistic books lead to reads as words, and no button on it is refused."""

import re

import lxml.html

from creditnotes.domain.messages import TYPES
from creditnotes.workers.web.console.wording import MESSAGES, in_words, who
from tests.builders import message
from tests.domain.stories import ACCOUNT
from tests.workers.web.console import troubles
from tests.workers.web.console.jobs.test_bank_transfers import BANKED
from tests.workers.web.console.visitor import Visitor, gateway, with_provider

ANA = {"sub": "f3b1c2d4-77aa-4e10-9c55-0b6e1d20a911", "name": "Ana Lima"}
STRANGER = "user:8d0c5e72-19fb-4c3a-a1d7-52e9c4b07f36"
RAW = re.compile(
    r"""\b(?:cn|dn|ref|apr|act|file|evt|row|in|cus|pay|li)_\w+ | \b(?:user|key|charge|invoice):\S+
    | \b[a-z]+(?:_[a-z]+)+\b | \b(?:invoice|payment|refund|usage|provider|customer)\.[a-z]+
    | \w\[[0-9]+\] | \baal[12]\b | \b[0-9a-f]{8}-[0-9a-f]{4}\b | \bNone\ [A-Z]{3}\b""",
    re.VERBOSE,
)
NOT_PAGES = ("/console/document", "/console/static", "/console/sign-")


def bill(number, card="ok", *, paid=True):
    line = {"id": "li_8f2a", "description": "Team plan", "amount": "450.00", "quantity": "10"}
    payment = {"id": f"pay_{number}x", "provider": "sandbox", "reference": f"{card}-{number}"}
    return message(
        "invoice.finalized",
        id=f"in_{number}x",
        number=f"INV-{number}",
        customer_id=f"cus_{number}x",
        customer={"name": f"Müller & Söhne {number}"},
        currency="EUR",
        lines=[line | {"taxes": [{"rate": "20", "name": "VAT"}]}],
        payments=[payment | {"amount": "540.00"}] * paid,
    )


def on(number, kind, **data):
    return message(kind, invoice_id=f"in_{number}x", **data)


def disputed(number, status):
    return message("payment.disputed", payment_id=f"pay_{number}x", status=status)


def at_provider(number, amount, card="ok", status="succeeded"):
    paid = {"provider": "sandbox", "payment_reference": f"{card}-{number}", "issue_note": False}
    made = {"provider_refund_id": f"re_3Pq{number}", "amount": amount, "status": status}
    return message("provider.refund_updated", **paid, **made)


async def fill(driver):
    ask, credit = "refund.requested", {"reason": "service_outage"}
    await driver.send(*(bill(n, "decline") for n in (1, 2, 3)), *map(bill, range(4, 10)))
    await driver.send(bill(10, paid=False), *(on(n, ask, amount="72.00") for n in (1, 2, 3)))
    await driver.send(
        on(4, ask), on(5, ask, amount="30.00", bank_account=ACCOUNT), on(6, ask, amount="999.00")
    )
    await driver.send(
        disputed(2, "open"),
        at_provider(3, "72.00", "decline", "pending"),
        disputed(4, "lost"),
        at_provider(6, "48.00"),
    )
    await driver.send_as(
        STRANGER,
        on(7, "credit_note.create", **credit, total="-520.00", outcome="refund"),
        on(8, "credit_note.create", **credit, total="-60.00", outcome="hold"),
        on(9, "credit_note.create", **credit, total="-5400.00", draft=True),
        on(
            10,
            "credit_note.create",
            **credit,
            lines=[{"invoice_line_id": "li_8f2a", "quantity": "2"}],
        ),
        on(
            10,
            "credit_note.create",
            **credit,
            lines=[{"invoice_line_id": "li_8f2a", "quantity": "20"}],
        ),
        on(9, "credit_note.create", **credit, total="-510.00", outcome="credit_balance"),
    )
    await driver.send(disputed(9, "open"))
    await driver.store(on(8, ask, amount="12.00"))
    await troubles.doubt_refunds(driver)
    await troubles.paused_endpoint(driver)
    await troubles.dead_letter(driver)


def raw_parts(page):
    """Each with its surroundings. What is set apart for the API or the command line may be raw."""
    tree = lxml.html.fromstring(page.response.text)
    for part in tree.find_class("ids"):
        part.drop_tree()
    text = " ".join(" ".join(tree.itertext()).split())
    return {
        (page.url.path, text[max(0, x.start() - 40) : x.end() + 20]) for x in RAW.finditer(text)
    }


async def crawl(visitor, pages):
    """Follows every link and presses every button that leads to a review."""
    seen, reviews, queue = set(), [], list(pages)
    for page in queue:
        assert page.status == 200, page.url
        for address in page.tree.xpath("//a/@href[starts-with(., '/console/')]"):
            if address not in seen and not address.startswith(NOT_PAGES):
                seen.add(address)
                queue.append(await visitor.open(address))
        for form in page.tree.xpath("//form[@action='/console/review'][not(.//select)]"):
            if (fields := frozenset(form.form_values())) not in seen:
                seen.add(fields)
                reviews.append(review := await visitor.post(form.action, dict(fields)))
                assert review.forms("Confirm"), (page.url, review.text)
                queue.append(review)
    return queue, reviews


async def test_no_page_shows_an_id_or_a_code(installation, driver_with, provider):
    settings = BANKED | {"approval_above": {"EUR": "500.00"}}
    await fill(driver := await driver_with(**settings))
    async with gateway(installation, **settings, **with_provider(provider)) as app:
        ana = Visitor(app, provider)
        start = await ana.sign_in(**ANA, roles=["creditnotes:write", "creditnotes:approve"])
        rows = "invoice_id,credit,reason\nin_8x,5,goodwill\nin_4x,5,goodwill\nin_10x,1,tuesday\n"
        made = await ana.press(await ana.open("transfers"), "Preview the file")
        jobs = [made, await ana.upload(rows)]
        pages, reviews = await crawl(ana, [start, *jobs])
        assert len(reviews) > 20
        # Many now clash with another, which brings out the refusals' wording too.
        outcomes = [await ana.press(review, "Confirm") for review in jobs + reviews]
        await driver.drain()
        addresses = [*(str(x.url) for x in outcomes), "activity", "attention"]
        pages += outcomes + [await ana.open(address) for address in addresses]
    raw = sorted({f"{at}: {x}" for page in pages for at, x in raw_parts(page)})
    assert not raw, "\n".join(raw)


def test_every_type_of_message_has_words():
    assert MESSAGES.keys() == TYPES.keys()


def test_a_users_own_text_is_left_alone():
    text = "memo 'paid_at usage.late' for a.usage.late@example.com is not owed_back"
    assert in_words(text, {}) == text.replace("owed_back", "owed back")
    assert [who(x, {}) for x in (STRANGER, "user:ana", "key:shop")] == [
        "the operator …7f36",
        "ana",
        "the API key shop",
    ]


async def test_an_unknown_type_is_not_followed_by_every_known_one(driver, operator):
    await driver.send(message("no.such"))
    assert "'no.such' is unknown Dismiss" in (await operator.open("attention")).text
