"""Records without the part of their history that no message of a batch can touch.

They decide as the whole records do, at a cost that does not grow with that history.
"""

from collections.abc import Collection, Container, Iterable

from ..values.records import Record, replace
from .invoices import Invoice
from .payments import OutsideRefund, Payment

# Past this, an event about spending a note's credit lists only those on the event's invoice.
MOST_APPLICATIONS_LISTED = 100


class PaymentTotals(Record, frozen=True):
    count: int
    received: int
    pending: int
    refundable: int

    def plus(self, payment: Payment, sign: int) -> "PaymentTotals":
        return PaymentTotals(
            self.count + sign,
            self.received + sign * payment.received,
            self.pending + sign * payment.amount * (payment.status == "pending"),
            self.refundable + sign * payment.refundable,
        )


class AbridgedInvoice(Invoice, frozen=True, kw_only=True):
    """It lists the payments that are named, that owe a refund, or that a provider has acted on."""

    # Of all its payments, which may therefore change only through `with_payment`.
    totals: PaymentTotals

    @property
    def payment_count(self) -> int:
        return self.totals.count

    @property
    def received(self) -> int:
        return self.totals.received + self.credit_received + self.withheld

    @property
    def pending(self) -> int:
        return self.totals.pending

    @property
    def refundable(self) -> int:
        return self.totals.refundable

    def with_payment(self, payment: Payment) -> "AbridgedInvoice":
        totals = self.totals.plus(payment, 1)
        if before := self.payment(payment.id):
            totals = totals.plus(before, -1)
        return replace(self, payments=super().with_payment(payment).payments, totals=totals)


class AbridgedPayment(Payment, frozen=True, kw_only=True):
    # Every stored share in its order: one that is left out, or the id of one that is listed.
    stored: tuple[OutsideRefund | str, ...]

    @property
    def is_untouched(self) -> bool:
        return False

    def whole(self) -> Payment:
        listed = {share.provider_refund_id: share for share in self.outside_refunds}
        shares = [listed.pop(x, None) if isinstance(x, str) else x for x in self.stored]
        return replace(self, outside_refunds=(*filter(None, shares), *listed.values()))


def without_settled_refunds(
    invoices: Collection[Invoice], customer_ids: Container[str], named: Iterable[str]
) -> list[Invoice]:
    """Those customers' invoices, less the shares of refunds that are settled on every payment."""
    touched = [x for x in invoices if any(paid.outside_refunds for paid in x.payments)]
    shares = (x for invoice in touched for paid in invoice.payments for x in paid.outside_refunds)
    wanted = {*named, *(share.provider_refund_id for share in shares if not share.is_settled)}
    return [
        replace(invoice, payments=tuple(_listing(paid, wanted) for paid in invoice.payments))
        for invoice in touched
        if invoice.customer_id in customer_ids
    ]


def _listing(payment: Payment, wanted: Container[str]) -> Payment:
    shares = payment.outside_refunds
    listed = tuple(share for share in shares if share.provider_refund_id in wanted)
    if len(listed) == len(shares):
        return payment
    stored = tuple(x.provider_refund_id if x.provider_refund_id in wanted else x for x in shares)
    fields = {name: getattr(payment, name) for name in Payment.__struct_fields__}
    return replace(AbridgedPayment(**fields, stored=stored), outside_refunds=listed)
