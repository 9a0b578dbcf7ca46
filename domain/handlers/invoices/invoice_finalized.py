"""Taking in an invoice."""

from collections.abc import Sequence
from fractions import Fraction

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import ROUNDING_LINE, Invoice, Line, Period, Price
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.messages import keys
from creditnotes.domain.messages.e_invoices import Terms
from creditnotes.domain.messages.facts import InvoiceContent
from creditnotes.domain.messages.fields import offset_kept
from creditnotes.domain.settlement.credit_application import apply_balance
from creditnotes.domain.values import jsontext
from creditnotes.domain.values.money import (
    DIGITS,
    optional_minor,
    plain,
    show,
    spread,
    to_minor,
    within_limit,
)
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused, invalid
from creditnotes.domain.values.tax import Amounts, Tax, Taxable, charge

from ..exchange_rates import books_rate
from ..payment_updated import record_payments
from .invoice_differences import conflict

_DETAILS = {
    *("customer", "seller", "tax_representative", "delivery", "period"),
    *("order_reference", "buyer_reference", *Terms.model_fields),
}


def finalize_invoice(work: UnitOfWork, data: m.InvoiceFinalized) -> None:
    entity = work.policy.entity_name(data.entity)
    invoice = build_invoice(work, data, data.id, data.customer_id, entity, data.currency)
    if existing := work.find_invoice(data.id):
        _finalize_again(work, existing, invoice, data)
        return
    if data.billing_system:
        invoice = _connected(work, invoice, data.billing_system)
    withheld = optional_minor(data.taxes_withheld, data.currency, "taxes_withheld")
    used_before = optional_minor(data.credit_applied, data.currency, "credit_applied")
    invoice = open_invoice(work, replace(invoice, withheld=withheld, credit_received=used_before))
    legs: journal.Legs = {"tax_withheld": withheld, "opening_balance": used_before}
    work.post("invoice", invoice, legs | {"receivable": -withheld - used_before})
    record_payments(work, invoice.id, data.payments)
    if data.credit_applied is None and work.policy.auto_apply and not data.billing_system:
        apply_balance(work, invoice.id)


def _connected(work: UnitOfWork, invoice: Invoice, billing_system: str) -> Invoice:
    """A billing system knows little more of the seller than a name, so the settings come first."""
    details = dict(invoice.details)
    if work.policy.seller(invoice.entity):
        details.pop("seller", None)
    return replace(invoice, billing_system=billing_system, details=details)


def _finalize_again(
    work: UnitOfWork, existing: Invoice, sent: Invoice, data: m.InvoiceFinalized
) -> None:
    if existing.customer_id != sent.customer_id:
        raise Refused("invoice_conflict", f"invoice {sent.id!r} belongs to another customer")
    work.invoice(existing.id)
    same_book = (existing.entity, existing.currency) == (sent.entity, sent.currency)
    if existing.replaces and same_book and existing.total == sent.total:
        if data.withholding is not None and sent.withholding != existing.withholding:
            kept_back = show(existing.withholding, existing.currency)
            detail = f"replacement {sent.id!r} is already stored with a withholding of {kept_back}"
            raise Refused("invoice_conflict", detail)
        record_payments(work, work.standing_invoice(existing.id).id, data.payments)
    elif same_book and existing.total == sent.total and _is_same_system(existing, data):
        # It is read whole at each change, and a reading may be late. The first gave its terms.
        paid = {payment.id for payment in existing.payments if payment.status == "succeeded"}
        told = [x for x in data.payments if x.id not in paid or x.status == "succeeded"]
        record_payments(work, existing.id, told)
    elif not same_book or existing.fingerprint != sent.fingerprint:
        raise conflict(existing, sent, data)


def _is_same_system(existing: Invoice, data: m.InvoiceFinalized) -> bool:
    return bool(data.billing_system) and existing.billing_system == data.billing_system


def open_invoice(
    work: UnitOfWork, invoice: Invoice, kind: journal.EntryKind = "invoice"
) -> Invoice:
    work.put_invoice(invoice)
    work.invoice_id = invoice.id
    work.arrived.add(keys.invoice(invoice.id))
    work.arrived.update(
        keys.subscription(line.subscription_id) for line in invoice.lines if line.subscription_id
    )
    legs: journal.Legs = {
        "receivable": invoice.total - invoice.withholding,
        "tax_withheld": invoice.withholding,
        "revenue": -invoice.subtotal,
        "tax_payable": invoice.subtotal - invoice.total,
    }
    work.post(kind, invoice, legs)
    return invoice


