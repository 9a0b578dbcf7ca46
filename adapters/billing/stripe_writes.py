"""The next write to Stripe for a note. All of it is pure, and none of it can make a refund."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..providers import Declined, ProviderError
from ..providers.api import segment
from .copies import (
    Copy,
    Wanted,
    Write,
    awaits_payment,
    cannot_lower,
    cannot_raise,
    collected_first,
    credit_spent,
    voided_unpaid,
)
from .mapping import Record
from .stripe_invoices import SYSTEM, money_of
from .stripe_mapping import OUR_NOTE_KEY, REASONS

NOTES = "/v1/credit_notes"
_NAME = "Stripe"
_PARTS = ("applied", "returned", "credit")
_MEMO_LENGTH = 500


class AtStripe(NamedTuple):
    invoice: Record | None
    # The invoice's notes, and the customer's balance transactions, newest first.
    notes: Sequence[Record]
    transactions: Sequence[Record]
    customer: Record | None


def balance_path(wanted: Wanted) -> str:
    return f"/v1/customers/{segment(wanted.customer_id)}/balance_transactions"


def compare(wanted: Wanted, there: AtStripe) -> Copy:
    return _Comparison(wanted, there).copy()


def by_lines(write: Write, wanted: Wanted) -> Write | None:
    """The same write by the invoice's lines, from which Stripe works out the tax."""
    if write.path != NOTES:
        return None
    money, amounts = money_of({"currency": wanted.currency}), Counter[str | None]()
    for each in wanted.lines_of(money.minor(int(write.form["amount"]))):
        amounts[each.invoice_line_id] += each.stated(with_tax=wanted.tax_inclusive)
    if not amounts or None in amounts:
        return None
    units = money.units
    form: Record = {name: value for name, value in write.form.items() if name != "amount"}
    for place, (line_id, amount) in enumerate(amounts.items()):
        line = {"type": "invoice_line_item", "invoice_line_item": line_id, "amount": units(amount)}
        form |= {f"lines[{place}][{name}]": value for name, value in line.items()}
    return write._replace(form=form)


def _part(note: Record, name: str) -> int:
    return int(note["metadata"][f"creditnotes_{name}"])


