"""A Stripe invoice as our messages, in the shapes from before and after 2025-03-31.basil."""

from collections.abc import Mapping

from ..providers.stripe_records import UNITS, id_of
from .interface import INVOICE, EntityScope, Fact, Figures, Reading, Ref
from .mapping import Money, Record, fact, faults_on, given, number, period, text, time
from .stripe_taxes import Rates, rates_within, taxes_of

SYSTEM = "stripe"
SHIPPING_LINE = "shipping"
_FINAL = ("open", "paid", "uncollectible", "void")


def money_of(record: Record) -> Money:
    return Money(record["currency"], UNITS.exceptions)


def is_final(invoice: Record) -> bool:
    return invoice.get("status") in _FINAL


def read_invoice(invoice: Record, scope: EntityScope, rates: Mapping[str, Record]) -> Reading:
    """`rates` are the tax rates that were fetched, by id. A draft gives nothing."""
    reading = Reading(Ref(INVOICE, str(invoice.get("id"))))
    with faults_on(reading, invoice):
        if "status" not in invoice:
            raise KeyError("status")
        if not is_final(invoice):
            return reading
        money, is_void = money_of(invoice), invoice["status"] == "void"
        if invoice["total"] < 0:
            reading.facts = [_credit(invoice, scope, money)]
            return reading
        reading.facts = [_finalized(invoice, scope, money, rates)]
        if is_void:
            reading.facts.append(fact("invoice.voided_upstream", invoice_id=invoice["id"]))
        elif (spent := _balance_used(invoice)) > 0:
            reading.facts.append(
                fact(
                    "invoice.credit_spent_upstream",
                    invoice_id=invoice["id"],
                    credits=[{"amount": money(spent), "spent_at": _finalized_at(invoice)}],
                )
            )
        reading.figures = [_figures(invoice, money)]
    return reading


def read_payment(payment: Record) -> Fact:
    """A payment is known by its place on its invoice, which only the default one can tell."""
    invoice_id, reference = id_of(payment["invoice"]), reference_of(payment["payment"])
    if not payment["is_default"]:
        raise ValueError(f"it is one of several payments; give {invoice_id} with its `payments`")
    return fact(
        "payment.updated",
        id=f"{invoice_id}:1",
        invoice_id=invoice_id,
        status="succeeded",
        amount=money_of(payment)(payment["amount_paid"]),
        provider=SYSTEM if reference else None,
        reference=reference,
        paid_at=time(payment["status_transitions"]["paid_at"]),
    )


def payment_references(invoice: Record) -> list[str]:
    return [reference for reference, _, _ in _collected(invoice) if reference]


def _finalized_at(invoice: Record) -> str | None:
    return time((invoice.get("status_transitions") or {}).get("finalized_at") or invoice["created"])


def _customer_id(invoice: Record) -> str:
    return str(id_of(invoice.get("customer") or invoice["customer_account"]))


def _balance_used(invoice: Record) -> int:
    """Negative where the invoice also collects a debt from the customer's balance."""
    ending = invoice.get("ending_balance")
    return 0 if ending is None else int(ending - (invoice.get("starting_balance") or 0))


def _credit(invoice: Record, scope: EntityScope, money: Money) -> Fact:
    """Stripe credits a downgrade with an invoice below zero, which goes to the balance."""
    whose = {"credit_note_id": invoice["id"], "customer_id": _customer_id(invoice)}
    if invoice["status"] == "void":
        return fact("credit_note.voided_upstream", **whose)
    return fact(
        "credit_note.issued_upstream",
        **whose,
        entity=scope.entity,
        currency=money.currency,
        number=invoice.get("number") or invoice["id"],
        issued_at=_finalized_at(invoice),
        reason="order_change",
        total=money(invoice["total"]),
    )


def _finalized(
    invoice: Record, scope: EntityScope, money: Money, rates: Mapping[str, Record]
) -> Fact:
    if invoice["lines"].get("has_more"):
        raise ValueError("it has more lines than are given here; `creditnotes sync` fetches them")
    lines = list(invoice["lines"]["data"])
    if shipping := invoice.get("shipping_cost"):
        lines.append(_shipping_line(shipping))
    taxes = [tax for line in lines for tax in taxes_of(line)]
    is_inclusive = bool(taxes) and all(tax.is_inclusive for tax in taxes)
    named = Rates({**rates_within(invoice), **rates}, taxes, money)
    mapped = [_line(line, named, money, is_inclusive=is_inclusive) for line in lines]
    address = _address(invoice.get("customer_address"))
    return fact(
        "invoice.finalized",
        id=invoice["id"],
        billing_system=SYSTEM,
        entity=scope.entity,
        customer_id=_customer_id(invoice),
        currency=money.currency,
        number=invoice.get("number"),
        issued_at=time(invoice.get("effective_at")) or _finalized_at(invoice),
        customer=given(
            name=invoice.get("customer_name"),
            email=invoice.get("customer_email"),
            address=address,
            tax_id=next((x.get("value") for x in invoice.get("customer_tax_ids") or ()), None),
        ),
        seller=given(
            name=invoice.get("account_name"), address=given(country=invoice.get("account_country"))
        ),
        tax_inclusive=is_inclusive or None,
        lines=mapped or [{"id": invoice["id"], "amount": "0"}],
        total=money(invoice["total"]),
        payments=_payments(invoice, money),
    )


