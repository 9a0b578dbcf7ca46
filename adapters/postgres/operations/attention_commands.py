"""The command lines that settle what needs attention, ready to paste into a shell."""

import json
import shlex
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

# An item's fields, and whatever else its kind's query gives.
Row = Mapping[str, Any]
# It stands in for one that a person has yet to give, and is only ever previewed.
ANY_ACCOUNT = {"bank_account": {"name": "Anyone", "iban": "DE89370400440532013000"}}


class Remedy(NamedTuple):
    """A way to settle an item, which is offered only if the books would accept its message."""

    way: str
    message_type: str
    data: Row
    # None where only the console offers it.
    command: str | None = None


def filled_in(*commands: str) -> Callable[[Row], list[str]]:
    return lambda item: [_line(command, item) for command in commands]


def resolve_refund(item: Row) -> list[Remedy]:
    # Without it, the line would settle more than the amount that it is listed under.
    only = "--refund {refund_id} " * item["has_sibling"]
    named = {"credit_note_id": item["credit_note_id"], "refund_id": item["refund_id"]}
    return [
        *(
            Remedy(
                action,
                "refund.resolve",
                named | {"action": action},
                _line(f"refunds resolve {only}{{credit_note_id}} {action}", item),
            )
            for action in ("retry", "credit_balance", "out_of_band", "applied_to_invoice")
        ),
        Remedy("bank", "refund.resolve", named | {"action": "retry"} | ANY_ACCOUNT),
    ]


def record_refund(item: Row) -> list[Remedy]:
    # A shell refuses the brackets, so the placeholder cannot be recorded as the refund's id.
    its_id = "" if item["provider_refund_id"] else " --provider-refund-id <ID>"
    return [
        Remedy(
            status,
            "refund.record",
            {"refund_id": item["refund_id"], "status": status},
            _line(f"refunds record {{refund_id}} --status {status}{more}", item),
        )
        for status, more in (("succeeded", its_id), ("failed", ""))
    ]


def follow_up(item: Row) -> list[str | Remedy]:
    in_console = (remedy._replace(command=None) for remedy in record_refund(item))
    return [_line("show {credit_note_id}", item), *in_console]


def make_transfer(item: Row) -> list[str | Remedy]:
    record = "refunds record {refund_id} --status succeeded --paid-at <DATE> --reference <TEXT>"
    data = {"refund_id": item["refund_id"], "file_id": item["transfer_file"] or "any"}
    if item["transfer_file"]:
        # Its money may have been returned since, and then the file must not pay it.
        return [Remedy("pay", "refund.file", data), _line(record, item)]
    filing = Remedy("file", "refund.file", data, "creditnotes refunds sepa -o <FILE>")
    return [*[filing] * (item["currency"] == "EUR"), _line(record, item)]


def link_refund(item: Row) -> list[Remedy]:
    named = {name: item[name] for name in ("invoice_id", "provider_refund_id")}
    guard = ["--"] * any(name.startswith("-") for name in named.values())
    words = ["creditnotes", "refunds", "resolve-unlinked", *guard, *named.values()]
    return [
        Remedy(x, "unlinked_refund.resolve", named | {"action": x}, shlex.join([*words, x]))
        for x in ("credit_note", "out_of_band", "owed_back", "written_off")
    ]


def rule(item: Row) -> list[str | Remedy]:
    approve, reject = (_line(f"approvals {x} {{subject}}", item) for x in ("approve", "reject"))
    if not item["customer_id"]:
        # A file, whose rows are each decided by themselves.
        return [approve, reject]
    data = {"approval_id": item["subject"]}
    return [Remedy("approve", "credit_note.approve", data, approve), reject]


def end_disputes(item: Row) -> list[str]:
    commands = []
    for dispute_id in item["dispute_ids"]:
        named = {"payment_id": item["payment_id"]} | ({"id": dispute_id} if dispute_id else {})
        results = (named | {"status": status} for status in ("won", "lost"))
        commands += publishing_one_of("payment.disputed", *results)
    return commands


def supplement(item: Row) -> list[str]:
    kind = "credit_note" if item["credit_note_id"] else "invoice"
    record_id = item[f"{kind}_id"]
    return [
        *publishing_one_of(f"{kind}.supplement", {f"{kind}_id": record_id}),
        shlex.join(["creditnotes", "dismiss", f"--e-invoice={record_id}"]),
    ]


def publishing_one_of(kind: str, *choices: Row) -> list[str]:
    """They share a message id, so only one takes effect. It is new, as a refusal uses one up."""
    envelope = {"id": str(uuid.uuid4()), "source": "cli", "type": kind}
    messages = (shlex.quote(json.dumps(envelope | {"data": data})) for data in choices)
    # Some shells' `echo` would undo JSON's escapes.
    return [f"printf %s {message} | creditnotes publish --wait -" for message in messages]


def _line(command: str, item: Row) -> str:
    quoted = {name: _argument(str(value)) for name, value in item.items()}
    return f"creditnotes {command.format(**quoted)}"


def _argument(text: str) -> str:
    """No option follows an id that a user chose, so `--` can guard it."""
    return "-- " * text.startswith("-") + shlex.quote(text)
