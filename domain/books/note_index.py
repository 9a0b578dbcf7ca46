"""Finding the few notes that a decision needs among the many that a customer may have."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count

from .notes import Note

Tag = tuple[str | None, ...]


def with_credit(customer_id: str) -> Tag:
    """Credit that is applied automatically."""
    return "credit", customer_id


def unsettled_on(invoice_id: str | None) -> Tag:
    """Value that a refund made at the provider may be set against."""
    return "unsettled", invoice_id


def with_refund(refund_id: str | None) -> Tag:
    return "refund", refund_id


def with_provider_refund(provider_refund_id: str | None) -> Tag:
    return "provider_refund", provider_refund_id


def unanswered_on(provider: str, payment_reference: str) -> Tag:
    return "unanswered", provider, payment_reference


def tags_of(note: Note) -> set[Tag]:
    tags = set(map(with_provider_refund, note.provider_refund_ids))
    if (remaining := note.remaining) > note.held:
        tags.add(with_credit(note.customer_id))
    if remaining or note.reserved or note.out_of_band:
        tags.add(unsettled_on(note.invoice_id))
    for refund in note.refunds:
        tags.add(with_refund(refund.id))
        if refund.provider_refund_id:
            tags.add(with_provider_refund(refund.provider_refund_id))
        elif refund.awaits_answer:
            tags.add(unanswered_on(refund.provider, refund.payment_reference))
        if refund.owed or refund.to_out_of_band:
            tags.add(unsettled_on(note.invoice_id))
    return tags


class NoteIndex:
    def __init__(self) -> None:
        self._ids: dict[Tag, set[str]] = defaultdict(set)
        self._tags: dict[str, set[Tag]] = {}
        # The order in which the notes were first put here.
        self.places: dict[str, int] = {}
        self._next = count()

    def put(self, note: Note) -> None:
        tags, before = tags_of(note), self._tags.get(note.id)
        if before is None:
            self.places[note.id] = next(self._next)
        for tag in before or ():
            self._ids[tag].discard(note.id)
        for tag in tags:
            self._ids[tag].add(note.id)
        self._tags[note.id] = tags

    def remove(self, note_id: str) -> None:
        del self.places[note_id]
        for tag in self._tags.pop(note_id):
            self._ids[tag].discard(note_id)

    def ids_with(self, tags: Iterable[Tag]) -> set[str]:
        return {note_id for tag in tags for note_id in self._ids.get(tag, ())}
