"""Writing a batch's changes to the books, with one statement for each table."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

from creditnotes.domain.books.invoices import Application, Invoice
from creditnotes.domain.books.journal import Entry
from creditnotes.domain.books.notes import Note, Refund
from creditnotes.domain.books.payments import Payment
from creditnotes.domain.engine.decide import Decision
from creditnotes.domain.engine.numbering import Stamps
from creditnotes.domain.values.records import Record

from ..database import Connection
from . import approvals, customers
from .tables import Table


def _fields(record: type[Record], *left_out: str) -> list[str]:
    return [name for name in record.__struct_fields__ if name not in left_out]


_INVOICES = Table("invoices", _fields(Invoice, "payments", "credits"))
_INVOICE_STATE = Table(
    "invoices",
    (
        *("id", "replaced_by", "line_states", "credited", "returned", "returned_out_of_band"),
        *(
            "credit_received",
            "withheld",
            "note_count",
            "withholding_credited",
            "expiring",
            "supplied",
            "books_rate",
        ),
        *("cancelled", "spent_upstream", "spent_version"),
    ),
)
_NOTES = Table("notes", _fields(Note, "refunds", "applications"))
_NOTE_STATE = Table(
    "notes",
    (
        *("id", "refund", "credit_balance", "out_of_band", "applied", "paid_out", "taken_back"),
        *(
            "held",
            "reserved",
            "reversed",
            "reversed_lines",
            "voided",
            "voided_at",
            "issued_outcome",
            "approvals",
            "expiring",
            "expires_at",
            "expired",
            "supplied",
            "books_rate",
        ),
    ),
)
_PAYMENTS = Table("payments", _fields(Payment))
_REFUNDS = Table("refunds", _fields(Refund))
_APPLICATIONS = Table("applications", _fields(Application))
_JOURNAL = Table("journal", _fields(Entry))


async def update_invoices(
    connection: Connection, invoices_before: Mapping[str, Invoice], decisions: Sequence[Decision]
) -> None:
    """Their running totals, which need no number or time. It must come before `write_books`."""
    changed = {x.id: x for d in decisions for x in d.invoices if x.id in invoices_before}
    await _INVOICE_STATE.update(connection, list(changed.values()), invoices_before)


async def write_books(
    connection: Connection,
    invoices_before: Mapping[str, Invoice],
    notes_before: Mapping[str, Note],
    decisions: Sequence[Decision],
    stamps: Stamps,
) -> bool:
    """Write what `decisions` made of the records as loaded. Says whether a refund is now due."""
    invoices = {x.id: x for decision in decisions for x in decision.invoices}
    notes = {x.id: x for decision in decisions for x in decision.notes}
    invoices = {name: stamps.invoice(invoice) for name, invoice in invoices.items()}
    notes = {name: stamps.note(note) for name, note in notes.items()}
    old_invoices = [invoices_before[name] for name in invoices if name in invoices_before]
    old_notes = [notes_before[name] for name in notes if name in notes_before]

    new_invoices = [invoice for invoice in invoices.values() if invoice.id not in invoices_before]
    await _INVOICES.insert(connection, new_invoices)
    await _index_subscriptions(connection, new_invoices)

    old_payments = {paid.id: paid for invoice in old_invoices for paid in invoice.payments}
    payments = [p for x in invoices.values() for p in x.payments if p != old_payments.get(p.id)]
    await _PAYMENTS.insert(connection, [p for p in payments if p.id not in old_payments])
    changed = [paid.whole() for paid in payments if paid.id in old_payments]
    await _PAYMENTS.update(connection, changed, old_payments)

    await _write_notes(connection, notes, old_notes)
    await approvals.write(connection, [x for d in decisions for x in d.requests])
    await customers.write(connection, [d.customer for d in decisions if d.customer])
    await _APPLICATIONS.insert(connection, _new_applications(decisions, stamps))

    old_refunds = {refund.id: refund for note in old_notes for refund in note.refunds}
    refunds = [r for note in notes.values() for r in note.refunds if r != old_refunds.get(r.id)]
    # Updates go first, as a failure can free the room that a new refund takes.
    await _REFUNDS.update(connection, [r for r in refunds if r.id in old_refunds], old_refunds)
    await _REFUNDS.insert(connection, [r for r in refunds if r.id not in old_refunds])
    await _record_provider_ids(connection, payments, notes.values(), refunds)
    await _JOURNAL.insert(
        connection, [x for d in decisions for x in d.entries], booked_at=stamps.at
    )
    return await _schedule_calls(connection, refunds, old_refunds)


async def _write_notes(connection: Connection, notes: dict[str, Note], before: list[Note]) -> None:
    stored = {note.id: note for note in before}
    new = [note for note in notes.values() if note.id not in stored]
    drafts = [notes[old.id] for old in before if not old.is_issued]
    # The database adds up an invoice's notes after each statement. Debit notes go first, since
    # they may have made the room for the credit notes.
    await _NOTES.update(connection, [note for note in drafts if note.kind == "debit"], stored)
    await _NOTES.insert(connection, new)
    await _NOTES.update(connection, [note for note in drafts if note.kind == "credit"], stored)
    await _NOTE_STATE.update(connection, [notes[old.id] for old in before if old.is_issued], stored)


def _new_applications(decisions: Sequence[Decision], stamps: Stamps) -> list[Application]:
    """In the order in which they were made."""
    made = {
        application.id: application
        for decision in decisions
        for invoice in decision.invoices
        for application in invoice.credits
        if application.applied_at is None
    }
    return [stamps.application(application) for application in made.values()]


async def _index_subscriptions(connection: Connection, invoices: list[Invoice]) -> None:
    ends: dict[tuple[str, str], datetime] = {}
    for invoice in invoices:
        for line in invoice.lines:
            if line.subscription_id and line.period:
                key = (line.subscription_id, invoice.id)
                ends[key] = max(line.period.end, ends.get(key, line.period.end))
    if ends:
        await connection.execute(
            """
            INSERT INTO subscription_invoices (subscription_id, invoice_id, ends_at)
            SELECT * FROM unnest($1::text[], $2::text[], $3::timestamptz[])
            """,
            *zip(*ends, strict=True),
            list(ends.values()),
        )


async def _record_provider_ids(
    connection: Connection, payments: list[Payment], notes: Iterable[Note], refunds: list[Refund]
) -> None:
    ids = {refund.provider_refund_id for refund in refunds if refund.provider_refund_id}
    ids.update(refund.provider_refund_id for paid in payments for refund in paid.outside_refunds)
    ids.update(name for note in notes for name in note.provider_refund_ids)
    if ids:
        await connection.execute(
            "INSERT INTO provider_refund_ids SELECT unnest($1::text[]) ON CONFLICT DO NOTHING",
            sorted(ids),
        )


async def _schedule_calls(
    connection: Connection, refunds: list[Refund], before: Mapping[str, Refund]
) -> bool:
    due = [r.id for r in refunds if r.awaits_answer and r.id not in before]
    answered = [r.id for r in refunds if r.provider_key and not r.awaits_answer and r.id in before]
    if due or answered:
        await connection.execute(
            """
            WITH answered AS (DELETE FROM refund_calls WHERE refund_id = ANY($2))
            INSERT INTO refund_calls (refund_id) SELECT unnest($1::text[])
            """,
            due,
            answered,
        )
    return bool(due)
