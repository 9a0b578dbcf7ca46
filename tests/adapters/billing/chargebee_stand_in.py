"""Chargebee on loopback. See `stand_in` for its use.

Give it the Stripe that is its gateway, and the refunds that it makes show there too.
"""

import base64
import copy
import itertools
import json
from collections import Counter

from tests.adapters.billing.stand_in import Refusal, StandIn
from tests.adapters.providers.loopback import LoopbackProvider, Reply

_CODES = {
    400: "invalid_request",
    401: "api_authentication_failed",
    404: "resource_not_found",
    429: "api_request_limit_exceeded",
}


class ChargebeeStandIn(StandIn, LoopbackProvider):
    name = "chargebee"
    key_header = "chargebee-idempotency-key"
    api_key = "test_loopback"
    webhook_login = "chargebee:loopback"
    # With enterprise-scale invoicing, an invoice shows only so many lines at once.
    embedded_lines = 100
    takes_lines = True

    def __init__(self, gateway=None):
        super().__init__()
        self.gateway, self.transactions = gateway, {}
        self._numbers = itertools.count(1)

    def settings(self):
        return {
            "billing_system": "chargebee",
            "chargebee_base_url": f"{self.url}/api/v2",
            "chargebee_api_key": self.api_key,
            "chargebee_webhook_login": self.webhook_login,
            "chargebee_rate_limit": 100,
        }

    def credit_of(self, customer):
        return sum(
            x["amount_available"] for x in self.notes.values() if x["customer_id"] == customer
        )

    # What is done at Chargebee

    def add_invoice(self, customer, *amounts, tax=0):
        """With a line for each amount. It takes what it can of the customer's credit."""
        name, now = str(next(self._numbers)), self.now()
        lines = [
            {
                "id": f"li_{name}_{place}",
                "description": "Team plan",
                "amount": amount,
                "quantity": 1,
                "discount_amount": 0,
                "tax_amount": (amount * tax + 50) // 100,
                "date_from": now,
                "date_to": now + 30 * 86_400,
                "subscription_id": f"sub_{customer}",
            }
            for place, amount in enumerate(amounts, 1)
        ]
        invoice = self.invoices[name] = self._document("invoice", name, customer) | {
            "total": sum(line["amount"] + line["tax_amount"] for line in lines),
            "line_items": lines,
            "line_item_taxes": [
                {"line_item_id": x["id"], "tax_name": "VAT", "tax_rate": tax}
                | {"tax_amount": x["tax_amount"], "taxable_amount": x["amount"]}
                for x in lines
                if tax
            ],
            "billing_address": {"first_name": "Ada", "last_name": "Lovelace", "country": "GB"},
            "linked_payments": [],
            "applied_credits": [],
        }
        self._changed("invoice_generated", invoice=invoice)
        for note in self.notes.values():
            amount = min(note["amount_available"], invoice["amount_due"])
            if note["customer_id"] == customer and amount:
                self.apply_credit(note["id"], name, amount)
        return name

    def apply_credit(self, note_id, name, amount):
        credit = {"cn_id": note_id, "applied_amount": amount, "applied_at": self.now()}
        self.invoices[name]["applied_credits"].append(credit)
        self._changed("credit_note_updated", credit_note=self.notes[note_id])
        self._changed("invoice_updated", invoice=self.invoices[name])

    def remove_credits(self, name):
        removed, self.invoices[name]["applied_credits"] = self.invoices[name]["applied_credits"], []
        for credit in removed:
            self._changed("credit_note_updated", credit_note=self.notes[credit["cn_id"]])
        self._changed("invoice_updated", invoice=self.invoices[name])

    def pay(self, name, amount=None):
        """By default all that is due. Returns the gateway's id for the charge."""
        invoice = self.invoices[name]
        charge = f"ch_{name}" + "b" * len(invoice["linked_payments"])
        paid = self._transaction("payment", amount or invoice["amount_due"], charge)
        paid["linked_invoices"] = [{"invoice_id": name, "applied_amount": paid["amount"]}]
        invoice["linked_payments"].append(_link(paid))
        self._changed("payment_succeeded", transaction=paid, invoice=invoice)
        return paid["id_at_gateway"]

    def void(self, name):
        if self.invoices[name]["linked_payments"] or self.invoices[name]["issued_credit_notes"]:
            raise Refusal("An invoice with payments or refundable notes cannot be voided.")
        self.invoices[name]["status"] = "voided"
        self.remove_credits(name)

    def add_note(self, name, amount, *, refund=0, credit=0, out_of_band=0, note_id=None, **fields):
        """An adjustment, unless it says where the money goes."""
        invoice, is_refundable = self.one(self.invoices, name), bool(refund + credit + out_of_band)
        given = sum(x["cn_total"] for x in invoice["issued_credit_notes"] if _stands(x))
        paid = invoice["amount_paid"] + invoice["credits_applied"]
        if not 0 < amount <= (paid - given if is_refundable else invoice["amount_due"]):
            raise Refusal("The total is more than can be credited on the invoice.")
        if (note_id := note_id or f"CB-CN-{next(self._ids)}") in self.notes:
            raise Refusal(f"The id {note_id} is already present.")
        note = self.notes[note_id] = self._document("credit_note", note_id, invoice["customer_id"])
        note |= {"reference_invoice_id": name, "total": amount, "linked_refunds": []} | fields
        note["type"] = "refundable" if is_refundable else "adjustment"
        self._changed("credit_note_created", credit_note=note)
        self._changed("invoice_updated", invoice=invoice)
        if refund:
            self.refund_note(note_id, refund)
        if out_of_band:
            self.refund_note(note_id, out_of_band, offline=True)
        return note_id

    def refund_note(self, note_id, amount, *, offline=False, reference=None, txn_id=None):
        note = self.one(self.notes, note_id)
        if amount > note["amount_available"]:
            raise Refusal("The amount is more than is available on the credit note.")
        name = note["reference_invoice_id"]
        at_gateway = None if offline else f"re_{next(self._ids)}"
        if self.gateway and not offline:
            at_gateway = self.gateway.add_refund(f"ch_{name}", amount).id
        refund = self._transaction("refund", amount, at_gateway, txn_id)
        refund["linked_credit_notes"] = [{"cn_id": note_id, "cn_reference_invoice_id": name}]
        if reference:
            refund["reference_number"] = reference
        if not offline:
            refund["refunded_txn_id"] = self.invoices[name]["linked_payments"][0]["txn_id"]
            self.transactions[refund["refunded_txn_id"]]["linked_refunds"].append(_link(refund))
        note["linked_refunds"].append(_link(refund))
        self._changed("payment_refunded", transaction=refund, credit_note=note)

    def void_note(self, note_id):
        note = self.one(self.notes, note_id)
        if note["status"] == "voided" or note["amount_refunded"] or note["allocations"]:
            raise Refusal("A credit note that is voided, refunded or allocated cannot be voided.")
        note["status"] = "voided"
        self._changed("credit_note_updated", credit_note=note)
        self._changed("invoice_updated", invoice=self.invoices[note["reference_invoice_id"]])

    def dispute(self, name, amount, status="initiated"):
        self.disputes[f"disp_{name}"] = {
            "id": f"disp_{name}",
            "id_at_gateway": f"dp_{name}",
            "transaction_id": self.invoices[name]["linked_payments"][0]["txn_id"],
            "type": "chargeback",
            "status": status,
            "amount": amount,
            "currency_code": "USD",
            **dict.fromkeys(("created_at", "updated_at"), self.now()),
        }

    def _document(self, kind, name, customer):
        whose = {"id": name, "object": kind, "customer_id": customer, "currency_code": "USD"}
        return whose | {"date": self.now(), "price_type": "tax_exclusive", "status": None}

    def _transaction(self, kind, amount, at_gateway, name=None):
        name = name or f"txn_{next(self._ids)}"
        assert name not in self.transactions
        assert len(name) <= 40
        self.transactions[name] = {
            "id": name,
            "object": "transaction",
            "type": kind,
            "status": "success",
            "amount": amount,
            "currency_code": "USD",
            "date": self.now(),
            "gateway": "stripe" if at_gateway else "not_applicable",
            "linked_refunds": [],
        } | ({"id_at_gateway": at_gateway} if at_gateway else {})
        return self.transactions[name]

    def _changed(self, event_type, **content):
        if note := content.get("credit_note"):
            self._add_up_note(note)
        if invoice := content.get("invoice"):
            self._add_up_invoice(invoice)
        for record in content.values():
            record |= {"updated_at": self.now(), "resource_version": next(self._ids)}
        event = {"id": f"ev_{next(self._ids)}", "object": "event", "event_type": event_type}
        self.events.append(event | {"occurred_at": self.now(), "content": copy.deepcopy(content)})

    def _add_up_note(self, note):
        note["allocations"] = [
            {"invoice_id": invoice["id"], "allocated_amount": credit["applied_amount"]}
            for invoice in self.invoices.values()
            for credit in invoice["applied_credits"]
            if credit["cn_id"] == note["id"]
        ]
        note["amount_allocated"] = sum(x["allocated_amount"] for x in note["allocations"])
        note["amount_refunded"] = sum(x["applied_amount"] for x in note["linked_refunds"])
        left = note["total"] - note["amount_allocated"] - note["amount_refunded"]
        is_open = note["type"] == "refundable" and note["status"] != "voided"
        note["amount_available"] = left * is_open
        if note["status"] != "voided":
            note["status"] = ("refund_due" if left else "refunded") if is_open else "adjusted"

    def _add_up_invoice(self, invoice):
        own = [x for x in self.notes.values() if x["reference_invoice_id"] == invoice["id"]]
        for field, kind in (("issued", "refundable"), ("adjustment", "adjustment")):
            invoice[f"{field}_credit_notes"] = [
                {"cn_id": x["id"], "cn_total": x["total"], "cn_status": x["status"]}
                for x in own
                if x["type"] == kind
            ]
        parts = {
            "amount_paid": sum(x["applied_amount"] for x in invoice["linked_payments"]),
            "credits_applied": sum(x["applied_amount"] for x in invoice["applied_credits"]),
            "amount_adjusted": sum(
                x["cn_total"] for x in invoice["adjustment_credit_notes"] if _stands(x)
            ),
        }
        invoice |= parts | {"amount_due": invoice["total"] - sum(parts.values())}
        if invoice["status"] != "voided":
            invoice["status"] = "payment_due" if invoice["amount_due"] else "paid"

    # Webhooks and the API

    def delivery(self, event):
        return {"authorization": _basic(self.webhook_login)}, json.dumps(event).encode()

    def route(self, request):
        authorized = request.headers.get("authorization") == _basic(f"{self.api_key}:")
        if not (authorized and self.accepts_credentials):
            return self.error(401)
        assert request.path[:2] == ["api", "v2"]
        return self.serve(request, request.path[2:])

    def error(self, status, message="Sorry, that did not work."):
        code = _CODES.get(status, "internal_error")
        return Reply(status, {"api_error_code": code, "message": message})

    def refused(self, refusal):
        return self.error(refusal.status, str(refusal))

    def read(self, path, query):
        kind = path[0].removesuffix("s")
        records = getattr(self, {"credit_note": "notes"}.get(kind, path[0]))
        if path[1:]:
            return Reply(200, {kind: self._shown(self.one(records, path[1]), query)})
        start, limit = int(query.get("offset", 0)), int(query.get("limit", 10))
        assert limit <= 100
        filters = {
            x: test for x, test in query.items() if isinstance(test, dict) and x != "sort_by"
        }
        found = [x for x in records.values() if all(_passes(x.get(n), filters[n]) for n in filters)]
        page = {"list": [{kind: self._shown(x, {})} for x in found[start : start + limit]]}
        return Reply(
            200, page | ({"next_offset": str(start + limit)} if found[start + limit :] else {})
        )

    def _shown(self, record, query):
        if record.get("object") != "invoice":
            return record
        start = int(query.get("line_items_offset", 0))
        end = start + int(query.get("line_items_limit", self.embedded_lines))
        lines = record["line_items"][start:end]
        names = {line["id"] for line in lines}
        taxes = [tax for tax in record["line_item_taxes"] if tax["line_item_id"] in names]
        more = {"line_items_next_offset": str(end)} if record["line_items"][end:] else {}
        return record | {"line_items": lines, "line_item_taxes": taxes} | more

    def write(self, path, form):
        match path:
            case ["credit_notes", "import_credit_note"]:
                total, is_refundable = int(form["total"]), form["type"] == "refundable"
                lines = self._imported_lines(form)
                name = self.add_note(
                    form["reference_invoice_id"],
                    total,
                    credit=total * is_refundable,
                    note_id=form["id"],
                    line_items=lines,
                )
                refunds = form.get("linked_refunds", ())
            case ["credit_notes", name, "record_refund"]:
                refunds = [form["transaction"]]
            case ["credit_notes", name, "void"]:
                self.void_note(name)
                refunds = []
            case _:
                raise AssertionError(f"{path} must never be called")
        for refund in refunds:
            reference = refund.get("reference_number")
            self.refund_note(
                name,
                int(refund["amount"]),
                offline=True,
                reference=reference,
                txn_id=refund.get("id"),
            )
        return Reply(200, {"credit_note": self.notes[name]})

    def _imported_lines(self, form):
        billed = self.one(self.invoices, form["reference_invoice_id"])["line_items"]
        lines, by_name = [], Counter()
        for given in form.get("line_items", ()):
            if not self.takes_lines:
                raise Refusal("line_items[amount][0] : cannot be given for this credit note")
            if reference := given.get("reference_line_item_id"):
                self.one({line["id"]: line for line in billed}, reference)
            places = [n for n in range(1, 11) if f"tax{n}_name" in given]
            taxes = {given[f"tax{n}_name"]: int(given[f"tax{n}_amount"]) for n in places}
            by_name.update(taxes)
            amounts = {"amount": int(given["amount"]), "tax_amount": sum(taxes.values())}
            lines.append({"reference_line_item_id": reference, **amounts})
        if lines:
            assert {x["name"]: int(x["amount"]) for x in form.get("taxes", ())} == by_name
            assert sum(x["amount"] for x in lines) == int(form["sub_total"])
            assert int(form["sub_total"]) + by_name.total() == int(form["total"])
        return lines


def _basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def _link(transaction):
    link = {f"txn_{name}": transaction[name] for name in ("id", "status", "date", "amount")}
    return link | {"applied_amount": transaction["amount"]}


def _stands(link):
    return link["cn_status"] != "voided"


def _passes(value, test):
    match next(iter(test.items())):
        case "is", wanted:
            return value == wanted
        case "in", wanted:
            return value in json.loads(wanted)
        case "after", wanted:
            return value > int(wanted)
    raise AssertionError(f"the filter {test} is not known here")
