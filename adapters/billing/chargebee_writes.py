"""The next write to Chargebee for a note. All of it is pure, and none of it can make a refund."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from creditnotes.domain.values import jsontext

from ..providers import Declined, ProviderError
from ..providers.api import segment
from .chargebee_mapping import ADJUSTMENT_SUFFIX, OUR_TRANSACTION_PREFIX, is_void, number_of
from .copies import (
    Copy,
    LineTax,
    Wanted,
    Write,
    awaits_payment,
    cannot_lower,
    collected_first,
    credit_spent,
    voided_unpaid,
)
from .mapping import Money, Record, given

_NAME = "Chargebee"
_IMPORT = "/credit_notes/import_credit_note"
_TRANSACTION_ID_LENGTH = 40
_DESCRIPTION_LENGTH = 250
# It leaves room for a rate within Chargebee's 50.
_TAX_NAME_LENGTH = 38
_MOST_TAXES = 10
_LINE_FIELDS = ("line_items[", "taxes[", "sub_total")


class AtChargebee(NamedTuple):
    invoice: Record | None
    # The invoice's notes, void ones too; or the note that has no invoice.
    notes: Sequence[Record]


def compare(wanted: Wanted, there: AtChargebee, reason_code: str) -> Copy:
    return _Comparison(wanted, there, reason_code).copy()


def by_total(write: Write) -> Write | None:
    """The same import without its lines, if it has any."""
    form = {x: value for x, value in write.form.items() if not x.startswith(_LINE_FIELDS)}
    return write._replace(form=form) if form != write.form else None


class _Comparison:
    """A note has an adjustment for what it takes off the amount due, and a refundable note."""

    def __init__(self, wanted: Wanted, there: AtChargebee, reason_code: str) -> None:
        self._wanted, self._invoice = wanted, there.invoice
        self._reason_code = reason_code
        self._money = Money(wanted.currency)
        notes = [note for note in there.notes if number_of(note) == wanted.number]
        self._adjustments = [note for note in notes if note["type"] == "adjustment"]
        standing = [note for note in self._adjustments if not is_void(note)]
        self._adjustment = standing[-1] if standing else None
        refundable = next((note for note in notes if note["type"] != "adjustment"), None)
        self._was_voided = bool(refundable and is_void(refundable))
        self._refundable = None if self._was_voided else refundable
        self._applied = sum(self._amount(note, "total") for note in standing)
        self._unspent = self._amount(self._refundable, "amount_available")
        self._credit = self._unspent + self._amount(self._refundable, "amount_allocated")
        self._obstacles: list[ProviderError] = []

    def copy(self) -> Copy:
        write = self._take_back()
        if self._wanted.is_theirs:
            credited = 0
        else:
            write = write or self._void_adjustment() or self._create()
            credited = self._applied + self._amount(self._refundable, "total")
        if self._refundable and (lack := self._wanted.credit - self._credit) > 0:
            detail = (
                f"Chargebee shows {self._wanted.shown(lack)} of the note as refunded, which is"
                " credit again here; remove that recorded refund there"
            )
            self._obstacles.append(Declined(detail))
        return Copy(credited, self._credit, write, next(iter(self._obstacles), None))

    def _amount(self, record: Record | None, name: str) -> int:
        return self._money.minor(record.get(name, 0)) if record else 0

    def _take_back(self) -> Write | None:
        wanted, note = self._wanted, self._refundable
        if not note or (excess := self._credit - wanted.credit) <= 0:
            return None
        if excess > self._unspent:
            self._obstacles.append(credit_spent(_NAME, wanted, excess))
            return None
        if not (wanted.is_theirs or wanted.returned) and excess == self._amount(note, "total"):
            return self._void(note)
        # Nothing else lowers a note's credit. It is only a record, and Chargebee pays nothing.
        step = f"refund:{len(note.get('linked_refunds', ()))}"
        refund = self._refund(step, excess, wanted.number, wanted.changed_at)
        form = {f"transaction[{name}]": value for name, value in refund.items()}
        form["comment"] = f"Credit of {wanted.number} that was paid out or taken back elsewhere"
        path = f"/credit_notes/{segment(note['id'])}/record_refund"
        return Write(f"Take {wanted.shown(excess)} back from Chargebee", step, path, form)

    def _void_adjustment(self) -> Write | None:
        """Chargebee cannot reverse a part, so it is voided and the rest is written anew."""
        if not self._adjustment or self._applied <= self._wanted.applied:
            return None
        return None if not self._invoice or is_void(self._invoice) else self._void(self._adjustment)

    def _void(self, note: Record) -> Write:
        path = f"/credit_notes/{segment(note['id'])}/void"
        return Write(f"Void {note['id']} in Chargebee", f"void:{note['id']}", path, {})

    def _create(self) -> Write | None:
        wanted, invoice = self._wanted, self._invoice
        if not invoice:
            if wanted.credit:
                detail = (
                    "Chargebee imports only a note that has an invoice and lowers its total;"
                    " void this one or pay it out, and give the credit there"
                )
                self._obstacles.append(Declined(detail))
            return None
        if is_void(invoice):
            if wanted.returned and not self._refundable:
                self._obstacles.append(voided_unpaid(_NAME, wanted))
            return None
        due, lack = self._amount(invoice, "amount_due"), max(0, wanted.applied - self._applied)
        shown = wanted.still_shown_refunded(self._applied, self._amount(self._refundable, "total"))
        if shown and due:
            self._obstacles.append(cannot_lower(_NAME, wanted, shown))
        if (lack := lack - shown) and due and (wanted.set_off or not self._adjustment):
            again = len(self._adjustments) + 1 if self._adjustments else ""
            name = f"{wanted.number}{ADJUSTMENT_SUFFIX}{again}"
            return self._import(name, "adjustment", min(lack, due), {"status": "adjusted"})
        if self._refundable:
            if self._applied + self._amount(self._refundable, "total") < wanted.applied:
                self._obstacles.append(collected_first(_NAME, wanted, lack))
            return None
        if lack > wanted.collected_and_returned:
            self._obstacles.append(collected_first(_NAME, wanted, lack))
            return None
        if not (total := wanted.returned + lack) or not wanted.is_settled:
            return None
        paid = self._amount(invoice, "amount_paid") + self._amount(invoice, "credits_applied")
        if self._was_voided:
            self._obstacles.append(Declined("its copy was voided in Chargebee; void it here too"))
        elif due and total > paid:
            self._obstacles.append(awaits_payment(_NAME))
        else:
            return self._import(wanted.number, "refundable", total, self._refunds(total))
        return None

    def _refunds(self, total: int) -> Record:
        """They go in with the note, so that Chargebee never holds them as credit."""
        wanted = self._wanted
        parts = [
            (x.amount, x.provider_refund_id or wanted.number, x.paid_at) for x in wanted.refunds
        ]
        if rest := total - wanted.credit - sum(refund.amount for refund in wanted.refunds):
            parts.append((rest, wanted.number, wanted.issued_at))
        form: Record = {"status": "refund_due" if wanted.credit else "refunded"}
        for place, part in enumerate(parts):
            refund = self._refund(f"refund:{place}", *part)
            form |= {f"linked_refunds[{name}][{place}]": value for name, value in refund.items()}
        return form

    def _refund(self, step: str, amount: int, reference: str, at: datetime) -> Record:
        name = OUR_TRANSACTION_PREFIX + jsontext.fingerprint([self._wanted.note_id, step])
        return {
            "id": name[:_TRANSACTION_ID_LENGTH],
            "amount": self._money.units(amount),
            "payment_method": "other",
            "reference_number": reference[:100],
            "date": int(at.timestamp()),
        }

    def _import(self, name: str, kind: str, total: int, more: Record) -> Write:
        wanted = self._wanted
        form: Record = {
            "id": name,
            "type": kind,
            "reference_invoice_id": wanted.invoice_id,
            "customer_id": wanted.customer_id,
            "currency_code": wanted.currency,
            "create_reason_code": self._reason_code,
            "date": int(wanted.issued_at.timestamp()),
            "total": self._money.units(total),
        } | self._lines(total)
        title = f"Write {name}, of {wanted.shown(total)}, to Chargebee"
        return Write(title, f"import:{name}", _IMPORT, form | more)

    def _lines(self, total: int) -> Record:
        wanted, units = self._wanted, self._money.units
        lines = wanted.lines_of(total)
        if not lines or any(x.net < 0 or len(x.taxes) > _MOST_TAXES for x in lines):
            return {}
        names = _tax_names(tax for line in lines for tax in line.taxes)
        stated = [line.stated(with_tax=wanted.tax_inclusive) for line in lines]
        form: Record = {"sub_total": units(sum(stated))}
        totals = Counter[tuple[str | None, str]]()
        for place, line in enumerate(lines):
            fields = given(
                reference_line_item_id=line.invoice_line_id,
                description=(line.description or wanted.number)[:_DESCRIPTION_LENGTH],
                quantity=1,
                unit_amount=units(stated[place]),
                amount=units(stated[place]),
            )
            own = Counter[tuple[str | None, str]]()
            for tax in line.taxes:
                own[tax.name, tax.rate] += tax.amount
            for n, (tax_key, amount) in enumerate(own.items(), 1):
                fields |= {f"tax{n}_name": names[tax_key], f"tax{n}_amount": units(amount)}
            totals.update(own)
            form |= {f"line_items[{name}][{place}]": value for name, value in fields.items()}
        for place, (tax_key, amount) in enumerate(totals.items()):
            fields = {"name": names[tax_key], "rate": tax_key[1], "amount": units(amount)}
            form |= {f"taxes[{name}][{place}]": value for name, value in fields.items()}
        return form


def _tax_names(taxes: Iterable[LineTax]) -> dict[tuple[str | None, str], str]:
    """By name and rate. A line finds its tax by name alone, so two rates cannot share one."""
    names = {(tax.name, tax.rate): (tax.name or "Tax")[:_TAX_NAME_LENGTH] for tax in taxes}
    uses = Counter(names.values())
    return {key: name if uses[name] == 1 else f"{name} {key[1]}%" for key, name in names.items()}
