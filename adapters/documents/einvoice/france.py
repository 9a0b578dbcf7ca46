"""What the French rules (BR-FR) ask beyond EN 16931."""

import re
from collections.abc import Iterator

from creditnotes.domain.messages.e_invoices import LEGAL_NOTE_SUBJECTS

from .model import CREDIT_NOTE, EInvoice, TradeParty
from .requirements import both_parties, endpoint_faults

_SIREN, _SIRET, _DIRECTORY, _PRIVATE_ID, _VAT_GROUP = "0002", "0009", "0225", "0224", "0231"
_NUMBER = re.compile(r"[A-Za-z0-9+_/-]{1,35}")
_ADDRESS = re.compile(r"[A-Za-z0-9+_.-]+")
_LONGEST_ENDPOINT, _LONGEST_PRIVATE_ID = 125, 100
_CATEGORIES = {"S", "E", "AE", "K", "G", "O", "Z"}
_RATES = {"0", "0.9", "1.05", "1.75", "2.1", "5.5", "7", "8.5", "9.2", "9.6", "10", "13", "20"}
_FORMER_RATES = {"19.6", "20.6"}


def french_faults(invoice: EInvoice) -> Iterator[str]:
    if not invoice.process:
        yield "there is no billing_frame"
    subjects = {remark.subject for remark in invoice.remarks}
    for name, subject in LEGAL_NOTE_SUBJECTS.items():
        if subject not in subjects:
            yield f"there is no legal_notes.{name}"
    if not _siren(invoice.seller):
        yield f"the seller has no SIREN as its legal_id, with legal_id_scheme {_SIREN}"
    yield from endpoint_faults(invoice, takes_email=True)
    for role, party in both_parties(invoice).items():
        yield from _identifier_faults(role, party)
    if invoice.seller.identifier and invoice.seller.identifier.scheme == _VAT_GROUP:
        yield f"a member of a VAT group (identifier_scheme {_VAT_GROUP}) is not supported"
    for number in (invoice.number, *(reference.number for reference in invoice.preceding)):
        if not _NUMBER.fullmatch(number):
            yield f"the number {number[:40]!r} is not up to 35 letters, digits and + - _ /"
    if invoice.type_code == CREDIT_NOTE and not any(x.day for x in invoice.preceding):
        yield "a French credit note must name an invoice, so supply one as corrects"
    yield from _tax_faults(invoice)


def _siren(party: TradeParty) -> str | None:
    return party.legal_id.value if party.legal_id and party.legal_id.scheme == _SIREN else None


def _identifier_faults(role: str, party: TradeParty) -> Iterator[str]:
    for value, scheme in filter(None, (party.legal_id, party.identifier)):
        if scheme in (_SIREN, _VAT_GROUP) and not re.fullmatch("[0-9]{9}", value):
            yield f"{role}'s SIREN {value[:40]!r} is not 9 digits"
    if party.identifier:
        value, scheme = party.identifier
        if scheme == _SIRET and not (
            re.fullmatch("[0-9]{14}", value) and value[:9] == _siren(party)
        ):
            yield f"{role}'s SIRET {value[:40]!r} is not 14 digits that start with its SIREN"
        if scheme == _PRIVATE_ID and not _is_address(value, _LONGEST_PRIVATE_ID):
            yield f"{role}'s identifier is not up to 100 letters, digits and + - _ ."
    if endpoint := party.endpoint:
        if endpoint.scheme == _DIRECTORY and not _is_address(endpoint.value, _LONGEST_ENDPOINT):
            yield f"{role}'s endpoint is not up to 125 letters, digits and + - _ ."
        elif len(endpoint.value) > _LONGEST_ENDPOINT:
            yield f"{role}'s endpoint is longer than {_LONGEST_ENDPOINT} characters"


def _is_address(text: str, longest: int) -> bool:
    return len(text) <= longest and bool(_ADDRESS.fullmatch(text))


def _tax_faults(invoice: EInvoice) -> Iterator[str]:
    for code, rate in (group.category for group in invoice.groups):
        if code not in _CATEGORIES:
            yield f"the French rules have no tax category {code}"
        elif rate not in _RATES | _FORMER_RATES:
            yield f"{rate}% is not a French VAT rate"
    converted = invoice.totals.tax_in_tax_currency
    if invoice.currency != "EUR" and not (converted and converted.currency == "EUR"):
        yield f"a French note in {invoice.currency} needs its invoice's tax_currency to be EUR"