def _shipping_line(cost: Record) -> Record:
    is_inclusive = cost["amount_total"] == cost["amount_subtotal"]
    taxes = cost.get("taxes") or [{"amount": cost["amount_tax"]}] * bool(cost["amount_tax"])
    return {
        "id": SHIPPING_LINE,
        "description": "Shipping",
        "amount": cost["amount_subtotal"],
        "taxes": [tax | {"inclusive": is_inclusive} for tax in taxes],
    }


def discount_of(line: Record) -> int:
    """`pretax_credit_amounts` repeats the discounts, and adds credit grants."""
    grants = (x for x in line.get("pretax_credit_amounts") or () if x["type"] != "discount")
    return sum(part["amount"] for part in (*(line.get("discount_amounts") or ()), *grants))


def _line(line: Record, rates: Rates, money: Money, *, is_inclusive: bool) -> Record:
    taxes, amount, discount = taxes_of(line), line["amount"], discount_of(line)
    included = sum(tax.amount for tax in taxes if tax.is_inclusive)
    described = [rates.describe(tax, amount - discount - included) for tax in taxes]
    if not is_inclusive:
        amount -= included
    if not 0 <= discount <= amount:
        amount, discount = amount - discount, 0
    parent = line.get("parent") or {}
    source = parent.get("subscription_item_details") or parent.get("invoice_item_details") or line
    price = (line.get("pricing") or {}).get("price_details") or line.get("price") or {}
    quantity = line.get("quantity_decimal") or line.get("quantity")
    dates = line.get("period") or {}
    return given(
        id=line["id"],
        description=text(line.get("description")),
        amount=money(amount),
        discount=money(discount) if discount else None,
        quantity=number(quantity) if quantity else None,
        taxes=[tax for tax, _ in described],
        period=period(dates.get("start"), dates.get("end")),
        subscription_id=id_of(source.get("subscription")),
        product_id=id_of(price.get("product")),
        metadata={"tax_rate_derived": True} if any(x for _, x in described) else None,
    )


def _address(address: Record | None) -> Record:
    names = ("line1", "line2", "city", "postal_code", "state", "country")
    return given(**{name: (address or {}).get(name) for name in names})


def _collected(invoice: Record) -> list[tuple[str | None, int, int | None]]:
    """Each payment's reference, amount and time, oldest first. Only Stripe's have a reference."""
    if listed := invoice.get("payments"):
        if listed.get("has_more"):
            raise ValueError("it has more payments than are given; `creditnotes sync` fetches them")
        paid = [
            (x["status_transitions"]["paid_at"], x["id"], x["payment"], x["amount_paid"])
            for x in listed["data"]
            if x["status"] == "paid"
        ]
        return [(reference_of(how), amount, at) for at, _, how, amount in sorted(paid)]
    if not invoice.get("amount_paid"):
        return []
    reference = None if invoice.get("paid_out_of_band") else reference_of(invoice)
    at = (invoice.get("status_transitions") or {}).get("paid_at")
    return [(reference, invoice["amount_paid"], at)]


def reference_of(record: Record) -> str | None:
    return id_of(record.get("payment_intent") or record.get("charge")) or None


def _payments(invoice: Record, money: Money) -> list[Record]:
    """As far as they pay this invoice. Stripe sets the rest against the customer's balance."""
    collected = _collected(invoice)
    unpaid = invoice["amount_due"] + min(0, _balance_used(invoice))
    if invoice["status"] == "paid":
        # Whatever is then left was paid outside Stripe.
        collected.append((None, unpaid, (invoice.get("status_transitions") or {}).get("paid_at")))
    payments = []
    for place, (reference, amount, at) in enumerate(collected, 1):
        if (amount := min(amount, unpaid)) > 0:
            unpaid -= amount
            payments.append(
                given(
                    # Neither shape's own id would do, as the other shape lacks it.
                    id=f"{invoice['id']}:{place}",
                    amount=money(amount),
                    provider=SYSTEM if reference else None,
                    reference=reference,
                    paid_at=time(at),
                )
            )
    return payments


def _figures(invoice: Record, money: Money) -> Figures:
    total = money.minor(invoice["total"])
    if invoice["status"] == "void":
        return Figures("invoice", invoice["id"], money.currency, total, 0)
    due = 0
    if invoice["status"] != "paid":
        due = max(0, invoice["amount_remaining"] + min(0, _balance_used(invoice)))
    credit = sum(invoice.get(f"{x}_payment_credit_notes_amount") or 0 for x in ("pre", "post"))
    return Figures(
        "invoice", invoice["id"], money.currency, total, money.minor(due), money.minor(credit)
    )
