"""Whether EN 16931 can express a note. The official rules are not at hand when one is written."""

from collections.abc import Collection, Iterator

from creditnotes.domain.books.notes import Note
from creditnotes.domain.messages.fields import Party
from creditnotes.domain.values.money import DIGITS, show
from creditnotes.domain.values.tax import Tax

from ..codes import CURRENCIES, VAT_PREFIXES, country_code
from ..content import Document, address_of
from ..text import one_line
from ..vat import Breakdown, levies_in_base


class NoEInvoice(Exception):
    """The note has a PDF, but no valid e-invoice can be made of it."""

    def __init__(self, reasons: list[str]) -> None:
        super().__init__("; ".join(reasons))
        self.reasons = reasons


def require_issued(note: Note) -> None:
    if note.status == "pending_approval":
        raise NoEInvoice(["it waits for approval"])
    if not note.is_issued:
        raise NoEInvoice(["it was never issued" if note.voided else "it is a draft"])
    if note.imported:
        raise NoEInvoice(["it was imported, and its original is the earlier system's"])


def standard_faults(document: Document, breakdown: Breakdown) -> Iterator[str]:
    yield from _party_faults(document, outside_vat="O" in breakdown.codes)
    yield from breakdown.faults
    yield from _category_faults(document, breakdown)
    yield from _money_faults(document, breakdown)


def vat_id(party: Party | None) -> str | None:
    """The party's `tax_id`, if it starts with a country code as a VAT id must."""
    compact = "".join(((party and party.tax_id) or "").split()).upper()
    return compact if len(compact) > 2 and compact[:2] in VAT_PREFIXES else None


def tax_in_tax_currency(document: Document, without: Collection[Tax] = ()) -> int | None:
    note = document.note
    if not (note.tax_currency and note.taxes and note.is_issued):
        return None
    return sum(row.in_tax_currency or 0 for row in note.taxes if row.tax not in without)


def seller_faults(seller: Party) -> Iterator[str]:
    """What keeps every note of this seller from having an e-invoice."""
    yield from _naming_faults("the seller", seller)
    if not (seller.tax_id or seller.tax_registration or seller.legal_id or seller.identifier):
        yield "the seller has no tax_id, tax_registration, legal_id or identifier"


def _party_faults(document: Document, *, outside_vat: bool) -> Iterator[str]:
    representative = document.tax_representative
    yield from seller_faults(document.seller)
    yield from _naming_faults("the customer", document.buyer)
    if representative and not outside_vat:
        yield from _naming_faults("the tax representative", representative)
        if not vat_id(representative):
            yield "the tax representative has no tax_id that starts with a country code"
    if not one_line(document.note.number):
        yield "the note's number is blank"


def _naming_faults(role: str, party: Party) -> Iterator[str]:
    if not (party.name or party.trading_name):
        yield f"{role} has no name"
    country = address_of(party).country
    if not country:
        yield f"{role} has no address.country"
    elif not country_code(country):
        yield f"{role}'s country {country[:40]!r} is not an ISO 3166 code such as 'DE'"


def _category_faults(document: Document, breakdown: Breakdown) -> Iterator[str]:
    codes, seller, buyer = breakdown.codes, document.seller, document.buyer
    if (seller.tax_registration_scheme or "").upper() == "GST":
        yield "the seller is registered for GST, and the standard would call its tax VAT"
    has_vat_id = vat_id(seller) or vat_id(document.tax_representative)
    if codes & {"K", "G"} and not has_vat_id:
        yield "categories K and G need a seller's tax_id that starts with a country code"
    elif codes - {"O", "B"} and not (has_vat_id or seller.tax_id or seller.tax_registration):
        yield "a note with VAT categories needs the seller's tax_id or tax_registration"
    if "AE" in codes and not (vat_id(buyer) or buyer.legal_id):
        yield (
            "a reverse charge needs the customer's legal_id, or a tax_id that starts with a"
            " country code"
        )
    delivery = document.delivery
    destination = country_code(delivery.address.country) if delivery.address else None
    if "K" in codes:
        supply = "an intra-community supply needs"
        if not vat_id(buyer):
            yield f"{supply} a customer's tax_id that starts with a country code"
        if not destination:
            yield f"{supply} the invoice's delivery.address.country"
        dated = any(line.period for line, _ in breakdown.lines)
        if not (delivery.delivered_on or document.period or dated):
            yield f"{supply} the invoice's delivery.delivered_on, or a period"
    if "B" in codes:
        parties = filter(None, (seller, buyer, document.tax_representative))
        countries = {destination, *(country_code(address_of(x).country) for x in parties)}
        if countries - {"IT", None}:
            yield "category B (split payment) is only for supplies within Italy"


def _money_faults(document: Document, breakdown: Breakdown) -> Iterator[str]:
    note = document.note
    amounts = {
        note.currency: [
            *(line.amounts.net for line, _ in breakdown.lines),
            *(group.tax for group in breakdown.groups.values()),
            *(levy for line, _ in breakdown.lines for levy in levies_in_base(line).values()),
            breakdown.rounding,
            note.withholding,
        ]
    }
    converted = tax_in_tax_currency(document, without=breakdown.levies)
    if note.tax_currency and converted is not None:
        amounts[note.tax_currency] = [converted]
    for currency, values in amounts.items():
        if currency not in CURRENCIES:
            yield f"the standard's list of currencies lacks {currency}"
        cent = 10 ** max(0, DIGITS[currency] - 2)
        if too_fine := next((value for value in values if value % cent), None):
            yield f"{show(too_fine, currency)} has more decimals than the standard's two"
