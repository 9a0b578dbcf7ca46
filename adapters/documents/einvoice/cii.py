"""An e-invoice as a UN/CEFACT Cross Industry Invoice, the syntax of Factur-X and ZUGFeRD."""

import re
from dataclasses import replace
from datetime import date

from creditnotes.domain.messages.e_invoices import PaymentMeans
from creditnotes.domain.messages.facts import Delivery
from creditnotes.domain.messages.fields import Address
from creditnotes.domain.values.notation import quantity_view

from ..content import Days, Document
from . import model
from .building import e_invoice_of
from .elements import Element, Syntax, place_of_lines
from .eligibility import NoEInvoice
from .model import EInvoice, Identifier, TradeParty
from .requirements import cii_faults

_PREFIX = "urn:un:unece:uncefact:data:standard:"
_CII = Syntax(
    {
        "rsm": f"{_PREFIX}CrossIndustryInvoice:100",
        "ram": f"{_PREFIX}ReusableAggregateBusinessInformationEntity:100",
        "qdt": f"{_PREFIX}QualifiedDataType:100",
        "udt": f"{_PREFIX}UnqualifiedDataType:100",
    },
    values="ram",
    groups="ram",
)
_IBAN = re.compile(r"[A-Z]{2}[0-9]{2}[A-Z0-9 ]{11,38}")
value, group = _CII.value, _CII.group


def write_cii(document: Document, max_bytes: int | None = None) -> bytes:
    """Raises `NoEInvoice`, with every reason, where the result would not be valid."""
    invoice = e_invoice_of(document)
    if faults := list(cii_faults(invoice)):
        raise NoEInvoice(faults)
    return as_cii(invoice, max_bytes)


def as_cii(invoice: EInvoice, max_bytes: int | None = None) -> bytes:
    children = (
        group(
            "rsm:ExchangedDocumentContext",
            group("BusinessProcessSpecifiedDocumentContextParameter", value("ID", invoice.process)),
            group("GuidelineSpecifiedDocumentContextParameter", value("ID", invoice.specification)),
        ),
        group(
            "rsm:ExchangedDocument",
            value("ID", invoice.number),
            value("TypeCode", invoice.type_code),
            _day("IssueDateTime", invoice.day),
            *(
                group("IncludedNote", value("Content", text), value("SubjectCode", subject))
                for text, subject in invoice.remarks
            ),
        ),
        group(
            "rsm:SupplyChainTradeTransaction",
            place_of_lines(),
            _agreement(invoice),
            _delivery(invoice.delivery),
            _settlement(invoice),
        ),
    )
    root = f"{{{_CII.namespaces['rsm']}}}CrossIndustryInvoice"
    return _CII.serialize(root, children, map(_line, invoice.lines), max_bytes)


def _day(path: str, day: date | None, prefix: str = "udt") -> Element:
    text = day and day.isoformat().replace("-", "")
    return group(path, value(f"{prefix}:DateTimeString", text, format="102"))


def _period(days: Days | None) -> Element:
    if not days:
        return None
    return group(
        "BillingSpecifiedPeriod", _day("StartDateTime", days.first), _day("EndDateTime", days.last)
    )


def _identifier(name: str, given: Identifier | None) -> Element:
    return value(name, given.value, schemeID=given.scheme) if given else None


def _agreement(invoice: EInvoice) -> Element:
    agent = invoice.tax_representative
    return group(
        "ApplicableHeaderTradeAgreement",
        value("BuyerReference", invoice.buyer_reference),
        _party("SellerTradeParty", invoice.seller),
        # In CII, a buyer can have no tax registration but its VAT id.
        _party("BuyerTradeParty", replace(invoice.buyer, tax_registration=None)),
        _party("SellerTaxRepresentativeTradeParty", agent) if agent else None,
        group("BuyerOrderReferencedDocument", value("IssuerAssignedID", invoice.order_reference)),
    )


def _party(role: str, party: TradeParty) -> Element:
    identifier, other = party.identifier, party.tax_registration
    return group(
        role,
        _identifier("GlobalID" if identifier and identifier.scheme else "ID", identifier),
        value("Name", party.name),
        group(
            "SpecifiedLegalOrganization",
            _identifier("ID", party.legal_id),
            value("TradingBusinessName", party.trading_name),
        ),
        group(
            "DefinedTradeContact",
            value("PersonName", party.contact_name),
            group("TelephoneUniversalCommunication", value("CompleteNumber", party.phone)),
            group("EmailURIUniversalCommunication", value("URIID", party.email)),
        ),
        _address(party.address),
        group("URIUniversalCommunication", _identifier("URIID", party.endpoint)),
        group("SpecifiedTaxRegistration", value("ID", party.vat_id, schemeID="VA")),
        group("SpecifiedTaxRegistration", value("ID", other and other.value, schemeID="FC")),
    )


