"""From a note to its e-invoice, whichever syntax that is then written in."""

from fractions import Fraction

from creditnotes.domain.books.notes import NoteLine
from creditnotes.domain.messages.e_invoices import LEGAL_NOTE_SUBJECTS
from creditnotes.domain.values.money import DIGITS
from creditnotes.domain.values.notation import quantity_view

from ..codes import ONE, unit_code
from ..content import Days, Document, unit_price
from ..text import one_line
from ..vat import OWN_EXEMPTION, Breakdown, Category, Group, break_down, levies_in_base
from ..wording import Wording
from . import model
from .eligibility import NoEInvoice, require_issued, standard_faults, tax_in_tax_currency
from .france import french_faults
from .germany import german_faults
from .model import EInvoice, Line, Money, Remark, Totals, VatGroup
from .parties import representative, stated_delivery, trade_party
from .payment import instructions, payment_faults
from .peppol import peppol_faults
from .profiles import Rules, legal_remarks, rules_for
from .requirements import cii_faults

_FRENCH_QUANTITY_DECIMALS = 4


def e_invoice_of(document: Document) -> EInvoice:
    """Raises `NoEInvoice`, with every reason, where the result would not be valid."""
    invoice, faults = build(document)
    if faults:
        raise NoEInvoice(faults)
    return invoice


def missing_from(document: Document) -> list[str]:
    """Why the note has no e-invoice. Empty if it has one."""
    try:
        e_invoice_of(document)
    except NoEInvoice as refusal:
        return refusal.reasons
    return []


def build(document: Document) -> tuple[EInvoice, list[str]]:
    """The e-invoice as far as it can be made, and what is wrong with it."""
    require_issued(document.note)
    wording, rules = Wording(document), rules_for(document)
    breakdown = break_down(document.note, wording.labels["categories"]["O"])
    invoice = _assemble(wording, breakdown, rules)
    faults = [*standard_faults(document, breakdown), *payment_faults(invoice.payment_means, rules)]
    if rules.profile == "peppol":
        faults += peppol_faults(invoice)
    if rules.profile == "factur-x":
        faults += cii_faults(invoice)
    if rules.german:
        faults += german_faults(invoice, rules)
    if rules.french and not rules.is_plain:
        faults += french_faults(invoice)
    return invoice, list(dict.fromkeys(faults))


def _assemble(wording: Wording, breakdown: Breakdown, rules: Rules) -> EInvoice:
    document, note = wording.document, wording.document.note
    outside_vat, agent = "O" in breakdown.codes, document.tax_representative
    reason = "\n".join(filter(None, (wording.reason(), document.memo)))
    legal = legal_remarks(document)
    terms = [f"{how}: {amount}" for how, amount in wording.withholding() + wording.settlement()]
    return EInvoice(
        specification=rules.specification,
        process=rules.process,
        number=one_line(note.number),
        day=document.day,
        type_code=_type_code(document.kind, rules),
        currency=note.currency,
        remarks=[Remark(reason)] * bool(reason)
        + [Remark(text, LEGAL_NOTE_SUBJECTS[name]) for name, text in legal.items()],
        buyer_reference=document.buyer_reference,
        order_reference=document.order_reference,
        preceding=[x for x in (document.invoice, document.reverses) if x and x.number],
        period=_whole_period(document, breakdown),
        seller=trade_party(document.seller, rules, outside_vat=outside_vat, is_seller=True),
        buyer=trade_party(document.buyer, rules, outside_vat=outside_vat, is_seller=False),
        tax_representative=representative(agent) if agent and not outside_vat else None,
        delivery=stated_delivery(document.delivery, rules, needs_address="K" in breakdown.codes),
        payment_means=instructions(document.terms.payment_means, rules),
        payment_terms="\n".join(filter(None, (*terms, wording.replacement_notice()))),
        groups=[_group(wording, rules, *row) for row in breakdown.groups.items()],
        totals=_totals(document, breakdown),
        lines=[_line(wording, rules, n, *line) for n, line in enumerate(breakdown.lines, 1)],
    )


