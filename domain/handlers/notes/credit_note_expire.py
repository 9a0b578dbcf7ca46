"""The time of a note's credit has come."""

from creditnotes.domain import messages as m
from creditnotes.domain.books.unit_of_work import UnitOfWork
from creditnotes.domain.settlement.expiring_credit import lapse


def expire_credit(work: UnitOfWork, data: m.ExpireCredit) -> None:
    note = work.note(data.credit_note_id)
    # No refusal, as another message may have let it lapse a moment ago.
    if lapse(work, note) is note:
        work.remarks.append(f"no credit of {note.id!r} is due to expire, so nothing changed")
