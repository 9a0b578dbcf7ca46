"""Stripe Billing on loopback, over the Stripe that takes refunds. See `stand_in` for its use."""

import copy
import hashlib
import hmac
import itertools
import json
import time
from collections import Counter

from tests.adapters.billing import schemas
from tests.adapters.billing.stand_in import Refusal, StandIn
from tests.adapters.providers.loopback import Reply
from tests.adapters.providers.stripe_server import StripeServer

_EMBEDDED_LINES = 10


class StripeStandIn(StandIn, StripeServer):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        # As Stripe has it, credit is negative.
        self.balances = Counter()
        self.rates, self._refunded_at = {}, {}
        self.balance_transactions = []

    def settings(self):
        return super().settings() | {"billing_system": "stripe"}

    def credit_of(self, customer):
        return -self.balances[customer]

    # What is done at Stripe

    def add_invoice(self, customer, *amounts, tax=0):
        """Finalized, with a line for each amount. It takes what it can of the balance."""
        name = f"in_{next(self._ids):08}"
        invoice = self.invoices[name] = self.draft(name, customer, amounts, tax)
        owed = invoice["total"] + self.balances[customer]
        invoice |= {"starting_balance": self.balances[customer], "ending_balance": min(0, owed)}
        invoice |= {"amount_due": max(0, owed), "amount_remaining": max(0, owed)}
        self.balances[customer] = min(0, owed)
        self._settle(invoice)
        self._tell("invoice.finalized", invoice)
        return name

    def draft(self, name, customer, amounts, tax):
        now, rate_id = self.now(), f"txr_{tax}"
        rate = {"id": rate_id, "object": "tax_rate", "display_name": "VAT", "percentage": tax}
        self.rates[rate_id] = rate | {"tax_type": "vat", "inclusive": False}
        lines = [
            {
                "id": f"il_{name[3:]}_{place}",
                "object": "line_item",
                "amount": amount,
                "description": "Team plan",
                "quantity": 1,
                "period": {"start": now, "end": now + 30 * 86_400},
                "parent": {"subscription_item_details": {"subscription": f"sub_{customer[4:]}"}},
                "taxes": [
                    {
                        "amount": (amount * tax + 50) // 100,
                        "tax_behavior": "exclusive",
                        "tax_rate_details": {"tax_rate": rate_id},
                        "taxable_amount": amount,
                    }
                ][: bool(tax)],
            }
            for place, amount in enumerate(amounts, 1)
        ]
        total = sum(map(_gross, lines))
        return {
            "id": name,
            "object": "invoice",
            "number": f"7A1F-{name[3:]}",
            "status": "open",
            "created": now,
            "currency": self.currency.lower(),
            "customer": customer,
            "customer_name": "Ada Lovelace",
            "account_name": "Analytical Engines Ltd",
            "status_transitions": {"finalized_at": now},
            "lines": _list(lines),
            "payments": _list([]),
            **dict.fromkeys(("total", "amount_due", "amount_remaining"), total),
            **dict.fromkeys(("amount_paid", "starting_balance", "ending_balance"), 0),
            **{f"{x}_payment_credit_notes_amount": 0 for x in ("pre", "post")},
        }

    def pay(self, name, amount=None):
        """By default all that remains. Returns the payment intent."""
        invoice = self.invoices[name]
        intent = self.collect(invoice, amount)
        self._tell("invoice.paid", invoice)
        return intent

    def collect(self, invoice, amount=None):
        amount = amount or invoice["amount_remaining"]
        suffix = invoice["id"][3:] + "b" * len(invoice["payments"]["data"])
        intent = f"pi_{suffix}"
        invoice["payments"]["data"].append(
            {
                "id": f"inpay_{suffix}",
                "object": "invoice_payment",
                "invoice": invoice["id"],
                "status": "paid",
                "amount_paid": amount,
                "payment": {"type": "payment_intent", "payment_intent": intent},
                "status_transitions": {"paid_at": self.now()},
            }
        )
        invoice["amount_paid"] += amount
        invoice["amount_remaining"] -= amount
        self._settle(invoice)
        return intent

    def void(self, name):
        invoice = self.invoices[name]
        assert invoice["status"] == "open"
        invoice["status"] = "void"
        self.balances[invoice["customer"]] += invoice["starting_balance"]
        self.balances[invoice["customer"]] -= invoice["ending_balance"]
        self._tell("invoice.voided", invoice)

    def refund(self, name, amount):
        """Of the invoice's payment, with no note."""
        return self.add_refund(f"pi_{name[3:]}", amount, self.currency).id

    def add_refund(self, *args, **options):
        refund = super().add_refund(*args, **options)
        self._refunded_at[refund.id] = self.now()
        self._tell("refund.created", self.view(refund))
        return refund

    def dispute(self, name, amount, status="needs_response"):
        dispute = self.disputes[f"dp_{name[3:]}"] = {
            "id": f"dp_{name[3:]}",
            "object": "dispute",
            "amount": amount,
            "created": self.now(),
            "currency": self.currency.lower(),
            "payment_intent": f"pi_{name[3:]}",
            "charge": f"ch_{name[3:]}",
            "status": status,
        }
        self._tell("charge.dispute.updated", dispute)

    def add_note(self, name, amount, *, refund=0, credit=0, out_of_band=0, links=(), **fields):
        """`refund` makes a refund, and `links` are pairs of one that exists and an amount."""
        invoice = self.one(self.invoices, name)
        before, after = (invoice[f"{x}_payment_credit_notes_amount"] for x in ("pre", "post"))
        applied = min(amount, invoice["amount_remaining"])
        if invoice["status"] == "void" or not 0 < amount <= invoice["total"] - before - after:
            raise Refusal("The credit note amount must fit what is left of the invoice.")
        if refund + credit + out_of_band + sum(x for _, x in links) != amount - applied:
            raise Refusal("Refunds, credit and out of band must sum to the post-payment amount.")
        for refund_id, part in links:
            notes = (x for x in self.notes.values() if x["status"] != "void")
            linked = (r for x in notes for r in x["refunds"] if r["refund"] == refund_id)
            found = self.find(refund_id)
            if not found or part + sum(r["amount_refunded"] for r in linked) > found.amount:
                raise Refusal(f"The refund {refund_id} is missing, or on another credit note.")
        links = [*links, *([(self.refund(name, refund), refund)] if refund else [])]
        note_id = f"cn_{next(self._ids):08}"
        self.notes[note_id] = {
            "id": note_id,
            "object": "credit_note",
            "number": f"{invoice['number']}-CN-{note_id[-4:]}",
            "status": "issued",
            "created": self.now(),
            **{field: invoice[field] for field in ("currency", "customer")},
            "invoice": name,
            "amount": amount,
            "total": amount,
            "type": {0: "post_payment", amount: "pre_payment"}.get(applied, "mixed"),
            "pre_payment_amount": applied,
            "post_payment_amount": amount - applied,
            "out_of_band_amount": out_of_band or None,
            "customer_balance_transaction": f"cbtxn_{note_id[3:]}" if credit else None,
            "refunds": [{"refund": x, "amount_refunded": part} for x, part in links],
            "lines": _list([{"id": f"cnli_{note_id[3:]}", "amount": amount}]),
            "metadata": {},
        } | fields
        self.balances[invoice["customer"]] -= credit
        self._credit(invoice, applied, amount - applied)
        self._tell("credit_note.created", self.notes[note_id])
        return note_id

    def void_note(self, name):
        note = self.one(self.notes, name)
        invoice = self.invoices[note["invoice"]]
        if note["status"] == "void" or invoice["status"] != "open":
            raise Refusal("Only an issued credit note on an open invoice can be voided.")
        note["status"] = "void"
        self._credit(invoice, -note["pre_payment_amount"], 0)
        self._tell("credit_note.voided", note)

    def _credit(self, invoice, before, after):
        invoice["pre_payment_credit_notes_amount"] += before
        invoice["post_payment_credit_notes_amount"] += after
        invoice["amount_due"] -= before
        invoice["amount_remaining"] -= before
        self._settle(invoice)

    def _settle(self, invoice):
        if invoice["status"] == "open" and not invoice["amount_remaining"]:
            invoice["status"] = "paid"
            invoice["status_transitions"]["paid_at"] = self.now()

    # Webhooks

    def _tell(self, kind, record):
        event = {"id": f"evt_{next(self._ids):08}", "object": "event", "type": kind}
        shown = copy.deepcopy(self._shown(record, []))
        self.events.append(event | {"created": self.now(), "data": {"object": shown}})

    def delivery(self, event, *, before_basil=False):
        if before_basil and (record := event["data"]["object"])["object"] == "invoice":
            event = event | {"data": {"object": self.before_basil(record)}}
        body, now = json.dumps(event).encode(), int(time.time())
        signature = hmac.new(self.webhook_secret.encode(), b"%d.%s" % (now, body), hashlib.sha256)
        return {"stripe-signature": f"t={now},v1={signature.hexdigest()}"}, body

    def before_basil(self, invoice):
        old = copy.deepcopy(invoice) | {"payment_intent": f"pi_{invoice['id'][3:]}"}
        old.pop("payments", None)
        for line in old["lines"]["data"]:
            line |= line.pop("parent")["subscription_item_details"]
            line["tax_amounts"] = [
                {"inclusive": False, "tax_rate": self.rates[tax["tax_rate_details"]["tax_rate"]]}
                | {name: tax[name] for name in ("amount", "taxable_amount")}
                for tax in line.pop("taxes")
            ]
        return old

    # The API

    def route(self, request):
        is_ours = request.headers.get("stripe-version", "") > "2025-03-31"
        if not is_ours:
            return super().route(request)
        authorized = request.headers.get("authorization") == f"Bearer {self.api_key}"
        if not (authorized and self.accepts_credentials):
            return self.error(401)
        return self.serve(request, request.path)

    def refused(self, refusal):
        code = "resource_missing" if refusal.status == 404 else None
        error = {"type": "invalid_request_error", "code": code, "message": str(refusal)}
        return Reply(refusal.status, {"error": error})

    def view(self, refund):
        return super().view(refund) | {"created": self._refunded_at.get(refund.id, self.now())}

    def read(self, path, query):
        match path[1:]:
            case ["invoices" | "credit_notes" as kind, name, "lines"]:
                return self._page(self.one(self._all(kind), name)["lines"]["data"], query)
            case ["invoice_payments"]:
                payments = self.one(self.invoices, query["invoice"])["payments"]
                return self._page(payments["data"], query)
            case ["credit_notes", "preview"]:
                return Reply(200, {"object": "credit_note", "total": self._total(query)})
            case ["customers", name, "balance_transactions"]:
                own = (x for x in reversed(self.balance_transactions) if x["customer"] == name)
                return self._page((x for x in own if _matches(x, query)), query)
            case [kind, name]:
                record = self.one(self._all(kind), name)
                return Reply(200, self._shown(record, query.get("expand", [])))
            case [kind]:
                found = self.newest_first(kind, query.pop("starting_after", None))
                return self._page((x for x in found if _matches(x, query)), query)

    def newest_first(self, kind, after):
        records = self._all(kind)
        names = list(reversed(records))
        if after and after not in records:
            raise Refusal(f"No such object: {after}")
        return map(records.get, names[names.index(after) + 1 :] if after else names)

    def _all(self, kind):
        match kind:
            case "refunds":
                return {refund.id: self.view(refund) for refund in self.ledger}
            case "events":
                return {event["id"]: event for event in self.events}
            case "customers":
                customer = {"object": "customer", "currency": self.currency.lower()}
                return {x: customer | {"id": x, "balance": y} for x, y in self.balances.items()}
        kept = {"invoices": self.invoices, "credit_notes": self.notes, "disputes": self.disputes}
        return (kept | {"tax_rates": self.rates})[kind]

    def _page(self, records, query):
        limit, records = int(query.get("limit", 10)), iter(records)
        assert limit <= 100
        if after := query.get("starting_after"):
            next(record for record in records if record["id"] == after)
        found = list(itertools.islice(records, limit + 1))
        expand = [name.removeprefix("data.") for name in query.get("expand", ())]
        shown = [self._shown(record, expand) for record in found[:limit]]
        return Reply(200, _list(shown, has_more=len(found) > limit))

    def _shown(self, record, expand):
        shown = {x: value for x, value in record.items() if x != "payments" or x in expand}
        if lines := record.get("lines", {}).get("data"):
            shown["lines"] = _list(lines[:_EMBEDDED_LINES], has_more=len(lines) > _EMBEDDED_LINES)
        if "refunds.refund" in expand:
            shown["refunds"] = [
                link | {"refund": self.view(self.find(link["refund"]))}
                for link in record["refunds"]
            ]
        return shown

    def _total(self, form):
        if "lines" not in form:
            return int(form["amount"])
        assert "amount" not in form
        lines = {x["id"]: x for x in self.one(self.invoices, form["invoice"])["lines"]["data"]}
        total = 0
        for asked in form["lines"]:
            line, amount = self.one(lines, asked["invoice_line_item"]), int(asked["amount"])
            total += (2 * amount * _gross(line) + line["amount"]) // (2 * line["amount"])
        return total

    def write(self, path, form):
        match path[1:]:
            case ["credit_notes"]:
                assert "refund_amount" not in form, "it would make a refund"
                name = self.add_note(
                    form["invoice"],
                    self._total(form),
                    credit=int(form.get("credit_amount", 0)),
                    out_of_band=int(form.get("out_of_band_amount", 0)),
                    links=[
                        (x["refund"], int(x["amount_refunded"])) for x in form.get("refunds", ())
                    ],
                    **{
                        field: form[field] for field in form.keys() & {"memo", "metadata", "reason"}
                    },
                )
            case ["credit_notes", name, "void"]:
                self.void_note(name)
            case ["customers", name, "balance_transactions"]:
                self.one(self.balances, name)
                self.balances[name] += int(form["amount"])
                made = form | {"id": f"cbtxn_{next(self._ids):08}", "customer": name}
                made |= {"amount": int(form["amount"]), "ending_balance": self.balances[name]}
                self.balance_transactions.append(made | {"created": self.now()})
                return Reply(200, self.balance_transactions[-1])
        schemas.check_object("stripe", "credit_note", self.notes[name])
        return Reply(200, self.notes[name])


def _list(records, *, has_more=False):
    return {"object": "list", "data": records, "has_more": has_more}


def _gross(line):
    return line["amount"] + sum(tax["amount"] for tax in line["taxes"])


def _matches(record, query):
    since = int(query.get("created", {}).get("gte", 0))
    return (
        record.get("created", since) >= since
        and all(
            record[x] == query[x] for x in query.keys() & {"invoice", "payment_intent", "charge"}
        )
        and record.get("type") in query.get("types", [record.get("type")])
    )