def _type_code(kind: str, rules: Rules) -> str:
    if kind == "credit":
        return model.CREDIT_NOTE
    # The German and French lists have no debit note.
    knows_debit_notes = not (rules.german or rules.french)
    return model.DEBIT_NOTE if kind == "debit" and knows_debit_notes else model.INVOICE


def _whole_period(document: Document, breakdown: Breakdown) -> Days | None:
    """The invoice's period, widened to hold the lines', as receivers check that it does."""
    periods = [days for line, _ in breakdown.lines if (days := document.days(line.period))]
    if document.period:
        periods.append(document.period)
    elif "K" not in breakdown.codes or not periods:
        return None
    return Days(min(days.first for days in periods), max(days.last for days in periods))


def _group(wording: Wording, rules: Rules, category: Category, row: Group) -> VatGroup:
    codes, reasons = list(row.reason_codes), list(row.reasons)
    if len(codes) > 1:
        codes, reasons = [], reasons + codes
    if category.code in OWN_EXEMPTION:
        codes = codes or [OWN_EXEMPTION[category.code]]
        reasons = reasons or [wording.labels["categories"][category.code]]
    return VatGroup(
        category=category,
        # BR-DE-14 wants a rate even there.
        rate=None if category.code == "O" and not rules.german else category.rate,
        base=Money(row.base, wording.currency),
        tax=Money(row.tax, wording.currency),
        exemption_code="".join(codes),
        exemption_reason="; ".join(reasons),
    )


def _totals(document: Document, breakdown: Breakdown) -> Totals:
    note, currency, rounding = document.note, document.note.currency, breakdown.rounding
    converted = tax_in_tax_currency(document, without=breakdown.levies)
    return Totals(
        net=Money(note.subtotal - rounding + breakdown.levied, currency),
        tax=Money(note.total - note.subtotal - breakdown.levied, currency),
        tax_in_tax_currency=Money(converted, note.tax_currency)
        if note.tax_currency and converted is not None
        else None,
        gross=Money(note.total - rounding, currency),
        # The standard has no withholding, and only this can lower what is payable.
        prepaid=Money(note.withholding, currency) if note.withholding else None,
        rounding=Money(rounding, currency) if rounding else None,
        payable=Money(note.total - note.withholding, currency),
    )


def _line(wording: Wording, rules: Rules, number: int, line: NoteLine, category: Category) -> Line:
    currency, labels, net = wording.currency, wording.labels, line.amounts.net
    units = abs(line.quantity or Fraction(1))
    unit = unit_code(line.unit) if line.quantity else ONE
    remark = "" if unit else f"{labels['unit']}: {one_line(line.unit)}"
    each = unit_price(line, currency)
    if rules.french and (units * 10**_FRENCH_QUANTITY_DECIMALS).denominator != 1:
        remark = f"{labels['quantity']}: {quantity_view(units)} {one_line(line.unit)}".strip()
        units, unit, each = Fraction(1), ONE, None
    levies = levies_in_base(line)
    return Line(
        number=number,
        remark=remark,
        name=one_line(wording.description(line)),
        product_id=one_line(line.product_id),
        quantity=-units if net < 0 else units,
        unit=unit or ONE,
        # Where no short price fits, the price is that of the whole quantity, so nothing is rounded.
        price=abs(Fraction(net, 10 ** DIGITS[currency]) if each is None else each),
        priced_quantity=units if each is None and units != 1 else None,
        charges=tuple(
            (one_line(levy.name) or one_line(levy.type) or labels["tax"], Money(amount, currency))
            for levy, amount in levies.items()
            if amount
        ),
        net=Money(net + sum(levies.values()), currency),
        category=category,
        period=wording.document.days(line.period),
    )