class _Comparison:
    def __init__(self, wanted: Wanted, there: AtStripe) -> None:
        def ours(records: Sequence[Record]) -> list[Record]:
            return [x for x in records if (x["metadata"] or {}).get(OUR_NOTE_KEY) == wanted.note_id]

        self._wanted, self._there = wanted, there
        self._money = money_of({"currency": wanted.currency})
        self._notes, self._transactions = ours(there.notes), ours(there.transactions)
        self._standing = [note for note in self._notes if note["status"] != "void"]
        self._applied, self._returned, credit = (
            sum(_part(note, name) for note in self._standing) for name in _PARTS
        )
        moved = sum(self._money.minor(x["amount"]) for x in self._transactions)
        self._credit = wanted.their_credit + credit - moved
        self._obstacles: list[ProviderError] = []

    def copy(self) -> Copy:
        write = self._take_back() or self._void() or self._create() or self._give()
        credited = sum(self._money.minor(note["total"]) for note in self._standing)
        if credited != self._applied + self._returned:
            detail = f"Stripe made the note for another total: {self._wanted.shown(credited)}"
            self._obstacles.append(Declined(detail))
        return Copy(credited, self._credit, write, next(iter(self._obstacles), None))

    def _take_back(self) -> Write | None:
        last = next(iter(self._transactions), None)
        if last and last["amount"] > 0 and last["ending_balance"] > 0:
            # An invoice spent the credit between our reading the balance and taking from it.
            return self._move(self._money.minor(last["amount"]))
        if (excess := self._credit - self._wanted.credit) <= 0:
            return None
        if self._balance() < excess:
            self._obstacles.append(credit_spent(_NAME, self._wanted, excess))
            return None
        return self._move(-excess)

    def _balance(self) -> int:
        customer, currency = self._there.customer or {}, self._wanted.currency.lower()
        if customer.get("currency") == currency:
            return -self._money.minor(customer["balance"])
        return self._money.minor((customer.get("invoice_credit_balance") or {}).get(currency, 0))

    def _void(self) -> Write | None:
        """Stripe cannot reverse a part, so the note is voided and the rest is written anew."""
        wanted, invoice = self._wanted, self._there.invoice
        if not invoice or invoice["status"] == "void" or self._applied <= wanted.applied:
            return None
        voidable = [x for x in self._standing if _part(x, "applied") and not _part(x, "returned")]
        if invoice["status"] != "open" or not voidable:
            self._obstacles.append(cannot_raise(_NAME, wanted, self._applied - wanted.applied))
            return None
        name = voidable[0]["id"]
        return Write(f"Void {name} in Stripe", f"void:{name}", f"{NOTES}/{segment(name)}/void", {})

    def _create(self) -> Write | None:
        wanted, invoice = self._wanted, self._there.invoice
        if not invoice:
            return None
        if invoice["status"] == "void":
            if wanted.returned > self._returned:
                self._obstacles.append(voided_unpaid(_NAME, wanted))
            return None
        due = self._money.minor(invoice["amount_remaining"])
        shown = wanted.still_shown_refunded(self._applied, self._returned)
        if shown and due:
            self._obstacles.append(cannot_lower(_NAME, wanted, shown))
        applied = max(0, wanted.applied - self._applied) - shown
        returned = max(0, wanted.returned - self._returned) * wanted.is_settled
        if applied - due > wanted.collected_and_returned:
            self._obstacles.append(collected_first(_NAME, wanted, applied - due))
            return None
        if returned and applied < due:
            # Stripe would take it off the amount due.
            self._obstacles.append(awaits_payment(_NAME))
            returned = 0
        return self._note(applied, returned, min(applied, due)) if applied or returned else None

    def _note(self, applied: int, returned: int, off_amount_due: int) -> Write:
        wanted, units, total = self._wanted, self._money.units, applied + returned
        linked = [x for x in wanted.refunds if returned and x.provider == SYSTEM]
        linked = [refund for refund in linked if refund.provider_refund_id]
        credit = max(0, wanted.credit - self._credit) if returned else 0
        elsewhere = total - off_amount_due - credit - sum(refund.amount for refund in linked)
        parts = zip(_PARTS, (applied, returned, credit), strict=True)
        form: Record = {
            "invoice": wanted.invoice_id,
            "amount": units(total),
            "credit_amount": units(credit),
            "out_of_band_amount": units(elsewhere),
            "reason": wanted.reason in REASONS and wanted.reason,
            "memo": ": ".join(filter(None, (wanted.number, wanted.memo)))[:_MEMO_LENGTH],
            "effective_at": int(wanted.issued_at.timestamp()),
            "email_type": "none",
            **{f"metadata[creditnotes_{name}]": str(amount) for name, amount in parts},
            **self._marks(),
        }
        for place, refund in enumerate(linked):
            form[f"refunds[{place}][refund]"] = refund.provider_refund_id
            form[f"refunds[{place}][amount_refunded]"] = units(refund.amount)
        title = f"Write a note of {wanted.shown(total)} to Stripe"
        return Write(title, f"note:{len(self._notes)}", NOTES, {x: y for x, y in form.items() if y})

    def _give(self) -> Write | None:
        return self._move(lack) if (lack := self._wanted.credit - self._credit) > 0 else None

    def _move(self, credit: int) -> Write:
        wanted = self._wanted
        form = {
            "amount": -self._money.units(credit),
            "currency": wanted.currency.lower(),
            "description": f"Credit note {wanted.number}",
            **self._marks(),
        }
        title = "Add {} to the balance in Stripe" if credit > 0 else "Take {} back from Stripe"
        step = f"balance:{len(self._transactions)}"
        return Write(title.format(wanted.shown(abs(credit))), step, balance_path(wanted), form)

    def _marks(self) -> Record:
        return {
            f"metadata[{OUR_NOTE_KEY}]": self._wanted.note_id,
            "metadata[creditnotes_number]": self._wanted.number,
        }
