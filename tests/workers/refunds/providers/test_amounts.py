"""Amounts as they cross the wire, in both directions."""

import pytest

EXACT = {
    "stripe": [
        ("USD", "12.34", 1234),
        ("JPY", "500", 500),
        ("KWD", "1.250", 1250),
        ("ISK", "500", 50_000),
        ("UGX", "500", 50_000),
        ("MGA", "500.00", 500),
        ("HUF", "500.45", 50_045),
    ],
    "paypal": [
        ("USD", "10.00", "10.00"),
        ("EUR", "0.05", "0.05"),
        ("JPY", "500", "500"),
        ("KWD", "1.255", "1.255"),
        ("HUF", "500.00", "500"),
        ("TWD", "500.00", "500"),
    ],
    "adyen": [
        ("USD", "12.34", 1234),
        ("JPY", "500", 500),
        ("KWD", "1.255", 1255),
        ("CLP", "500", 50_000),
        ("ISK", "500", 50_000),
        ("CVE", "500.00", 500),
        ("IDR", "500.00", 500),
    ],
    "http": [("USD", "12.30", "12.30"), ("JPY", "500", "500"), ("KWD", "1.255", "1.255")],
}
INEXPRESSIBLE = {
    "stripe": [("KWD", "1.255", "0.010"), ("MGA", "500.20", "1")],
    "paypal": [("HUF", "500.50", "1"), ("TWD", "0.99", "1")],
    "adyen": [("CVE", "500.50", "1"), ("IDR", "500.01", "1")],
}


@pytest.mark.parametrize("provider", EXACT)
async def test_amounts_arrive_and_come_back_exactly(shop_with, provider):
    shop = await shop_with(provider)
    for currency, amount, on_the_wire in EXACT[provider]:
        shop.server.currency, reference = currency, f"pi_{currency}"
        await shop.sell("9000", currency, reference, currency=currency)
        await shop.refund(amount, currency)
        assert shop.server.paid()[-1] == (reference, on_the_wire, currency)
        in_the_dashboard = shop.server.add_refund(reference, on_the_wire, currency)
        await shop.call_back(*map(shop.server.callback, (shop.server.ledger[-2], in_the_dashboard)))
        notes = [note for note in await shop.driver.notes() if note["currency"] == currency]
        assert [note["outcome"]["amount_refunded"] for note in notes] == [amount, amount]


@pytest.mark.parametrize("provider", INEXPRESSIBLE)
async def test_an_amount_that_a_provider_cannot_express_fails_unsent(shop_with, provider):
    shop = await shop_with(provider)
    for currency, amount, step in INEXPRESSIBLE[provider]:
        await shop.sell("9000", currency, f"pi_{currency}", currency=currency)
        await shop.refund(amount, currency)
        refund = (await shop.refunds())[-1]
        assert refund["status"] == "failed"
        assert refund["failure_reason"].endswith(
            f"cannot refund {amount} {currency}: it takes {currency} only in steps of {step}"
        )
    assert shop.server.requests == []
