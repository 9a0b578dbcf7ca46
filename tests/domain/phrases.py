"""Short ways to write messages and to read replies. Unless named, the ids are `inv` and `cn`."""

from tests.builders import message

MAY = {"start": "2026-05-01T00:00:00Z", "end": "2026-06-01T00:00:00Z"}
JUNE = {"start": "2026-06-01T00:00:00Z", "end": "2026-07-01T00:00:00Z"}
JULY = {"start": "2026-07-01T00:00:00Z", "end": "2026-08-01T00:00:00Z"}


def line(name, amount, *rates, **fields):
    return {"id": name, "amount": amount, "taxes": [{"rate": rate} for rate in rates]} | fields


def of(line_id, **fields):
    return {"invoice_line_id": line_id, **fields}


def credit(total=None, note="cn", invoice="inv", /, **data):
    fields = {"invoice_id": invoice, "reason": "order_change"} | ({"total": total} if total else {})
    return message("credit_note.create", credit_note_id=note, **fields | data)


def debit(total=None, note="dn", reverses="cn", /, **data):
    fields = {"reverses": reverses, "reason": "other"} | ({"total": total} if total else {})
    return message("credit_note.create", credit_note_id=note, **fields | data)


def imported(total="-30.00", note="cn", /, **data):
    fields = {"number": "OLD-1", "issued_at": "2025-03-01T00:00:00Z"}
    return message("credit_note.import", **credit(total, note)["data"] | fields | data)


def command(verb, note="cn", /, **data):
    return message(f"credit_note.{verb}", credit_note_id=note, **data)


def resolve(action, note="cn"):
    return message("refund.resolve", credit_note_id=note, action=action)


def payment(amount, status="succeeded", name="pay", /, **data):
    fields = {"id": name, "invoice_id": "inv", "provider": "sandbox"}
    return message("payment.updated", amount=amount, status=status, **fields | data)


def dispute(status, amount=None, /, **data):
    fields = {"payment_id": "pay-inv"} | ({"amount": amount} if amount else {})
    return message("payment.disputed", status=status, **fields | data)


def outside(amount, status="succeeded", name="re_1", /, **data):
    """A refund of `pay-inv` that somebody made at the provider."""
    fields = {"provider": "sandbox", "payment_reference": "ok-inv", "provider_refund_id": name}
    return message("provider.refund_updated", amount=amount, status=status, **fields | data)


def void_lines(*line_ids, **data):
    fields = {"invoice_id": "inv"} | ({"line_ids": list(line_ids)} if line_ids else {})
    return message("invoice.void_requested", **fields | data)


def change(kind, day, new_amount=None, /, **data):
    """A change to subscription `sub` at midnight on a day of June."""
    fields = {"subscription_id": "sub", "effective_at": f"2026-06-{day:02}T00:00:00Z"}
    fields |= {"new_amount": new_amount} if new_amount else {}
    return message("subscription.changed", change=kind, **fields | data)


def late(quantity="1", /, **data):
    fields = {"invoice_id": "inv", "late_events": "rebill", "new_invoice_id": "new"}
    if "replacement" not in data:
        fields["usage"] = [{"line_id": "l1", "quantity": quantity}]
    return message("usage.late", **fields | data)


def replaced_at(amount, **fields):
    return late(replacement={"lines": [line("l1", amount)], **fields}, credit_note_id="void")


def read(view, names):
    return tuple(view[name] for name in names.split())


def rows(items, names):
    return [read(item, names) for item in items]


def figures(note):
    return read(note, "subtotal tax total")


def parts(note):
    """The outcome's parts that are not zero."""
    names = ("applied_to_invoice", "refund", "credit", "out_of_band")
    return {name: note["outcome"][name] for name in names if note["outcome"][name].strip("0.")}
