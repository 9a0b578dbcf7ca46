"""Messages for tests."""

import itertools

_ids = itertools.count(1)


def message(kind, message_id=None, /, **data):
    return {"id": message_id or f"m{next(_ids)}", "type": kind, "data": data}


def invoice(name="inv", amount="100.00", *, customer="cus", paid=None, reference="ok", **data):
    """One untaxed line, `l1`. With `paid`, a sandbox payment `pay-<name>` of that amount."""
    fields = {"currency": "USD", "lines": [{"id": "l1", "amount": amount}]}
    if paid:
        payment = {"id": f"pay-{name}", "amount": paid, "provider": "sandbox"}
        fields["payments"] = [payment | {"reference": f"{reference}-{name}"}]
    return message("invoice.finalized", id=name, customer_id=customer, **fields | data)


def refund(name="inv", amount=None, **data):
    if amount:
        data["amount"] = amount
    return message("refund.requested", invoice_id=name, **data)


def goodwill(amount="-10.00", *, customer="cus", **data):
    fields = {"currency": "USD", "reason": "goodwill", "total": amount}
    return message("credit_note.create", customer_id=customer, **fields | data)
