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
    """Of payments that no provider has acted on, and that owe nothing."""

    count: int
    received: int
    pending: int
    refundable: int


class AbridgedInvoice(Invoice, frozen=True, kw_only=True):
    left_out: PaymentTotals

    @property
    def payment_count(self) -> int:
        return super().payment_count + self.left_out.count

    @property
    def received(self) -> int:
        return super().received + self.left_out.received

    @property
    def pending(self) -> int:
        return super().pending + self.left_out.pending

    @property
    def refundable(self) -> int:
        return super().refundable + self.left_out.refundable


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
    return AbridgedPayment(**fields | {"outside_refunds": listed}, stored=stored)
