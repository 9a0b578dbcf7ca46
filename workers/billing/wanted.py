"""What a billing system should show of a note, going by the books. Nothing here does I/O."""

from collections.abc import Callable

from creditnotes.adapters.billing.copies import LineTax, PaidRefund, Wanted, WantedLine
from creditnotes.adapters.postgres.billing.copies import Surroundings
from creditnotes.domain.books.invoices import ROUNDING_LINE, Invoice
from creditnotes.domain.books.notes import Note, NoteLine


def wanted_of(
    note: Note, invoice: Invoice | None, around: Surroundings, id_there: Callable[[str], str]
) -> Wanted:
    """`invoice` is None unless the note lowers the total of one that the billing system has."""
    assert note.number
    assert note.issued_at
    has_copy = bool(invoice and not note.imported)
    applied = note.applied_to_invoice + set_off(note, invoice)
    own = [refund for refund in note.refunds if not refund.from_credit]
    paid = (x for x in note.refunds if x.status == "succeeded")
    changes = (around.reversed_at, *(x.created_at for x in note.refunds), note.issued_at)
    issued_credit = note.outcome_as_issued()["credit_balance"]
    return Wanted(
        note_id=note.id,
        number=note.number,
        invoice_id=id_there(invoice.id) if invoice else None,
        customer_id=id_there(note.customer_id),
        currency=note.currency,
        issued_at=note.issued_at,
        changed_at=max(filter(None, changes)),
        reason=note.reason,
        memo=note.memo,
        is_theirs=note.imported,
        applied=max(0, applied - around.raised) * has_copy,
        set_off=set_off(note, invoice) * has_copy,
        returned=(note.total - applied - note.taken_back) * has_copy,
        is_settled=not any(refund.owed or refund.status == "pending" for refund in own),
        refunds=[
            PaidRefund(x.provider, x.provider_refund_id, x.amount, x.updated_at) for x in paid
        ],
        credit=note.remaining - note.held + around.spent_there,
        their_credit=(issued_credit - around.taken_back_there) * note.imported,
        has_had_credit=bool(note.credit_balance),
        collected_and_returned=_collected_and_returned(invoice, around),
        lines=[_line(line) for line in note.lines] if invoice else [],
        tax_inclusive=bool(invoice and invoice.tax_inclusive),
    )


def set_off(note: Note, invoice: Invoice | None) -> int:
    """What the note has put on its own invoice since its issue, and was not spent there."""
    if not invoice:
        return 0
    applied = sum(x.amount for x in note.applications if x.invoice_id == invoice.id)
    return applied - sum(spend.matched.get(note.id, 0) for spend in invoice.spent_upstream)


def unmirrored_debit(note: Note, invoice: Invoice, around: Surroundings) -> int:
    """What debit notes make due that no copy of ours took off the invoice."""
    applied = note.applied_to_invoice + set_off(note, invoice)
    return max(0, around.raised - applied * (not note.imported))


def _collected_and_returned(invoice: Invoice | None, around: Surroundings) -> int:
    if not invoice or invoice.balance < 0:
        return 0
    return invoice.lost + around.overpayments_returned


def _line(line: NoteLine) -> WantedLine:
    amounts = line.amounts
    taxes = [LineTax(x.name, x.rate, y) for x, y in zip(line.taxes, amounts.taxes, strict=True)]
    line_id = None if line.invoice_line_id == ROUNDING_LINE else line.invoice_line_id
    return WantedLine(line_id, line.description, amounts.net, taxes)
