"""Chargebee's invoices, notes, transactions and disputes as our messages."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping

from .interface import INVOICE, EntityScope, Fact, Figures, Reading, Ref
from .mapping import Money, Record, fact, faults_on, given, moment, number, period, text, time

SYSTEM = "chargebee"
# Our copy of a note has our number as its id. The part that lowers what is due adds this.
ADJUSTMENT_SUFFIX = "-ADJ"
# Of the refunds that we record there, for money and credit that the books have already moved.
OUR_TRANSACTION_PREFIX = "cnotes_"
Transactions = Mapping[str, Record]
_PROVIDERS = {"paypal_express_checkout": "paypal", "not_applicable": None}
_STATUSES = {"success": "succeeded", "in_progress": "pending", "needs_attention": "pending"}
# The money came and went again.
_TAKEN_BACK = ("late_failure", "voided")
_DISPUTES = {"lost": "lost", "won": "won", "cancelled": "won"}
_CATEGORIES = {
    "reverse_charge": "AE",
    "export": "G",
    "zero_rated": "Z",
    "customer_exempt": "E",
    "product_exempt": "E",
}
_REASONS = {
    **{x: x for x in ("order_change", "order_cancellation", "fraudulent", "waiver")},
    **{x: x for x in ("product_unsatisfactory", "service_unsatisfactory")},
    "subscription_change": "order_change",
    "subscription_cancellation": "cancellation",
    "write_off": "waiver",
}


def changed_by(event: Record) -> list[Ref]:
    """What to fetch for an event."""
    content, refs = event["content"], []
    for invoice in (content.get("invoice"), *content.get("invoices", ())):
        if invoice and invoice.get("status") != "pending":
            refs.append(Ref(INVOICE, invoice["id"]))
    for note in (content.get("credit_note"), *content.get("credit_notes", ())):
        if note and note.get("reference_invoice_id"):
            refs.append(Ref(INVOICE, note["reference_invoice_id"]))
        if note and (note.get("deleted") or not note.get("reference_invoice_id")):
            refs.append(Ref("credit_note", note["id"]))
    for paid in (content.get("transaction") or {}).get("linked_invoices", ()):
        refs.append(Ref(INVOICE, paid["invoice_id"]))
    return list(dict.fromkeys(refs))


def transactions_named(record: Record) -> set[str]:
    """By an invoice, a note, a refund or a dispute."""
    links = (*record.get("linked_payments", ()), *record.get("linked_refunds", ()))
    names = (record.get("refunded_txn_id"), record.get("transaction_id"))
    return {name for name in (*names, *(link.get("txn_id") for link in links)) if name}


def read_object(
    kind: str, record: Record, scope: EntityScope, transactions: Transactions
) -> Reading:
    reading = Reading(Ref(kind, str(record.get("id"))))
    with faults_on(reading, record):
        match kind:
            case "invoice" if record["status"] != "pending":
                _invoice(reading, record, scope, transactions)
            case "credit_note" if record["total"]:
                _note(reading, record, scope, transactions)
            case "transaction" if record["type"] == "refund":
                _refund(reading, record, transactions)
            case "dispute" if record.get("type") != "inquiry":
                _dispute(reading, record, transactions)
    return reading


def number_of(note: Record) -> str:
    """An adjustment that is written anew adds a count to the suffix."""
    name = str(note["id"])
    return re.sub(rf"{ADJUSTMENT_SUFFIX}\d*$", "", name) if note["type"] == "adjustment" else name


def is_void(record: Record) -> bool:
    return bool(record["status"] == "voided" or record.get("deleted"))


def _invoice(
    reading: Reading, invoice: Record, scope: EntityScope, transactions: Transactions
) -> None:
    if invoice.get("line_items_next_offset"):
        raise ValueError("it has more lines than are given here; `creditnotes sync` fetches them")
    money, invoice_id = Money(invoice["currency_code"]), scope.prefix + invoice["id"]
    is_inclusive = invoice["price_type"] == "tax_inclusive"
    taxes = defaultdict(list)
    for tax in invoice.get("line_item_taxes", ()):
        taxes[tax["line_item_id"]].append(tax)
    lines = [
        _line(line, taxes[line["id"]], scope, money, is_inclusive=is_inclusive)
        for line in invoice.get("line_items", ())
    ]
    payments, losses = _payments(invoice, invoice_id, money, transactions)
    rounding = invoice.get("round_off_amount")
    finalized = fact(
        "invoice.finalized",
        id=invoice_id,
        billing_system=SYSTEM,
        entity=scope.entity,
        customer_id=scope.prefix + invoice["customer_id"],
        currency=money.currency,
        number=invoice["id"],
        issued_at=time(invoice["date"]),
        customer=_customer(invoice),
        order_reference=invoice.get("po_number"),
        tax_inclusive=is_inclusive or None,
        lines=lines or [{"id": invoice["id"], "amount": "0"}],
        rounding=money(rounding) if rounding else None,
        total=money(invoice["total"]),
        payments=payments,
    )
    reading.facts = [finalized, *losses]
    total = money.minor(invoice["total"])
    if is_void(invoice):
        reading.facts.append(fact("invoice.voided_upstream", invoice_id=invoice_id))
        reading.figures = [Figures("invoice", invoice_id, money.currency, total, 0)]
        return
    if invoice.get("applied_credits"):
        reading.facts.append(credit_spent(invoice, scope))
    notes = (*invoice.get("issued_credit_notes", ()), *invoice.get("adjustment_credit_notes", ()))
    credit = money.minor(sum(x["cn_total"] for x in notes if x["cn_status"] != "voided"))
    due = money.minor(invoice["amount_due"])
    reading.figures = [Figures("invoice", invoice_id, money.currency, total, due, credit)]


def credit_spent(invoice: Record, scope: EntityScope) -> Fact:
    """With no credits, it says that any which were applied have been removed."""
    money, spent, times = Money(invoice["currency_code"]), Counter[str](), {}
    for credit in invoice.get("applied_credits", ()):
        spent[credit["cn_id"]] += credit["applied_amount"]
        times[credit["cn_id"]] = time(credit["applied_at"])
    return fact(
        "invoice.credit_spent_upstream",
        invoice_id=scope.prefix + invoice["id"],
        credits=[{"number": x, "amount": money(spent[x]), "spent_at": times[x]} for x in spent],
        version=invoice.get("resource_version"),
    )


def _line(
    line: Record, taxes: list[Record], scope: EntityScope, money: Money, *, is_inclusive: bool
) -> Record:
    amount, discount = line["amount"], line.get("discount_amount") or 0
    charged = line.get("tax_amount") or 0
    if charged and not taxes:
        taxes = [{"tax_rate": line["tax_rate"], "tax_amount": charged}]
    net = amount - discount - charged * is_inclusive
    described = [
        given(
            rate=number(tax["tax_rate"]),
            amount=money(tax["tax_amount"]),
            # On prices that include tax, it is not documented whether this amount does too.
            base=money(tax["taxable_amount"])
            if tax.get("is_partial_tax_applied") and tax["taxable_amount"] != net
            else None,
            name=tax.get("tax_name"),
            jurisdiction=tax.get("tax_juris_name"),
        )
        for tax in taxes
    ]
    if not charged and (reason := line.get("tax_exempt_reason")) in _CATEGORIES:
        wording = str(reason).replace("_", " ").capitalize()
        described = [{"rate": "0", "category": _CATEGORIES[reason], "exemption_reason": wording}]
    if not 0 <= discount <= amount:
        amount, discount = amount - discount, 0
    quantity = line.get("quantity_in_decimal") or line.get("quantity")
    subscription_id = line.get("subscription_id")
    return given(
        id=line["id"],
        description=text(line.get("description")),
        amount=money(amount),
        discount=money(discount) if discount else None,
        quantity=number(quantity) if quantity else None,
        taxes=described,
        period=period(line.get("date_from"), line.get("date_to")),
        subscription_id=subscription_id and scope.prefix + subscription_id,
        product_id=line.get("entity_id"),
    )


def _customer(invoice: Record) -> Record:
    at = invoice.get("billing_address") or {}
    person = " ".join(filter(None, (at.get("first_name"), at.get("last_name"))))
    tax_id = invoice.get("vat_number")
    if tax_id and tax_id[0].isdigit():
        tax_id = invoice.get("vat_number_prefix", "") + tax_id
    address = {name: at.get(name) for name in ("line1", "line2", "line3", "city", "country")}
    return given(
        name=at.get("company") or person,
        email=at.get("email"),
        tax_id=tax_id,
        address=given(**address, postal_code=at.get("zip"), region=at.get("state")),
    )


def _at_gateway(transaction: Record | None) -> tuple[str, str] | None:
    """The payment provider, and its id for the transaction. None if it went through none."""
    if not transaction or not transaction.get("id_at_gateway"):
        return None
    provider = _PROVIDERS.get(transaction["gateway"], transaction["gateway"])
    return (provider, transaction["id_at_gateway"]) if provider else None


def _payments(
    invoice: Record, invoice_id: str, money: Money, transactions: Transactions
) -> tuple[list[Record], list[Fact]]:
    amounts = Counter[str]()
    for link in invoice.get("linked_payments", ()):
        amounts[link["txn_id"]] += link["applied_amount"]
    payments, losses = [], []
    for name, link in {x["txn_id"]: x for x in invoice.get("linked_payments", ())}.items():
        payment_id, status = f"{invoice_id}:{name}", link["txn_status"]
        provider, reference = _at_gateway(transactions.get(name)) or (None, None)
        if status in _TAKEN_BACK:
            losses.append(fact("payment.disputed", id=status, payment_id=payment_id, status="lost"))
        payments.append(
            given(
                id=payment_id,
                amount=money(amounts[name]),
                status="succeeded" if status in _TAKEN_BACK else _STATUSES.get(status, "failed"),
                provider=provider,
                reference=reference,
                paid_at=time(link.get("txn_date")),
            )
        )
    for withheld in invoice.get("linked_taxes_withheld", ()):
        payments.append(
            {"id": f"{invoice_id}:{withheld['id']}", "amount": money(withheld["amount"])}
        )
    return payments, losses


def _note(reading: Reading, note: Record, scope: EntityScope, transactions: Transactions) -> None:
    money, invoice_id = Money(note["currency_code"]), note.get("reference_invoice_id")
    reading.invoice = Ref(INVOICE, invoice_id) if invoice_id else None
    note_id = scope.prefix + note["id"]
    whose = {"credit_note_id": note_id, "customer_id": scope.prefix + note["customer_id"]}
    if is_void(note):
        reading.facts = [fact("credit_note.voided_upstream", **whose)]
        return
    refunds, elsewhere = [], 0
    for link in note.get("linked_refunds", ()):
        transaction = transactions.get(link["txn_id"])
        if transaction:
            _refund(reading, transaction, transactions)
        if link["txn_status"] not in _STATUSES or link["txn_id"].startswith(OUR_TRANSACTION_PREFIX):
            continue
        if invoice_id and (made := _at_gateway(transaction)):
            reading.noted_refunds.add(made[1])
            refunds.append({"provider_refund_id": made[1], "amount": money(link["applied_amount"])})
        else:
            elsewhere += link["applied_amount"]
    is_adjustment = note["type"] == "adjustment"
    issued = fact(
        "credit_note.issued_upstream",
        **whose,
        invoice_id=invoice_id and scope.prefix + invoice_id,
        entity=scope.entity,
        currency=money.currency,
        number=number_of(note),
        issued_at=time(note["date"]),
        reason=_REASONS.get(note.get("reason_code", ""), "other"),
        total=money(-note["total"]),
        lines=_note_lines(note, money) if invoice_id else None,
        applied_to_invoice=money(note["total"]) if is_adjustment else None,
        out_of_band=money(elsewhere) if elsewhere else None,
        refunds=refunds,
    )
    reading.facts.append(issued)
    if not is_adjustment:
        unspent = money.minor(note["amount_available"])
        reading.figures = [Figures("credit_note", note_id, money.currency, credit=unspent)]


def _note_lines(note: Record, money: Money) -> list[Record] | None:
    """None unless they all name the invoice's lines, and make the total."""
    lines, is_exclusive = note.get("line_items", ()), note["price_type"] == "tax_exclusive"
    gross = [
        x["amount"] - x.get("discount_amount", 0) + x.get("tax_amount", 0) * is_exclusive
        for x in lines
    ]
    if sum(gross) != note["total"] or not all(x.get("reference_line_item_id") for x in lines):
        return None
    return [
        {"invoice_line_id": line["reference_line_item_id"], "gross_amount": money(-amount)}
        for line, amount in zip(lines, gross, strict=True)
        if amount
    ]


