"""What `status` and `show` print for people."""

from collections.abc import Iterable

from creditnotes.adapters.postgres.operations import attention
from creditnotes.adapters.postgres.reads import lookup

from ..operations.status import StatusReport
from .tables import heading, print_line, print_records, refund_state

_LONGEST_BODY = 4000


def print_status(report: StatusReport) -> None:
    queues = [x | {"oldest": _duration(x["oldest_seconds"])} for x in report["queues"]]
    print_records("Queues", queues, "name >depth >oldest >workers")
    workers = [x | {"roles": ", ".join(x["roles"])} for x in report["workers"]]
    print_records("Workers", workers, "host >pid roles version started_at")
    print_records(
        "Credit outstanding", report["credit_outstanding"], "entity >notes >amount currency"
    )
    for group in report["attention"]:
        _print_group(group)
    if not workers:
        print_line("No worker is running.")
    count = sum(group["count"] for group in report["attention"])
    print_line(f"Needs attention: {count:,}." if count else "Nothing needs attention.")


def print_found(found: lookup.Found) -> None:
    for note in found["credit_notes"]:
        _print_note(note)
    for invoice in found["invoices"]:
        _print_invoice(invoice)
    for customer in found["customers"]:
        print_line(f"Customer {customer['id']}")
        print_line("")
        print_records("Credit", customer["balances"], "entity >amount currency")
        columns = "id number status >total >amount_credited >amount_due currency"
        print_records("Latest invoices", customer["invoices"], columns)
        _print_notes_of(customer)
    for message in found["messages"]:
        _print_message(message)


def _print_group(group: attention.Group) -> None:
    money = ", ".join(f"{amount} {currency}" for currency, amount in group["amounts"].items())
    print_line(f"{group['title']}: {group['count']:,}" + f", holding {money}" * bool(money))
    print_line(f"  {group['action']}")
    for item in group["items"]:
        facts = (
            item["subject"],
            _joined((item["amount"], item["currency"]), " "),
            item["customer_id"] and f"customer {item['customer_id']}",
            item["since"] and f"since {item['since']}",
        )
        print_line("")
        print_line(f"  {_joined(facts)}")
        print_line(f"    {item['cause']}")
        if item["obstacle"]:
            print_line(f"    Not possible now: {item['obstacle']}")
        for command in item["commands"]:
            print_line(f"    $ {command}")
    if more := group["count"] - len(group["items"]):
        print_line(f"  {more:,} more: raise --limit.")
    print_line("")


def _print_note(note: lookup.FoundNote) -> None:
    outcome, currency = note["outcome"], note["currency"]
    parts = {x: outcome[x] for x in ("applied_to_invoice", "refund", "credit", "out_of_band")}
    _facts(
        f"{note['kind'].capitalize()} note {note['number'] or note['id']}: {note['status']}",
        id=note["id"],
        entity=note["entity"],
        customer=_joined((note["customer_id"], (note["customer"] or {}).get("name"))),
        invoice=_joined(dict.fromkeys((note["invoice_id"], note["invoice_number"]))),
        reverses=note["reverses"],
        reason=_joined((note["reason"], note["custom_reason_code"])),
        total=f"{note['total']} {currency}, of which tax {note['tax']}",
        outcome=_joined(f"{name} {x}" for name, x in parts.items() if x.strip("0.")),
        credit_left=note["amount_remaining"].strip("0.") and note["amount_remaining"],
        memo=note["memo"],
        comment=note["comment"],
    )
    print_records("Lines", note["lines"], "description invoice_line_id >amount >tax >gross_amount")
    columns = "id provider >amount status provider_refund_id failure_reason resolution"
    print_records("Refunds", note["refunds"], columns)
    print_records("Applications", note["applications"], "invoice_id >amount applied_at")
    print_records("Timeline", note["timeline"], "at title by detail")


def _print_invoice(invoice: lookup.FoundInvoice) -> None:
    names = ("total", "amount_credited", "amount_due", "amount_overpaid", "amount_refundable")
    _facts(
        f"Invoice {invoice['id']}: {invoice['status']}",
        **{x: invoice[x] for x in ("number", "entity", "customer_id", "replaces", "replaced_by")},
        **{x: f"{invoice.get(x)} {invoice['currency']}" for x in (*names, "amount_disputed")},
    )
    print_records("Lines", invoice["lines"], "id description >amount >tax >amount_left >tax_left")
    print_records("Payments", invoice["payments"], "id provider reference status >amount")
    print_records("Credit applied", invoice["credits"], "description >amount")
    columns = "provider_refund_id payment_id status >amount"
    print_records("Provider refunds without a note", invoice["unlinked_refunds"], columns)
    _print_notes_of(invoice)


def _print_notes_of(owner: lookup.LatestNotes) -> None:
    title = "Latest notes" if owner["has_more_credit_notes"] else "Notes"
    columns = "number id issued_at reason >total currency status refund"
    notes = [note | {"refund": refund_state(note)} for note in owner["credit_notes"]]
    print_records(title, notes, columns)


def _print_message(message: lookup.FoundMessage) -> None:
    result, body = message["result"], message["body"] or "(not kept)"
    _facts(
        f"Message {message['id'] or message['position']}: {result['status']}",
        **{x: message[x] for x in ("position", "source", "type", "received_at", "error")},
        sender=_joined(message[x] for x in ("caller", "inlet", "assurance")),
        **{x: result[x] for x in ("code", "detail", "credit_note_id")},
        body=body[:_LONGEST_BODY] + "... (--json has all of it)" * (len(body) > _LONGEST_BODY),
    )


def _facts(title: str, **facts: object) -> None:
    print_line(title)
    for name, value in facts.items():
        if value:
            print_line(f"  {heading(name):<18} {value}")
    print_line("")


def _joined(parts: Iterable[object], separator: str = ", ") -> str:
    return separator.join(str(part) for part in parts if part)


def _duration(seconds: int | None) -> str:
    if seconds is None:
        return ""
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"
