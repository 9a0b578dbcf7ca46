"""Upstream asks for open lines to be voided."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.pricing.note_lines import Pricing, nothing_to_credit
from creditnotes.domain.settlement.issue_note import issue_credit, new_note
from creditnotes.domain.settlement.outcomes import settle
from creditnotes.domain.settlement.refund_allocation import RefundTarget
from creditnotes.domain.settlement.withholding import price_cash, to_settle


def request_void(work: UnitOfWork, data: m.VoidRequested) -> None:
    invoice = work.creditable_invoice(data.invoice_id)
    note = new_note(work, data, data.reason or "void", invoice)
    if data.line_ids:
        pricing = Pricing(invoice)
        for line_id in data.line_ids:
            pricing.take_rest(pricing.line(line_id))
        if not any(line.amounts for line in pricing.lines):
            raise nothing_to_credit(invoice, "is left of those lines")
        pricing.finish()
        amount = to_settle(pricing)
    elif (amount := min(invoice.due_and_not_pending, invoice.cash_left)) or (
        invoice.left and not invoice.cash_left
    ):
        pricing = price_cash(invoice, amount)
    else:
        raise nothing_to_credit(invoice, "is both due and left to credit")
    issue_credit(
        work, note, pricing, settle(work, invoice, amount, "applied_to_invoice", RefundTarget())
    )
