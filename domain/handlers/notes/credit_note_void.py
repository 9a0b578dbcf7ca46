"""Debit notes, and voiding, which is done with one."""

from bisect import bisect_right
from decimal import Decimal
from fractions import Fraction

from creditnotes.domain import messages as m
from creditnotes.domain.books import journal
from creditnotes.domain.books.invoices import LineState
from creditnotes.domain.books.notes import Note, NoteLine
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.handlers.invoices.upstream_invoice import cancel_rest
from creditnotes.domain.messages.facts import MakesNote
from creditnotes.domain.pricing.requested_lines import plain_line
from creditnotes.domain.settlement.connected_credit import require_mirrored, require_voidable_here
from creditnotes.domain.settlement.credit_application import standing_credit
from creditnotes.domain.settlement.expiring_credit import lapse, take_back
from creditnotes.domain.settlement.issue_note import (
    move_line_states,
    new_note,
    post_note,
    record_issue,
    with_lines,
)
from creditnotes.domain.values.money import half_up, share, show, spread, to_minor
from creditnotes.domain.values.records import replace
from creditnotes.domain.values.refusals import Refused
from creditnotes.domain.values.tax import Amounts, take_gross


def reverse(work: UnitOfWork, debit: Note, total: Decimal | None) -> Note:
    original = lapse(work, _reversible_note(work, debit))
    _require_no_open_refund(original)
    amount, room = _amount(original, total), _reversible(original)
    if original.reversed == original.total and total is None:
        raise Refused("nothing_to_credit", f"{original.id!r} has been reversed in full")
    if amount > room or not amount:
        detail = f"{show(room, original.currency)} of {original.id!r} can be reversed"
        raise Refused("exceeds_reversible", detail)
    return _issue_debit(work, debit, original, amount)


def draft_debit_lines(work: UnitOfWork, debit: Note, total: Decimal | None) -> list[NoteLine]:
    original = _reversible_note(work, debit)
    amount = _amount(original, total)
    if not 0 < amount <= _reversible(original):
        return [plain_line(amount, debit.reason)]
    return _debit_lines(original, _mirror(original, amount))


def void_note(work: UnitOfWork, data: m.VoidNote) -> None:
    note = lapse(work, work.note(data.credit_note_id))
    if note.is_issued or note.voided:
        amount = _voidable(work, note)
        request = MakesNote(metadata=data.metadata)
        debit = replace(new_note(work, request, "other", note), kind="debit", reverses=note.id)
        _issue_debit(work, debit, note, amount)
    work.emit("credit_note.voided", work.put_note(replace(work.note(note.id), voided=True)))


def _voidable(work: UnitOfWork, note: Note) -> int:
    def refused(cause: str) -> Refused:
        return Refused("invalid_transition", f"{note.id!r} cannot be voided: {cause}")

    if note.kind == "debit" or note.voided:
        raise refused("it is void already" if note.voided else "it is a debit note")
    invoice = work.invoice(note.invoice_id) if note.invoice_id else None
    # Unspent credit can be taken back after a billing system has voided the invoice.
    if invoice and not (invoice.cancelled is not None and note.remaining):
        work.creditable_invoice(invoice.id)
    # A debit note can take more than the unspent credit only where it raises an invoice.
    way_out = "; reverse it with a debit note"
    if note.has_open_refund or not _reversible(note):
        way_out = ""
    if note.status == "applied":
        raise refused(f"its credit is spent{way_out}")
    _require_no_open_refund(note)
    if note.refund or note.paid_out or note.out_of_band:
        raise refused(f"money has left on it{way_out}")
    # A void invoice takes no debit note, so there is no other way to take its credit back.
    if not invoice or invoice.cancelled is None:
        require_voidable_here(work, note)
    undone = _settled(note, note.reversed)
    unreversed = note.total - note.withholding - undone
    if note.remaining > unreversed:
        # A refund that failed after it was reversed has left credit which no debit note can take.
        raise refused("part of its credit stands against a debit note; apply that part first")
    amount = note.remaining
    if invoice and invoice.status == "open":
        amount += max(0, note.applied_to_invoice - (undone - note.taken_back + note.expired))
    if not (amount := min(amount, unreversed - note.expired)):
        if note.expired:
            raise refused("its credit has expired")
        raise refused("it has no unspent credit, and no open invoice to put its amount back on")
    return _reversible_within(note, undone + amount)


def _reversible_within(note: Note, settled: int) -> int:
    """The most that can still be reversed if all debit notes together undo at most `settled`."""
    totals = range(note.reversed, note.total + 1)
    return bisect_right(totals, settled, key=lambda total: _settled(note, total)) - 1


def _settled(note: Note, part: int) -> int:
    """That part of the note's total, less its share of the note's withholding."""
    return part - share(note.withholding, part, note.total)


