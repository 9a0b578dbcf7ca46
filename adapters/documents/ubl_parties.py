"""Seller, buyer, tax representative and delivery, as UBL.

An optional code that the standard does not know is left out, not made a reason to refuse.
"""

from ...domain.messages.fields import Address, Party
from .codes import ENDPOINT_SCHEMES, IDENTIFIER_SCHEMES, country_code
from .content import Document, address_of
from .elements import Element, group, tax_scheme, value
from .eligibility import vat_id
from .text import one_line


def parties(document: Document, *, outside_vat: bool) -> list[Element]:
    """A document that is `outside_vat` may hold no VAT id as such (BR-O-02)."""
    return [
        group("AccountingSupplierParty", _party(document.seller, outside_vat, is_seller=True)),
        group("AccountingCustomerParty", _party(document.buyer, outside_vat, is_seller=False)),
        None if outside_vat else _representative(document.tax_representative),
        _delivery(document),
    ]


def _party(party: Party, outside_vat: bool, *, is_seller: bool) -> Element:
    vat = None if outside_vat else vat_id(party)
    other_tax_id = party.tax_registration or (None if vat_id(party) else party.tax_id)
    identifier, scheme = party.identifier, party.identifier_scheme
    if not (identifier or vat or party.legal_id):
        # The party still has to be identified (BR-CO-26).
        identifier, scheme = party.tax_id or party.tax_registration, None
    endpoint_scheme = (party.endpoint_scheme or "").upper()
    return group(
        "Party",
        value("EndpointID", party.endpoint, schemeID=endpoint_scheme)
        if endpoint_scheme in ENDPOINT_SCHEMES
        else None,
        group(
            "PartyIdentification",
            value("ID", identifier, schemeID=scheme if scheme in IDENTIFIER_SCHEMES else None),
        ),
        group("PartyName", value("Name", party.trading_name)),
        _address("PostalAddress", address_of(party)),
        _registration(vat, "VAT"),
        _registration(other_tax_id if is_seller else None, "FC"),
        group(
            "PartyLegalEntity",
            value("RegistrationName", party.name or party.trading_name),
            value("CompanyID", party.legal_id),
        ),
        group("Contact", value("ElectronicMail", party.email)),
    )


def _representative(party: Party | None) -> Element:
    if not party:
        return None
    return group(
        "TaxRepresentativeParty",
        group("PartyName", value("Name", party.name or party.trading_name)),
        _address("PostalAddress", address_of(party)),
        _registration(vat_id(party), "VAT"),
    )


def _delivery(document: Document) -> Element:
    delivery = document.delivery
    address = delivery.address
    return group(
        "Delivery",
        value("ActualDeliveryDate", delivery.delivered_on),
        _address("DeliveryLocation/Address", address)
        if address and country_code(address.country)
        else None,
        group("DeliveryParty/PartyName", value("Name", delivery.name)),
    )


def _registration(number: str | None, scheme: str) -> Element:
    return (
        group("PartyTaxScheme", value("CompanyID", number), tax_scheme(scheme)) if number else None
    )


def _address(path: str, address: Address) -> Element:
    return group(
        path,
        value("StreetName", one_line((address.line1 or "").replace("\n", ", "))),
        value("AdditionalStreetName", address.line2),
        value("CityName", address.city),
        value("PostalZone", address.postal_code),
        value("CountrySubentity", address.region),
        group("AddressLine", value("Line", address.line3)),
        group("Country", value("IdentificationCode", country_code(address.country))),
    )
