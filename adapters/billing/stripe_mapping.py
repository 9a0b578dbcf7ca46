"""Any Stripe object as our messages: notes, refunds, disputes and the events that hold them."""

import re
from collections.abc import Mapping

from ..providers import DisputeNotice, stripe_records
from ..providers.stripe_records import id_of
from .interface import INVOICE, EntityScope, Figures, Reading, Ref
from .mapping import Money, Record, fact, faults_on, moment, text, time
from .stripe_invoices import SYSTEM, discount_of, money_of, read_invoice, read_payment, reference_of
from .stripe_taxes import taxes_of

# In the metadata of whatever we write to Stripe. It holds our note's id.
OUR_NOTE_KEY = "creditnotes_id"
_OUR_REFUND_ID = re.compile(r"ref_[0-9a-f]{32}")
REASONS = ("duplicate", "fraudulent", "order_change", "product_unsatisfactory")


def read_object(record: Record, scope: EntityScope, rates: Mapping[str, Record]) -> Reading:
    kind = str(record.get("object"))
    if kind == INVOICE:
        return read_invoice(record, scope, rates)
    reading = Reading(Ref(kind, str(record.get("id"))))
    with faults_on(reading, record):
        match kind:
            case "credit_note":
                _note(reading, record, scope)
            case "refund":
                _refund(reading, record)
            case "charge":
                for refund in (record.get("refunds") or {}).get("data", ()):
                    _refund(reading, refund)
            case "dispute":
                _dispute(reading, record)
            case "customer" if record.get("currency"):
                money = money_of(record)
                credit = money.minor(max(0, -record["balance"]))
                reading.figures = [Figures("customer", record["id"], money.currency, credit=credit)]
            case "invoice_payment" if record["status"] == "paid":
                reading.facts = [read_payment(record)]
    return reading


def changed_by(event: Record) -> list[Ref]:
    """What to fetch for an event. A connected account's invoices are not the platform's."""
    record = event["data"]["object"]
    if event.get("account"):
        return []
    match record.get("object"):
        case "invoice" if record.get("id") and record.get("status") not in ("draft", "deleted"):
            return [Ref(INVOICE, record["id"])]
        case "invoice_payment" | "credit_note":
            return [Ref(INVOICE, id_of(record["invoice"]))]
        case "refund" | "dispute":
            return [Ref(record["object"], record["id"])]
    return []


def _note(reading: Reading, note: Record, scope: EntityScope) -> None:
    money, invoice_id = money_of(note), id_of(note["invoice"])
    reading.invoice = Ref(INVOICE, invoice_id)
    whose = {
        "credit_note_id": note["id"],
        "customer_id": id_of(note.get("customer") or note["customer_account"]),
    }
    is_void = note["status"] == "void"
    if not is_void:
        linked = [x["refund"] for x in note.get("refunds") or ()] or [note.get("refund")]
        reading.noted_refunds = {id_of(refund) for refund in linked if refund}
    if (note.get("metadata") or {}).get(OUR_NOTE_KEY) or not note["total"]:
        return
    if is_void:
        reading.facts = [fact("credit_note.voided_upstream", **whose)]
        return
    applied, elsewhere = _applied(note), note.get("out_of_band_amount") or 0
    refunds = []
    for refund, amount in _refunds(note, note["total"] - applied - elsewhere):
        if not refund:
            elsewhere += amount
            continue
        if isinstance(refund, dict) and refund.get("object"):
            _refund(reading, refund)
        refunds.append({"provider_refund_id": id_of(refund), "amount": money(amount)})
    issued = fact(
        "credit_note.issued_upstream",
        **whose,
        invoice_id=invoice_id,
        currency=money.currency,
        number=note["number"],
        issued_at=time(note["created"]),
        reason=note["reason"] if note.get("reason") in REASONS else "other",
        memo=text(note.get("memo")),
        total=money(-note["total"]),
        lines=_lines(note, money),
        applied_to_invoice=money(applied) if applied else None,
        out_of_band=money(elsewhere) if elsewhere else None,
        refunds=refunds,
    )
    reading.facts.append(issued)


def _applied(note: Record) -> int:
    if note.get("pre_payment_amount") is not None:
        return int(note["pre_payment_amount"])
    if note["type"] not in ("pre_payment", "post_payment"):
        raise ValueError(f"its type is {note['type']!r}, and it has no pre_payment_amount")
    return int(note["total"]) if note["type"] == "pre_payment" else 0


def _refunds(note: Record, returned: int) -> list[tuple[Record | str | None, int]]:
    """Each refund, and the note's part of it. `returned` is what went back as cash or credit."""
    if listed := note.get("refunds"):
        return [(x.get("refund"), x["amount_refunded"]) for x in listed]
    if not (refund := note.get("refund")):
        return []
    if not (credit := note.get("customer_balance_transaction")):
        return [(refund, returned)]
    if isinstance(credit, dict) and credit.get("amount"):
        return [(refund, returned + credit["amount"])]
    if isinstance(refund, dict) and refund.get("amount"):
        return [(refund, refund["amount"])]
    raise ValueError("it does not say how much was refunded and how much credited")


def _lines(note: Record, money: Money) -> list[Record] | None:
    """None unless they all name the invoice's lines, and make the total."""
    lines = note["lines"]["data"]
    gross = [
        line["amount"]
        - (discount_of(line) or line.get("discount_amount") or 0)
        + sum(tax.amount for tax in taxes_of(line) if not tax.is_inclusive)
        for line in lines
    ]
    if sum(gross) != note["total"] or not all(line.get("invoice_line_item") for line in lines):
        return None
    return [
        {"invoice_line_id": line["invoice_line_item"], "gross_amount": money(-amount)}
        for line, amount in zip(lines, gross, strict=True)
        if amount
    ]


def _refund(reading: Reading, refund: Record) -> None:
    notice = stripe_records.refund(refund)
    reading.refunded_at[notice.id] = moment(refund["created"])
    if not (notice.amount and notice.payment_references):
        return
    is_ours = bool(_OUR_REFUND_ID.fullmatch(notice.refund_id or ""))
    told = fact(
        "provider.refund_updated",
        provider=SYSTEM,
        payment_reference=reference_of(refund),
        provider_refund_id=notice.id,
        amount=f"{notice.amount:f}",
        currency=notice.currency,
        status=notice.status,
        failure_reason=notice.failure_reason,
        refund_id=notice.refund_id if is_ours else None,
        # Books restored from a backup lack it until its message is sent again, with its note.
        issue_note=False if is_ours else None,
    )
    reading.facts.append(told)


def _dispute(reading: Reading, dispute: Record) -> None:
    event = {"type": "charge.dispute.updated", "data": {"object": dispute}}
    reading.facts = [
        fact(
            "payment.disputed",
            id=notice.id,
            provider=SYSTEM,
            payment_reference=reference_of(dispute),
            status=notice.status,
            amount=f"{notice.amount:f}",
            currency=notice.currency,
        )
        for notice in stripe_records.other_notices(event)
        if isinstance(notice, DisputeNotice)
    ]
