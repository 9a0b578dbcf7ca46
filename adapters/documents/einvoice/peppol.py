"""What Peppol BIS Billing 3.0 asks beyond EN 16931, with its rules for sellers by country."""

import re
from collections.abc import Callable, Iterator

from stdnum import ean
from stdnum.au import abn
from stdnum.be import vat as enterprise_number
from stdnum.no import orgnr

from ..vat import OWN_EXEMPTION
from .model import CREDIT_NOTE, EInvoice, Identifier, TradeParty
from .requirements import address_faults, both_parties, endpoint_faults, tax_sign_faults

# A scheme's name, the form of its values, and the test of their check digits.
_SCHEMES: dict[str | None, tuple[str, str, Callable[[str], bool]]] = {
    "0007": ("Swedish organisation number", "[0-9]{10}", bool),
    "0088": ("GLN", "[0-9]{2,}", lambda gln: ean.calc_check_digit(gln[:-1]) == gln[-1]),
    "0151": ("ABN", "[0-9]{11}", abn.is_valid),
    "0184": ("CVR number", "(DK)?[0-9]{8}", bool),
    "0192": ("Norwegian organisation number", "[0-9]{9}", orgnr.is_valid),
    "0208": ("Belgian enterprise number", "[0-9]{10}", enterprise_number.is_valid),
}
_CATEGORY_OF = {code: category for category, code in OWN_EXEMPTION.items()} | {
    f"VATEX-EU-{letter}": "E" for letter in "DFIJ"
}
_STREET = ("line1", "city", "postal_code")
_DANISH_MEANS = ("1", "10", "31", "42", "48", "49", "50", "58", "59", "93", "97")
_DUTCH_MEANS = ("30", "48", "49", "57", "58", "59")


def peppol_faults(invoice: EInvoice) -> Iterator[str]:
    if not (invoice.buyer_reference or invoice.order_reference):
        yield "there is no buyer_reference or order_reference"
    yield from endpoint_faults(invoice, takes_email=False)
    yield from tax_sign_faults(invoice)
    for role, party in both_parties(invoice).items():
        if party.endpoint and not (party.endpoint.scheme or "").isdigit():
            yield f"Peppol does not deliver to {role}'s endpoint_scheme, {party.endpoint.scheme}"
        for name in ("endpoint", "identifier", "legal_id"):
            if given := getattr(party, name):
                yield from _form_faults(f"{role}'s {name}", given)
    for group in invoice.groups:
        if (own := _CATEGORY_OF.get(group.exemption_code)) not in (None, group.category.code):
            yield f"the exemption code {group.exemption_code} is only for category {own}"
    seller, agent = invoice.seller, invoice.tax_representative
    if by_address := _BY_ADDRESS.get(seller.address.country):
        yield from by_address(invoice)
    taxed_in = seller.vat_id or (agent and agent.vat_id) or seller.address.country or ""
    if by_vat_id := _BY_VAT_ID.get(taxed_in[:2]):
        yield from by_vat_id(invoice)


def _form_faults(field: str, given: Identifier) -> Iterator[str]:
    if given.scheme in _SCHEMES:
        name, form, adds_up = _SCHEMES[given.scheme]
        if not (re.fullmatch(form, given.value) and adds_up(given.value)):
            yield f"{field} {given.value[:40]!r} is not a valid {name} (scheme {given.scheme})"


def _legal_id_faults(role: str, party: TradeParty, *schemes: str) -> Iterator[str]:
    if not party.legal_id or party.legal_id.scheme not in schemes:
        yield f"{role} needs a legal_id with legal_id_scheme {' or '.join(schemes)}"


def _at_home(invoice: EInvoice) -> dict[str, TradeParty]:
    home = invoice.seller.address.country
    return {role: x for role, x in both_parties(invoice).items() if x.address.country == home}


def _danish(invoice: EInvoice) -> Iterator[str]:
    yield from _legal_id_faults("the seller", invoice.seller, "0184")
    if invoice.buyer.address.country != "DK":
        return
    for role, party in both_parties(invoice).items():
        if party.identifier and not party.identifier.scheme:
            yield f"within Denmark, {role}'s identifier needs an identifier_scheme"
    means = invoice.payment_means
    if means and invoice.type_code != CREDIT_NOTE:
        if means.code not in _DANISH_MEANS:
            yield f"within Denmark, payment_means.code is one of {', '.join(_DANISH_MEANS)}"
        elif means.code in ("31", "42") and not means.bank:
            yield f"payment_means.code {means.code} needs payment_means.account and bank"


def _dutch(invoice: EInvoice) -> Iterator[str]:
    if invoice.type_code == CREDIT_NOTE and not invoice.preceding:
        yield "a Dutch credit note must name an invoice, so supply one as corrects"
    for role, party in _at_home(invoice).items():
        yield from address_faults(role, party.address, *_STREET)
        if party.legal_id:
            yield from _legal_id_faults(role, party, "0106", "0190")
    if (agent := invoice.tax_representative) and agent.address.country == "NL":
        yield from address_faults("the tax representative", agent.address, *_STREET)
    if not invoice.payment_means or invoice.payment_means.code not in _DUTCH_MEANS:
        yield f"a Dutch seller needs payment_means with a code of {', '.join(_DUTCH_MEANS)}"


def _icelandic(invoice: EInvoice) -> Iterator[str]:
    for role, party in _at_home(invoice).items():
        yield from _legal_id_faults(role, party, "0196")
        yield from address_faults(role, party.address, "line1", "postal_code")
    means = invoice.payment_means
    if means and means.code in ("9", "42") and len(means.account or "") != 12:
        yield f"in Iceland, payment_means.code {means.code} needs an account of 12 digits"


def _swedish(invoice: EInvoice) -> Iterator[str]:
    seller, f_tax = invoice.seller, "Godkänd för F-skatt"
    registration = seller.tax_registration
    if seller.legal_id and registration and registration.value.upper() != f_tax.upper():
        yield f"a Swedish seller's tax_registration can only be {f_tax!r}"
    if seller.vat_id and seller.vat_id.startswith("SE"):
        if not re.fullmatch("SE[0-9]{12}", seller.vat_id):
            yield "the seller's tax_id is not SE and 12 digits"
        for code, rate in (group.category for group in invoice.groups):
            if code == "S" and rate not in ("6", "12", "25"):
                yield f"{rate}% is not a Swedish VAT rate"


def _norwegian(invoice: EInvoice) -> Iterator[str]:
    number = invoice.seller.vat_id
    if number and not (re.fullmatch("NO[0-9]{9}MVA", number) and orgnr.is_valid(number[2:11])):
        yield "the seller's tax_id is not NO, a valid organisation number and MVA"


def _italian(invoice: EInvoice) -> Iterator[str]:
    yield from address_faults("the seller", invoice.seller.address, *_STREET)
    registration = invoice.seller.tax_registration
    if registration and not re.fullmatch("[A-Z0-9]{11,16}", registration.value):
        yield "an Italian seller's tax_registration is 11 to 16 capitals and digits"


def _greek(invoice: EInvoice) -> Iterator[str]:
    yield "Peppol asks a Greek seller for a MARK number from myDATA, which is not supported"


_Check = Callable[[EInvoice], Iterator[str]]
_BY_ADDRESS: dict[str | None, _Check] = {
    "DK": _danish,
    "IS": _icelandic,
    "NL": _dutch,
    "SE": _swedish,
}
_BY_VAT_ID: dict[str, _Check] = {"EL": _greek, "GR": _greek, "IT": _italian, "NO": _norwegian}
