"""An e-invoice as UBL 2.1: a CreditNote, or else an Invoice."""

from creditnotes.domain.messages.e_invoices import PaymentMeans
from creditnotes.domain.messages.facts import Delivery
from creditnotes.domain.messages.fields import Address
from creditnotes.domain.values.notation import quantity_view

from ..content import Days, Document
from . import model
from .building import e_invoice_of
from .elements import Element, Syntax, place_of_lines
from .model import EInvoice, Identifier, Money, TradeParty

_PREFIX = "urn:oasis:names:specification:ubl:schema:xsd:"
_UBL = Syntax(
    {"cac": f"{_PREFIX}CommonAggregateComponents-2", "cbc": f"{_PREFIX}CommonBasicComponents-2"},
    values="cbc",
    groups="cac",
)
value, group = _UBL.value, _UBL.group


def write_ubl(document: Document, max_bytes: int | None = None) -> bytes:
    """Raises `NoEInvoice`, with every reason, where the result would not be valid."""
    return as_ubl(e_invoice_of(document), max_bytes)


def as_ubl(invoice: EInvoice, max_bytes: int | None = None) -> bytes:
    root = "CreditNote" if invoice.type_code == model.CREDIT_NOTE else "Invoice"
    converted, means = invoice.totals.tax_in_tax_currency, invoice.payment_means
    head = (
        value("CustomizationID", invoice.specification),
        value("ProfileID", invoice.process),
        value("ID", invoice.number),
        value("IssueDate", invoice.day),
        value(f"{root}TypeCode", invoice.type_code),
        *map(_remark, invoice.remarks),
        value("DocumentCurrencyCode", invoice.currency),
        value("TaxCurrencyCode", converted and converted.currency),
        value("BuyerReference", invoice.buyer_reference),
        _period(invoice.period),
        group("OrderReference", value("ID", invoice.order_reference)),
        *(
            group(
                "BillingReference/InvoiceDocumentReference",
                value("ID", number),
                value("IssueDate", day),
            )
            for number, day in invoice.preceding
        ),
        _party("AccountingSupplierParty", invoice.seller, means.creditor_id if means else None),
        _party("AccountingCustomerParty", invoice.buyer),
        _representative(invoice.tax_representative),
        _delivery(invoice.delivery),
        _payment_means(means),
        group("PaymentTerms", value("Note", invoice.payment_terms)),
        group(
            "TaxTotal", _amount("TaxAmount", invoice.totals.tax), *map(_subtotal, invoice.groups)
        ),
        group("TaxTotal", _amount("TaxAmount", converted)),
        _totals(invoice.totals),
        place_of_lines(),
    )
    lines = (_line(root, line) for line in invoice.lines)
    return _UBL.serialize(f"{{{_PREFIX}{root}-2}}{root}", head, lines, max_bytes)


def _remark(remark: model.Remark) -> Element:
    # The first pair of number signs is read as a subject code (BR-CL-08); ACD is "reason".
    subject = remark.subject or ("ACD" if "#" in remark.text else None)
    return value("Note", f"#{subject}#{remark.text}" if subject else remark.text)


def _period(days: Days | None) -> Element:
    if not days:
        return None
    return group("InvoicePeriod", value("StartDate", days.first), value("EndDate", days.last))


def _amount(name: str, money: Money | None) -> Element:
    return value(name, money, currencyID=money.currency) if money else None


def _identifier(name: str, given: Identifier | None) -> Element:
    return value(name, given.value, schemeID=given.scheme) if given else None


def _party(role: str, party: TradeParty, creditor_id: str | None = None) -> Element:
    other = party.tax_registration
    return group(
        f"{role}/Party",
        _identifier("EndpointID", party.endpoint),
        group("PartyIdentification", _identifier("ID", party.identifier)),
        group("PartyIdentification", value("ID", creditor_id, schemeID="SEPA")),
        group("PartyName", value("Name", party.trading_name)),
        _address("PostalAddress", party.address),
        _registration(party.vat_id, "VAT"),
        _registration(*other) if other else None,
        group(
            "PartyLegalEntity",
            value("RegistrationName", party.name),
            _identifier("CompanyID", party.legal_id),
        ),
        group(
            "Contact",
            value("Name", party.contact_name),
            value("Telephone", party.phone),
            value("ElectronicMail", party.email),
        ),
    )


