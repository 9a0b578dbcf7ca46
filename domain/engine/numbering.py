"""Numbers and times, given once a batch has been decided."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

from ..books.invoices import Application, Invoice
from ..books.notes import Note
from ..books.policy import Policy, placeholders
from ..values.records import Record, replace
from .decide import Decision

Series = tuple[str, str]


class Counter(Record, frozen=True):
    entity: str
    series: str
    # All three are None until the first number is taken.
    year: int | None
    last_number: int | None
    last_issued_at: datetime | None


@dataclass(frozen=True)
class Stamps:
    """Fills in what decisions left open. A preview has the time but no numbers."""

    at: datetime
    note_numbers: dict[str, str] = field(default_factory=dict)
    invoice_numbers: dict[str, str] = field(default_factory=dict)

    def note(self, note: Note) -> Note:
        if note.is_issued and note.issued_at is None:
            note = replace(note, number=self.note_numbers.get(note.id), issued_at=self.at)
        if note.invoice_id in self.invoice_numbers:
            note = replace(note, invoice_number=self.invoice_numbers[note.invoice_id])
        if note.voided and note.voided_at is None:
            note = replace(note, voided_at=self.at)
        if note.applications and note.applications[-1].applied_at is None:
            note = replace(note, applications=tuple(map(self.application, note.applications)))
        return note

    def invoice(self, invoice: Invoice) -> Invoice:
        if invoice.id in self.invoice_numbers:
            invoice = replace(invoice, number=self.invoice_numbers[invoice.id], numbered_here=True)
        if invoice.credits and invoice.credits[-1].applied_at is None:
            invoice = replace(invoice, credits=tuple(map(self.application, invoice.credits)))
        return invoice

    def application(self, application: Application) -> Application:
        if application.applied_at:
            return application
        number = application.note_number or self.note_numbers.get(application.note_id)
        return replace(application, note_number=number, applied_at=self.at)


def unnumbered(decisions: Iterable[Decision]) -> dict[Series, list[str]]:
    """The ids that need a number from each series, in the order of their issue."""
    wanted: dict[Series, dict[str, None]] = {}
    for decision in decisions:
        for note in decision.notes:
            if note.is_issued and note.issued_at is None:
                wanted.setdefault((note.entity, note.kind), {})[note.id] = None
        for invoice in decision.invoices:
            if invoice.replaces and not invoice.number:
                wanted.setdefault((invoice.entity, "rebill"), {})[invoice.id] = None
    return {series: list(ids) for series, ids in wanted.items()}


def assign_numbers(
    wanted: Mapping[Series, list[str]],
    counters: Iterable[Counter],
    policy: Policy,
    now: datetime,
    taken: Container[tuple[str, str]],
) -> tuple[Stamps, list[Counter]]:
    """Number each series on from its counter, passing over numbers that imported notes hold."""
    counters = list(counters)
    # Dates must rise with numbers, even if the clock is set back.
    stamps = Stamps(max([now, *(c.last_issued_at for c in counters if c.last_issued_at)]))
    moved = []
    for counter in counters:
        entity = policy.entity(counter.entity)
        pattern, first = entity.series(counter.series)
        year = max(stamps.at.astimezone(ZoneInfo(entity.timezone)).year, counter.year or 0)
        if counter.last_number is None:
            last = first - 1 if entity.first_number_year in (None, year) else 0
        else:
            restarts = year != counter.year and placeholders(pattern) & {"year", "yy"}
            last = 0 if restarts else counter.last_number
        is_note = counter.series != "rebill"
        for record_id in wanted[counter.entity, counter.series]:
            while True:
                last += 1
                number = pattern.format(number=last, year=year, yy=f"{year % 100:02}")
                if not is_note or (counter.entity, number) not in taken:
                    break
            (stamps.note_numbers if is_note else stamps.invoice_numbers)[record_id] = number
        moved.append(replace(counter, year=year, last_number=last, last_issued_at=stamps.at))
    return stamps, moved
