"""Checks that several profiles share. A fault names the field as users give it."""

from collections.abc import Iterator

from creditnotes.domain.messages.fields import Address

from .model import EInvoice, TradeParty


def both_parties(invoice: EInvoice) -> dict[str, TradeParty]:
    return {"the seller": invoice.seller, "the customer": invoice.buyer}


def endpoint_faults(invoice: EInvoice, *, takes_email: bool) -> Iterator[str]:
    for role, party in both_parties(invoice).items():
        if not party.endpoint:
            fault = f"{role} has no endpoint with a known endpoint_scheme"
            yield f"{fault}, or email in its place" if takes_email else fault


def address_faults(role: str, address: Address, *names: str) -> Iterator[str]:
    return (f"{role} has no address.{name}" for name in names if not getattr(address, name))


def cii_faults(invoice: EInvoice) -> Iterator[str]:
    if any(group.category == ("L", "0") for group in invoice.groups):
        yield "in CII, category L (IGIC) needs a rate above 0"
    parties = filter(None, (invoice.seller, invoice.buyer, invoice.tax_representative))
    if any((party.vat_id or "").startswith("SS") for party in parties):
        yield "CII's rules know no tax_id that starts with SS"


def tax_sign_faults(invoice: EInvoice) -> Iterator[str]:
    converted = invoice.totals.tax_in_tax_currency
    if converted and converted.minor * invoice.totals.tax.minor < 0:
        yield f"the tax has one sign in {invoice.currency} and another in {converted.currency}"
