"""Parties and delivery. An optional code that the standard does not know is left out."""

from creditnotes.domain.messages.facts import Delivery
from creditnotes.domain.messages.fields import Address, Party

from ..codes import ENDPOINT_SCHEMES, IDENTIFIER_SCHEMES, country_code
from ..content import address_of
from ..text import one_line
from .eligibility import vat_id
from .model import Identifier, TradeParty
from .profiles import Rules


def trade_party(party: Party, rules: Rules, *, outside_vat: bool, is_seller: bool) -> TradeParty:
    """A document that is `outside_vat` may hold no VAT id as such (BR-O-02)."""
    vat = None if outside_vat else vat_id(party)
    identifier = _identifier(party.identifier, party.identifier_scheme)
    if not (identifier or vat or party.legal_id):
        # The party still has to be identified (BR-CO-26).
        identifier = _identifier(party.tax_id or party.tax_registration, None)
    if rules.french and identifier and not identifier.scheme and (party.legal_id or not is_seller):
        # BR-FR-CO-10 allows none without a scheme.
        identifier = None
    return TradeParty(
        name=party.name or party.trading_name,
        trading_name=party.trading_name,
        address=_address(address_of(party)),
        vat_id=vat,
        tax_registration=_tax_registration(party, is_seller=is_seller),
        legal_id=_identifier(party.legal_id, party.legal_id_scheme),
        identifier=identifier,
        endpoint=_endpoint(party, rules),
        contact_name=party.contact_name,
        phone=party.phone,
        email=party.email,
    )


def representative(party: Party) -> TradeParty:
    name = party.name or party.trading_name
    return TradeParty(name=name, address=_address(address_of(party)), vat_id=vat_id(party))


def stated_delivery(delivery: Delivery, rules: Rules, *, needs_address: bool) -> Delivery:
    given = delivery.address
    address = _address(given) if given and country_code(given.country) else None
    if address and rules.german and not (needs_address or (address.city and address.postal_code)):
        address = None
    return delivery.model_copy(update={"address": address})


def _identifier(value: str | None, scheme: str | None) -> Identifier | None:
    return Identifier(value, scheme if scheme in IDENTIFIER_SCHEMES else None) if value else None


def _tax_registration(party: Party, *, is_seller: bool) -> Identifier | None:
    number = party.tax_registration or (None if vat_id(party) else party.tax_id)
    scheme = party.tax_registration_scheme
    if number and scheme and scheme.upper() != "VAT":
        return Identifier(number, scheme)
    return Identifier(number, "FC") if number and is_seller else None


def _endpoint(party: Party, rules: Rules) -> Identifier | None:
    scheme = (party.endpoint_scheme or "").upper()
    if party.endpoint and scheme in ENDPOINT_SCHEMES:
        return Identifier(party.endpoint, scheme)
    takes_email = rules.profile == "xrechnung" or rules.french
    if takes_email and party.email and not party.endpoint:
        return Identifier(party.email, "EM")
    return None


def _address(address: Address) -> Address:
    street = one_line((address.line1 or "").replace("\n", ", "))
    return address.model_copy(update={"line1": street, "country": country_code(address.country)})