def build_invoice(
    work: UnitOfWork,
    data: InvoiceContent,
    invoice_id: str,
    customer_id: str,
    entity: str,
    currency: str,
) -> Invoice:
    lines = _build_lines(data, currency)
    subtotal, total = totals(lines, currency)
    if data.total is not None and (stated := to_minor(data.total, currency, "total")) != total:
        raise Refused(
            "totals_mismatch",
            f"total is {show(stated, currency)}, but the lines come to {show(subtotal, currency)}"
            f" and their tax to {show(total - subtotal, currency)}: {show(total, currency)} in all",
        )
    withholding = optional_minor(data.withholding, currency, "withholding")
    if withholding > total:
        raise invalid("withholding", f"is more than the total of {show(total, currency)}")
    if withholding and subtotal <= 0:
        raise invalid("withholding", "is taken back by net, and the lines have none")
    # Defaults are left out so that a field added later does not change what is "the same".
    content = data.model_dump(exclude_defaults=True, exclude={"total", "entity", "delivery"})
    details = data.model_dump(mode="json", include=_DETAILS, exclude_none=True)
    details |= offset_kept(data.issued_at)
    if data.metadata is not None:
        details["metadata"] = data.metadata
    converts = data.tax_currency not in (None, currency)
    own_rate = None if data.tax_currency else data.exchange_rate
    return Invoice(
        id=invoice_id,
        customer_id=customer_id,
        entity=entity,
        currency=currency,
        number=data.number,
        issued_at=data.issued_at or work.arrival.received_at,
        position=work.arrival.position,
        fingerprint=jsontext.fingerprint([content, details.get("delivery")]),
        tax_inclusive=data.tax_inclusive,
        tax_currency=data.tax_currency if converts else None,
        exchange_rate=plain(data.exchange_rate) if converts and data.exchange_rate else None,
        books_rate=books_rate(work, entity, currency, own_rate),
        details=details,
        lines=lines,
        subtotal=subtotal,
        total=total,
        withholding=withholding,
    )


def totals(lines: Sequence[Line], currency: str) -> tuple[int, int]:
    size = sum(abs(line.charged.net) + sum(map(abs, line.charged.taxes)) for line in lines)
    within_limit(size, currency, "lines")
    within_limit(sum(abs(base) for line in lines for base in line.charged.bases), currency, "lines")
    total = sum(line.charged.gross for line in lines)
    if total < 0:
        raise Refused(
            "negative_total",
            f"the total is negative ({show(total, currency)}), so this is already a credit and"
            " there is nothing to credit; record it with credit_note.import, as a note without"
            " invoice_id",
        )
    return sum(line.charged.net for line in lines), total


def _build_lines(data: InvoiceContent, currency: str) -> tuple[Line, ...]:
    amounts = [to_minor(x.amount, currency, f"lines[{n}].amount") for n, x in enumerate(data.lines)]
    items = [
        _taxable(line, amount, data.tax_inclusive, currency, f"lines[{n}]")
        for n, (line, amount) in enumerate(
            zip(data.lines, _discounted(data, amounts, currency), strict=True)
        )
    ]
    lines = [
        Line(
            id=line.id,
            charged=charged,
            price=Price(
                amount,
                item.amount,
                charged.net,
                _unit_price(line, amount, currency),
                is_unit_stated=line.unit_price is not None,
            ),
            quantity=Fraction(line.quantity),
            taxes=tuple(tax for tax, _ in item.taxes),
            description=line.description,
            unit=line.unit,
            period=Period(line.period.start, line.period.end) if line.period else None,
            subscription_id=line.subscription_id,
            product_id=line.product_id,
            metadata=line.metadata,
        )
        for line, amount, item, charged in zip(
            data.lines, amounts, items, charge(items), strict=True
        )
    ]
    if rounding := optional_minor(data.rounding, currency, "rounding"):
        lines.append(
            Line(
                id=ROUNDING_LINE,
                charged=Amounts(rounding, ()),
                price=Price(rounding, rounding, rounding, None),
                quantity=Fraction(1),
                description="Rounding",
            )
        )
    return tuple(lines)


def _discounted(data: InvoiceContent, amounts: list[int], currency: str) -> list[int]:
    discounted = []
    for n, (line, amount) in enumerate(zip(data.lines, amounts, strict=True)):
        discount = optional_minor(line.discount, currency, f"lines[{n}].discount")
        if discount > max(0, amount):
            raise invalid(f"lines[{n}].discount", "is more than the line's amount")
        discounted.append(amount - discount)
    weights = [max(0, amount) for amount in discounted]
    discount = optional_minor(data.discount, currency, "discount")
    if discount > sum(weights):
        raise invalid("discount", f"is more than the lines' {show(sum(weights), currency)}")
    return [a - part for a, part in zip(discounted, spread(discount, weights), strict=True)]


def _taxable(
    line: m.InvoiceLine, amount: int, includes_tax: bool, currency: str, field: str
) -> Taxable:
    taxes: dict[Tax, int | None] = {}
    bases = {}
    for n, (tax, given) in enumerate(zip(distinct_taxes(line.taxes), line.taxes, strict=True)):
        stated, place = given.amount, f"{field}.taxes[{n}].amount"
        taxes[tax] = None if stated is None else to_minor(stated, currency, place)
        if given.base is not None:
            bases[n] = to_minor(given.base, currency, f"{field}.taxes[{n}].base")
    return Taxable(amount, includes_tax, list(taxes.items()), bases)


def distinct_taxes(stated: Sequence[m.LineTax]) -> tuple[Tax, ...]:
    taxes: list[Tax] = []
    for given in stated:
        tax = Tax(
            plain(given.rate),
            given.name,
            given.type,
            given.category,
            given.jurisdiction,
            given.exemption_reason,
            given.exemption_reason_code,
        )
        while tax in taxes:
            tax = replace(tax, twin=tax.twin + 1)
        taxes.append(tax)
    return tuple(taxes)


def _unit_price(line: m.InvoiceLine, amount: int, currency: str) -> Fraction | None:
    if line.unit_price is not None:
        return Fraction(line.unit_price) * int(10 ** DIGITS[currency])
    numerator, denominator = line.quantity.as_integer_ratio()
    return Fraction(amount * denominator, numerator) if numerator else None