def _reversible_note(work: UnitOfWork, debit: Note) -> Note:
    assert debit.reverses
    return standing_credit(work.known_note(debit.reverses), "reversed")


def _require_no_open_refund(note: Note) -> None:
    if note.has_open_refund:
        detail = f"{note.id!r} has a refund that is pending, or failed and not resolved"
        raise Refused("refund_in_progress", detail)


def _reversible(note: Note) -> int:
    unreversed = note.total - note.reversed
    if note.expired:
        # The customer never had what lapsed, so cannot be charged for it.
        unreversed = max(0, _reversible_within(note, note.total - note.withholding - note.expired))
    if note.invoice_id and not note.is_overpayment:
        return unreversed
    return min(unreversed, note.remaining)


def _amount(original: Note, total: Decimal | None) -> int:
    if total is None:
        return _reversible(original)
    if (amount := to_minor(total, original.currency, "total")) <= 0:
        detail = "a debit note raises what the customer owes, so its total must be positive"
        raise Refused("wrong_sign", detail)
    return amount


def _reversed_so_far(note: Note) -> tuple[Amounts, ...]:
    return note.reversed_lines or tuple(line.amounts.zeroed() for line in note.lines)


def _mirror(note: Note, amount: int) -> list[Amounts]:
    """What a debit of `amount` takes of each of the note's lines."""
    pairs = list(zip((line.amounts for line in note.lines), _reversed_so_far(note), strict=True))
    if amount == note.total - note.reversed:
        return [whole - taken for whole, taken in pairs]
    shares = spread(amount, [whole.gross - taken.gross for whole, taken in pairs])
    return [
        take_gross(whole, taken, part) for (whole, taken), part in zip(pairs, shares, strict=True)
    ]


def _debit_lines(original: Note, mirrored: list[Amounts]) -> list[NoteLine]:
    # The debit note that reverses the last of a note lists its free lines too.
    is_last = sum(amounts.gross for amounts in mirrored) == original.total - original.reversed
    return [
        replace(
            line,
            amounts=amounts,
            quantity=line.quantity if amounts == line.amounts else None,
            unit_price=None,
            mode=None,
            measured=0,
        )
        for line, amounts in zip(original.lines, mirrored, strict=True)
        if amounts or (is_last and not line.amounts)
    ]


def _issue_debit(work: UnitOfWork, debit: Note, original: Note, amount: int) -> Note:
    if not debit.imported:
        require_mirrored(work, original, "void")
    cash = _settled(original, original.reversed + amount) - _settled(original, original.reversed)
    mirrored, taken_back = _mirror(original, amount), min(cash, original.remaining)
    after = replace(
        take_back(work, original, taken_back).spending(taken_back, "taken_back"),
        reversed=original.reversed + amount,
        reversed_lines=tuple(
            a + b for a, b in zip(_reversed_so_far(original), mirrored, strict=True)
        ),
    )
    work.put_note(after)
    debit = replace(with_lines(debit, _debit_lines(original, mirrored)), withholding=amount - cash)
    if original.invoice_id and not original.is_overpayment:
        states = _restored(work.invoice(original.invoice_id).line_states, original, after)
        debit = move_line_states(work, debit, states, -amount)
        if (invoice := work.invoice(original.invoice_id)).cancelled is not None:
            cancel_rest(work, invoice)
    debit = replace(debit, details=debit.details | {"taken_back": taken_back})
    debit = record_issue(work, debit, -taken_back)
    legs: journal.Legs = {"customer_credit": taken_back, "receivable": cash - taken_back}
    post_note(work, debit, legs, is_overpayment=original.is_overpayment)
    return debit


def _restored(line_states: dict[str, LineState], before: Note, after: Note) -> dict[str, LineState]:
    """The invoice's lines, creditable again by what was reversed between `before` and `after`."""
    states = dict(line_states)
    for line, was, now in zip(
        after.lines, _reversed_so_far(before), after.reversed_lines, strict=True
    ):
        assert line.invoice_line_id
        state = states[line.invoice_line_id]
        state = replace(state, credited=state.credited - (now - was))
        if line.mode:
            old, new = _part_reversed(before, line, was), _part_reversed(after, line, now)
            measured = state.measured - half_up(line.measured * new) + half_up(line.measured * old)
            quantity = state.quantity
            if line.mode == "quantity" and quantity and line.quantity:
                quantity -= line.quantity * (new - old)
            mode = state.mode if measured or quantity else None
            state = replace(state, mode=mode, measured=measured, quantity=quantity or None)
        states[line.invoice_line_id] = state
    return states


def _part_reversed(note: Note, line: NoteLine, reversed_so_far: Amounts) -> Fraction:
    if note.reversed == note.total:
        return Fraction(1)
    gross = line.amounts.gross
    return min(Fraction(1), abs(Fraction(reversed_so_far.gross, gross))) if gross else Fraction(0)
