"""Working out the lines of a note against an invoice, and what they leave of it."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from ..books.invoices import ROUNDING_LINE, Invoice, Line, LineState
from ..books.notes import NoteLine
from ..values.money import show, spread
from ..values.records import replace
from ..values.refusals import Refused
from ..values.tax import Amounts, take_gross, take_net


class Pricing:
    """Collects a note's lines. `finish` checks them against the invoice's total."""

    def __init__(self, invoice: Invoice) -> None:
        self.invoice = invoice
        self.states = dict(invoice.line_states)
        self.lines: list[NoteLine] = []
        self._by_id: dict[str, Line] = {}

    @property
    def total(self) -> int:
        return sum([line.amounts.gross for line in self.lines])

    def line(self, line_id: str) -> Line:
        self._by_id = self._by_id or {line.id: line for line in self.invoice.lines}
        if line_id not in self._by_id:
            raise Refused("not_found", f"invoice {self.invoice.id!r} has no line {line_id!r}")
        return self._by_id[line_id]

    def state(self, line: Line) -> LineState:
        return self.states.get(line.id) or self.invoice.state_of(line)

    def left(self, line: Line) -> Amounts:
        state = self.states.get(line.id)
        return line.charged - state.credited if state else line.charged

    def is_tax_returned(self, line: Line) -> bool:
        """Whether a note has taken the tax of the net that is left, and not just by rounding."""
        left, whole = self.left(line), line.charged
        return not left.tax and abs(whole.tax * left.net) > abs(whole.net) * len(whole.taxes)

    def next_net(self, line: Line, net: int) -> Amounts:
        return take_net(line.charged, self.state(line).credited, net)

    def next_gross(self, line: Line, gross: int) -> Amounts:
        return take_gross(line.charged, self.state(line).credited, gross)

    def take(self, line: Line, amounts: Amounts, **fields: Any) -> None:
        """Credit `amounts` of `line`. `fields` replace what the note line would copy from it."""
        if not amounts and not fields.get("mode"):
            return
        taken = NoteLine(
            amounts=amounts,
            taxes=line.taxes,
            invoice_line_id=line.id,
            description=line.description,
            period=line.period,
            product_id=line.product_id,
            unit=line.unit,
        )
        if fields:
            taken = replace(taken, **{name: x for name, x in fields.items() if x is not None})
        self.lines.append(taken)
        state = self.state(line)
        state = replace(state, credited=state.credited + amounts)
        if taken.mode:
            state = replace(state, mode=taken.mode, measured=state.measured + taken.measured)
        if taken.mode == "quantity" and taken.quantity:
            state = replace(state, quantity=taken.quantity + (state.quantity or Fraction(0)))
        self.states[line.id] = state

    def take_rest(self, line: Line, **fields: Any) -> None:
        left = self.left(line)
        if line.charged:
            quantity = abs(line.quantity) if left == line.charged else None
            self.take(line, left, quantity=quantity, **fields)
        elif units := abs(line.quantity) - (self.state(line).quantity or 0):
            # A free line has only its units to give back.
            self.take(line, left, mode="quantity", quantity=units, **fields)

    def take_everything(self) -> None:
        for line in self.invoice.lines:
            self.take_rest(line)

    def spread_gross(self, gross: int, lines: Sequence[Line], **fields: Any) -> None:
        shares = self._shares(gross, [self.left(line).gross for line in lines], "")
        for line, part in zip(lines, shares, strict=True):
            self.take(line, self.next_gross(line, part), **fields)

    def spread_net(self, net: int, lines: Sequence[Line], **fields: Any) -> None:
        own = [line for line in lines if not is_cash_rounding(line)]
        if net == sum(self.left(line).net for line in own):
            # It asks for all of the invoice's own lines, and `finish` adds their rounding.
            lines = own
        shares = self._shares(net, [self.left(line).net for line in lines], " before tax")
        for line, part in zip(lines, shares, strict=True):
            self.take(line, self.next_net(line, part), **fields)

    def take_rounding(self, *, only_down: bool = False) -> None:
        """If this note takes the last of the invoice's own lines, it takes the cash rounding."""
        last = self.invoice.lines[-1]
        if not is_cash_rounding(last):
            return
        rounding = self.left(last).gross
        if self.total + rounding != self.invoice.left or (only_down and rounding > 0):
            return
        if any(line.amounts and line.invoice_line_id != last.id for line in self.lines):
            self._clear_every_line()

    def finish(self, *, as_stated: bool = False) -> None:
        """A total that is `as_stated` was fixed elsewhere, so rounding cannot add to it."""
        self.take_rounding(only_down=as_stated)
        total, invoice = self.total, self.invoice
        if total <= 0:
            raise not_a_credit(total, invoice.currency)
        if total > invoice.left:
            raise exceeds_invoice_total(invoice, total, invoice.left)
        if total == invoice.left:
            self._clear_every_line()

    def _shares(self, amount: int, weights: list[int], basis: str) -> list[int]:
        if amount and amount > sum(weights):
            raise exceeds_invoice_total(self.invoice, amount, max(0, sum(weights)), basis)
        return spread(amount, weights)

    def _clear_every_line(self) -> None:
        """What is left sums to zero, but a negative line or a tax may still stand in it."""
        places = {line.invoice_line_id: place for place, line in enumerate(self.lines)}
        for line in self.invoice.lines:
            if not (left := self.left(line)):
                continue
            if line.id in places:
                taken = self.lines[places[line.id]]
                self.lines[places[line.id]] = replace(taken, amounts=taken.amounts + left)
                self.states[line.id] = replace(self.state(line), credited=line.charged)
            else:
                self.take_rest(line)


def price_gross(invoice: Invoice, gross: int) -> Pricing:
    """A credit of `gross`, tax included, spread over the whole invoice."""
    pricing = Pricing(invoice)
    if gross == invoice.left:
        pricing.take_everything()
    else:
        pricing.spread_gross(gross, invoice.lines)
    pricing.finish(as_stated=True)
    return pricing


def price_tax(invoice: Invoice) -> Pricing:
    """All the tax that is left, and none of the net."""
    pricing = Pricing(invoice)
    for line in invoice.lines:
        pricing.take(line, Amounts(0, pricing.left(line).taxes))
    if pricing.total <= 0:
        raise nothing_to_credit(invoice, "of the tax is left to credit")
    pricing.finish(as_stated=True)
    return pricing


def is_cash_rounding(line: Line) -> bool:
    """An invoice without `rounding` may give that id to a line of its own, which has a price."""
    return line.id == ROUNDING_LINE and line.price.unit is None and not line.taxes


def nothing_to_credit(invoice: Invoice, what: str = "is left to credit") -> Refused:
    return Refused("nothing_to_credit", f"nothing {what} on invoice {invoice.id!r}")


def not_a_credit(total: int, currency: str) -> Refused:
    return Refused(
        "not_a_credit",
        f"the note's total would be {show(-total, currency)}, and a credit's is negative;"
        " to undo a note, name it in `reverses`",
    )


def exceeds_invoice_total(invoice: Invoice, amount: int, left: int, basis: str = "") -> Refused:
    return Refused(
        "exceeds_invoice_total",
        f"{show(amount, invoice.currency)} is more than the {show(left, invoice.currency)}"
        f" left to credit{basis} on invoice {invoice.id!r}",
    )