def _representative(party: TradeParty | None) -> Element:
    if not party:
        return None
    return group(
        "TaxRepresentativeParty",
        group("PartyName", value("Name", party.name)),
        _address("PostalAddress", party.address),
        _registration(party.vat_id, "VAT"),
    )


def _delivery(delivery: Delivery) -> Element:
    return group(
        "Delivery",
        value("ActualDeliveryDate", delivery.delivered_on),
        _address("DeliveryLocation/Address", delivery.address) if delivery.address else None,
        group("DeliveryParty/PartyName", value("Name", delivery.name)),
    )


def _registration(number: str | None, scheme: str | None) -> Element:
    if not number:
        return None
    return group(
        "PartyTaxScheme", value("CompanyID", number), group("TaxScheme", value("ID", scheme))
    )


def _address(path: str, address: Address) -> Element:
    return group(
        path,
        value("StreetName", address.line1),
        value("AdditionalStreetName", address.line2),
        value("CityName", address.city),
        value("PostalZone", address.postal_code),
        value("CountrySubentity", address.region),
        group("AddressLine", value("Line", address.line3)),
        group("Country", value("IdentificationCode", address.country)),
    )


def _payment_means(means: PaymentMeans | None) -> Element:
    if not means:
        return None
    return group(
        "PaymentMeans",
        value("PaymentMeansCode", means.code),
        value("PaymentID", means.reference),
        group(
            "CardAccount",
            value("PrimaryAccountNumberID", means.card_ending),
            # The schema demands it, and the standard has no such term.
            value("NetworkID", means.card_ending and "NA"),
        ),
        group(
            "PayeeFinancialAccount",
            value("ID", means.account),
            value("Name", means.account_name),
            group("FinancialInstitutionBranch", value("ID", means.bank)),
        ),
        group(
            "PaymentMandate",
            value("ID", means.mandate),
            group("PayerFinancialAccount", value("ID", means.debited_account)),
        ),
    )


def _category(name: str, code: str, rate: str | None, *exemption: Element) -> Element:
    scheme = group("TaxScheme", value("ID", "VAT"))
    return group(name, value("ID", code), value("Percent", rate), *exemption, scheme)


def _subtotal(row: model.VatGroup) -> Element:
    return group(
        "TaxSubtotal",
        _amount("TaxableAmount", row.base),
        _amount("TaxAmount", row.tax),
        _category(
            "TaxCategory",
            row.category.code,
            row.rate,
            value("TaxExemptionReasonCode", row.exemption_code),
            value("TaxExemptionReason", row.exemption_reason),
        ),
    )


def _totals(totals: model.Totals) -> Element:
    return group(
        "LegalMonetaryTotal",
        _amount("LineExtensionAmount", totals.net),
        _amount("TaxExclusiveAmount", totals.net),
        _amount("TaxInclusiveAmount", totals.gross),
        _amount("PrepaidAmount", totals.prepaid),
        _amount("PayableRoundingAmount", totals.rounding),
        _amount("PayableAmount", totals.payable),
    )


def _line(root: str, line: model.Line) -> Element:
    quantity_name = "CreditedQuantity" if root == "CreditNote" else "InvoicedQuantity"
    return group(
        f"{root}Line",
        value("ID", line.number),
        value("Note", line.remark),
        value(quantity_name, quantity_view(line.quantity), unitCode=line.unit),
        _amount("LineExtensionAmount", line.net),
        _period(line.period),
        *(
            group(
                "AllowanceCharge",
                value("ChargeIndicator", "true"),
                value("AllowanceChargeReason", reason),
                _amount("Amount", amount),
            )
            for reason, amount in line.charges
        ),
        group(
            "Item",
            value("Name", line.name),
            group("SellersItemIdentification", value("ID", line.product_id)),
            _category("ClassifiedTaxCategory", line.category.code, line.rate),
        ),
        group(
            "Price",
            value("PriceAmount", quantity_view(line.price), currencyID=line.net.currency),
            value("BaseQuantity", quantity_view(line.priced_quantity), unitCode=line.unit),
        ),
    )
