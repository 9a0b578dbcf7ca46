"""What XRechnung 3.0 asks beyond EN 16931 (BR-DE), and Peppol of German sellers (DE-R)."""

from collections.abc import Iterator

from .model import EInvoice
from .profiles import Rules
from .requirements import address_faults, both_parties, endpoint_faults, tax_sign_faults


def german_faults(invoice: EInvoice, rules: Rules) -> Iterator[str]:
    if rules.profile == "xrechnung":
        yield from endpoint_faults(invoice, takes_email=True)
        yield from tax_sign_faults(invoice)
    if not invoice.buyer_reference:
        yield "there is no buyer_reference"
    for name in ("contact_name", "phone", "email"):
        if not getattr(invoice.seller, name):
            yield f"the seller has no {name}"
    for role, party in both_parties(invoice).items():
        yield from address_faults(role, party.address, "city", "postal_code")
    if address := invoice.delivery.address:
        yield from address_faults("the delivery", address, "city", "postal_code")
