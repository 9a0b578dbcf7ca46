"""What a billing system did to one of its invoices. None of it gets a number or a document."""

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import Invoice, Spend
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.charge_allocation import place
from creditnotes.domain.settlement.upstream_credit import replace_spends
from creditnotes.domain.values.money import to_minor, within_limit
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused


def connected_invoice(work: UnitOfWork, invoice_id: str) -> Invoice:
    invoice = work.invoice(invoice_id)
    if not invoice.billing_system:
        detail = f"invoice {invoice.id!r} did not come from a connected billing system"
        raise Refused("invoice_conflict", detail)
    return invoice


def void_invoice(work: UnitOfWork, data: m.InvoiceVoidedUpstream) -> None:
    invoice = connected_invoice(work, data.invoice_id)
    if invoice.cancelled is None:
        replace_spends(work, invoice, ())
        cancel_rest(work, work.invoice(invoice.id))


def cancel_rest(work: UnitOfWork, invoice: Invoice) -> None:
    legs = journal.move(invoice.left, debit="opening_balance", credit="receivable")
    void = replace(invoice, cancelled=invoice.total - invoice.credited)
    work.post("voided_upstream", work.put_invoice(void), legs)


def spend_credit(work: UnitOfWork, data: m.CreditSpentUpstream) -> None:
    invoice = connected_invoice(work, data.invoice_id)
    if invoice.cancelled is not None or data.version < invoice.spent_version:
        return
    spends = []
    for n, credit in enumerate(data.credits):
        amount = to_minor(credit.amount, invoice.currency, f"credits[{n}].amount")
        spends.append(Spend(credit.number, amount, credit.spent_at, unmatched=amount))
    within_limit(sum(spend.amount for spend in spends), invoice.currency, "credits")
    if spends or invoice.spent_upstream:
        replace_spends(work, work.put_invoice(replace(invoice, spent_version=data.version)), spends)


def release_refunds(work: UnitOfWork, data: m.NotesFetched) -> None:
    invoice = connected_invoice(work, data.invoice_id)
    for payment in invoice.payments:
        for refund_id in (share.provider_refund_id for share in payment.outside_refunds):
            is_listed = refund_id in data.listed_only
            whole = work.charge_of(payment).refunds().get(refund_id)
            if (
                whole
                and whole.hold == "awaits_notes"
                and (is_listed or refund_id in data.without_note)
            ):
                place(work, payment, replace(whole, hold="listed" if is_listed else None))
