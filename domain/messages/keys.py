"""Names for the things that messages make, are routed by, and wait for."""

from collections.abc import Sequence

from .. import messages as m
from ..values.refusals import MustWait, not_yet_known
from .commands import NamesNote
from .customers import NamesCustomer
from .facts import InvoiceContent, MakesNote


def invoice(invoice_id: str) -> str:
    return f"invoice:{invoice_id}"


def payment(payment_id: str) -> str:
    return f"payment:{payment_id}"


def note(note_id: str) -> str:
    return f"note:{note_id}"


def refund(refund_id: str) -> str:
    return f"refund:{refund_id}"


def expiry(note_id: str) -> str:
    """Claimed while a message is on its way to let the note's credit lapse."""
    return f"expiry:{note_id}"


def approval(approval_id: str) -> str:
    return f"approval:{approval_id}"


def subscription(subscription_id: str) -> str:
    return f"subscription:{subscription_id}"


def reference(provider: str, payment_reference: str) -> str:
    # Provider names hold no colon, so this splits one way only.
    return f"reference:{provider}:{payment_reference}"


def line(invoice_id: str, line_id: str) -> str:
    return f"line:{len(invoice_id)}:{invoice_id}:{line_id}"


def payment_outcome(invoice_id: str) -> str:
    """Comes about when a pending payment of the invoice becomes final."""
    return f"payment_outcome:{invoice_id}"


def provider_reply(provider: str, payment_reference: str) -> str:
    """Comes about when the provider answers for one of our refunds of the payment."""
    return f"provider_reply:{provider}:{payment_reference}"


def describe(key: str) -> str:
    kind, _, name = key.partition(":")
    if kind == "reference":
        provider, _, name = name.partition(":")
        return f"the {provider} payment with reference {name!r}"
    return f"{'credit note' if kind == 'note' else kind} {name!r}"


def wait_for(key: str) -> MustWait:
    return not_yet_known(describe(key), key)


def route(data: m.Data) -> str | Sequence[str]:
    """The message's customer, or else the keys whose owner that is, best first."""
    match data:
        case m.NoteVoidedUpstream() | m.NoteIssuedUpstream(invoice_id=None):
            return data.customer_id
        case m.InvoiceFinalized() | NamesCustomer():
            return data.customer_id
        case m.Ruling(approval_id=str(approval_id)):
            return [approval(approval_id)]
        case m.Ruling(credit_note_id=str(note_id)):
            return [note(note_id)]
        case m.PaymentDisputed(payment_id=str(payment_id)):
            return [payment(payment_id)]
        case m.PaymentDisputed(provider=str(provider), payment_reference=str(name)):
            return [reference(provider, name)]
        case m.RecordRefund() | m.FileRefund():
            return [refund(data.refund_id)]
        case NamesNote() | m.EditNote():
            return [note(data.credit_note_id)]
        case m.ProviderRefundUpdated():
            ours = [refund(data.refund_id)] if data.refund_id else []
            return [*ours, reference(data.provider, data.payment_reference)]
        case m.CreateNote(invoice_id=None, reverses=str(note_id)):
            return [note(note_id)]
        case m.CreateNote(invoice_id=None, customer_id=str(customer_id)):
            return customer_id
        case m.SubscriptionChanged(invoice_id=None, subscription_id=str(subscription_id)):
            return [subscription(subscription_id)]
    return [invoice(getattr(data, "invoice_id"))]  # noqa: B009 - every other type has one


def claims(data: m.Data) -> set[str]:
    """What the message makes if it is carried out, so that later ones can follow it at once."""
    made: set[str] = set()
    content = data.replacement if isinstance(data, m.Rebill) else data
    payments = [data] if isinstance(data, m.PaymentUpdated) else []
    if isinstance(data, m.InvoiceFinalized):
        made.add(invoice(data.id))
    if isinstance(data, m.ExpireCredit):
        made.add(expiry(data.credit_note_id))
    if isinstance(data, m.Rebill) and data.replacement_id:
        made.add(invoice(data.replacement_id))
    if isinstance(data, MakesNote) and not isinstance(data, m.EditNote) and data.credit_note_id:
        made.add(note(data.credit_note_id))
    if isinstance(content, InvoiceContent):
        made.update(subscription(x.subscription_id) for x in content.lines if x.subscription_id)
    for paid in content.payments if isinstance(content, InvoiceContent) else payments:
        made.add(payment(paid.id))
        if paid.provider:
            made.add(reference(paid.provider, paid.reference or paid.id))
    return made