def _refund(reading: Reading, refund: Record, transactions: Transactions) -> None:
    if not (made := _at_gateway(refund)):
        return
    reading.refunded_at[made[1]] = moment(refund["date"])
    if refund.get("linked_credit_notes"):
        reading.noted_refunds.add(made[1])
    if paid := _at_gateway(transactions.get(refund.get("refunded_txn_id", ""))):
        money = Money(refund["currency_code"])
        told = fact(
            "provider.refund_updated",
            provider=paid[0],
            payment_reference=paid[1],
            provider_refund_id=made[1],
            amount=money(refund["amount"]),
            currency=money.currency,
            status=_STATUSES.get(refund["status"], "failed"),
        )
        reading.facts.append(told)


def _dispute(reading: Reading, dispute: Record, transactions: Transactions) -> None:
    if not (paid := _at_gateway(transactions.get(dispute["transaction_id"]))):
        raise ValueError(f"its transaction {dispute['transaction_id']} has no id at a gateway")
    money = Money(dispute["currency_code"])
    told = fact(
        "payment.disputed",
        # The gateway's id, so that its own callback tells of the same dispute.
        id=dispute.get("id_at_gateway") or dispute["id"],
        provider=paid[0],
        payment_reference=paid[1],
        status=_DISPUTES.get(dispute["status"], "open"),
        amount=money(dispute["amount"]),
        currency=money.currency,
    )
    reading.facts = [told]