def _address(address: Address | None) -> Element:
    if not address:
        return None
    return group(
        "PostalTradeAddress",
        value("PostcodeCode", address.postal_code),
        value("LineOne", address.line1),
        value("LineTwo", address.line2),
        value("LineThree", address.line3),
        value("CityName", address.city),
        value("CountryID", address.country),
        value("CountrySubDivisionName", address.region),
    )


def _delivery(delivery: Delivery) -> Element:
    name = "ApplicableHeaderTradeDelivery"
    stated = group(
        name,
        group("ShipToTradeParty", value("Name", delivery.name), _address(delivery.address)),
        _day("ActualDeliverySupplyChainEvent/OccurrenceDateTime", delivery.delivered_on),
    )
    # The schema demands it even when it is empty.
    return _CII.element(name, "ram") if stated is None else stated


def _settlement(invoice: EInvoice) -> Element:
    converted, means = invoice.totals.tax_in_tax_currency, invoice.payment_means
    return group(
        "ApplicableHeaderTradeSettlement",
        value("CreditorReferenceID", means and means.creditor_id),
        value("PaymentReference", means and means.reference),
        value("TaxCurrencyCode", converted and converted.currency),
        value("InvoiceCurrencyCode", invoice.currency),
        _payment_means(means),
        *map(_tax, invoice.groups),
        _period(invoice.period),
        group(
            "SpecifiedTradePaymentTerms",
            value("Description", invoice.payment_terms),
            value("DirectDebitMandateID", means and means.mandate),
        ),
        _totals(invoice.totals),
        *(
            group(
                "InvoiceReferencedDocument",
                value("IssuerAssignedID", number),
                _day("FormattedIssueDateTime", day, "qdt"),
            )
            for number, day in invoice.preceding
        ),
    )


def _payment_means(means: PaymentMeans | None) -> Element:
    if not means:
        return None
    account = "IBANID" if _IBAN.fullmatch(means.account or "") else "ProprietaryID"
    return group(
        "SpecifiedTradeSettlementPaymentMeans",
        value("TypeCode", means.code),
        group("ApplicableTradeSettlementFinancialCard", value("ID", means.card_ending)),
        group("PayerPartyDebtorFinancialAccount", value("IBANID", means.debited_account)),
        group(
            "PayeePartyCreditorFinancialAccount",
            value(account, means.account) if account == "IBANID" else None,
            value("AccountName", means.account_name),
            value(account, means.account) if account != "IBANID" else None,
        ),
        group("PayeeSpecifiedCreditorFinancialInstitution", value("BICID", means.bank)),
    )


def _tax(row: model.VatGroup) -> Element:
    return group(
        "ApplicableTradeTax",
        value("CalculatedAmount", row.tax),
        value("TypeCode", "VAT"),
        value("ExemptionReason", row.exemption_reason),
        value("BasisAmount", row.base),
        value("CategoryCode", row.category.code),
        value("ExemptionReasonCode", row.exemption_code),
        value("RateApplicablePercent", row.rate),
    )


def _totals(totals: model.Totals) -> Element:
    return group(
        "SpecifiedTradeSettlementHeaderMonetarySummation",
        value("LineTotalAmount", totals.net),
        value("TaxBasisTotalAmount", totals.net),
        *(
            value("TaxTotalAmount", tax, currencyID=tax.currency)
            for tax in (totals.tax, totals.tax_in_tax_currency)
            if tax
        ),
        value("RoundingAmount", totals.rounding),
        value("GrandTotalAmount", totals.gross),
        value("TotalPrepaidAmount", totals.prepaid),
        value("DuePayableAmount", totals.payable),
    )


def _line(line: model.Line) -> Element:
    return group(
        "IncludedSupplyChainTradeLineItem",
        group(
            "AssociatedDocumentLineDocument",
            value("LineID", line.number),
            group("IncludedNote", value("Content", line.remark)),
        ),
        group(
            "SpecifiedTradeProduct",
            value("SellerAssignedID", line.product_id),
            value("Name", line.name),
        ),
        group(
            "SpecifiedLineTradeAgreement/NetPriceProductTradePrice",
            value("ChargeAmount", quantity_view(line.price)),
            value("BasisQuantity", quantity_view(line.priced_quantity), unitCode=line.unit),
        ),
        group(
            "SpecifiedLineTradeDelivery",
            value("BilledQuantity", quantity_view(line.quantity), unitCode=line.unit),
        ),
        group(
            "SpecifiedLineTradeSettlement",
            group(
                "ApplicableTradeTax",
                value("TypeCode", "VAT"),
                value("CategoryCode", line.category.code),
                value("RateApplicablePercent", line.rate),
            ),
            _period(line.period),
            *(
                group(
                    "SpecifiedTradeAllowanceCharge",
                    group("ChargeIndicator", value("udt:Indicator", "true")),
                    value("ActualAmount", amount),
                    value("Reason", reason),
                )
                for reason, amount in line.charges
            ),
            group(
                "SpecifiedTradeSettlementLineMonetarySummation", value("LineTotalAmount", line.net)
            ),
        ),
    )
