"""Words for the service's codes, and names for the ids in its sentences."""

import re
from collections.abc import Mapping
from typing import get_args

from creditnotes.domain.values.codes import EventType, Reason
from creditnotes.domain.values.refusals import RefusalCode, WaitCode

Names = Mapping[tuple[str, str], str]
# The kinds of record that a sentence may name by a quoted id.
MENTIONED = ("note", "invoice", "line", "payment", "refund", "customer")
# An id in one of the service's sentences: a record's in quotes, or a caller's.
MENTION = re.compile(r"(?<!\w)'([^']{1,255})'|\b((?:user|key):[^\s,;()]+)")
MESSAGES = {
    "invoice.finalized": "an invoice",
    "payment.updated": "news of a payment",
    "payment.disputed": "news of a dispute",
    "refund.requested": "a request for a refund",
    "invoice.void_requested": "a request to void an invoice",
    "subscription.changed": "a change of subscription",
    "usage.late": "late usage",
    "invoice.correction_requested": "a request to correct an invoice",
    "provider.refund_updated": "a provider's news of a refund",
    "customer.updated": "a customer's new details",
    "credit_note.create": "a request for a note",
    "credit_note.import": "a note to import",
    "credit_note.edit": "a change to a draft",
    "credit_note.issue": "a request to issue a draft",
    "credit_note.apply": "a request to apply credit",
    "credit_note.pay_out": "a request to pay credit out",
    "credit_note.void": "a request to void a note",
    "credit_note.expire": "the expiry of credit",
    "credit_note.send": "a request to email a note",
    "credit_note.supplement": "details for a note's e-invoice",
    "invoice.supplement": "details for an e-invoice",
    "credit_note.approve": "an approval",
    "credit_note.reject": "a rejection",
    "customer.erase": "a request to erase a customer's details",
    "refund.resolve": "a way to settle a failed refund",
    "refund.record": "a record of what became of a refund",
    "refund.file": "a request to put a transfer into a file",
    "unlinked_refund.resolve": "a way to account for a provider's refund",
    "invoice.voided_upstream": "news that the billing system voided an invoice",
    "invoice.credit_spent_upstream": "news that the billing system spent credit",
    "invoice.notes_fetched": "a list of the billing system's notes",
    "credit_note.issued_upstream": "a note from the billing system",
    "credit_note.voided_upstream": "news that the billing system voided a note",
}
_TYPES = MESSAGES | {x: f"“{re.sub('[._]', ' ', x)}”" for x in get_args(EventType)}
_PHRASES = {
    "out_of_band": "settled elsewhere",
    "applied_to_invoice": "off the amount due",
    "auto": "off the amount due, then as credit",
    "hold": "held on the note",
}
_INLETS = {"cli": "command line", "http": "API", "billing": "billing system"}
_ASSURANCES = {"aal1": "one factor", "aal2": "second factor"}
_LEADING_CODE = re.compile(f"^({'|'.join(get_args(RefusalCode) + get_args(WaitCode))}): ")
_KNOWN_TYPES = re.compile("; known types are [a-z_., ]+$")
# Text in quotes may be a user's own, so it is matched whole and nothing inside it is changed.
_CODE = re.compile(r"(?<!\w)'[^']{1,255}'|(?<![\w'.@/-])([a-z]+(?:[._][a-z]+)+)(?![\w'@/-])")
_KNOWN_CODES = {
    *get_args(Reason),
    *("out_of_band", "applied_to_invoice", "credit_balance", "owed_back", "written_off"),
    *("partially_applied", "pending_approval"),
    *("bank_account", "provider_refund_id", "paid_at", "custom_reason_code"),
}
_SENDER = re.compile(r"(.+) \((\w+)(?:, (\w+))?\)")
_OPAQUE = re.compile(r"[0-9].*[0-9].*[0-9].*[0-9]|\|")


def words(code: str) -> str:
    return _PHRASES.get(code, code.replace("_", " ")).capitalize()


def message_in_words(kind: str | None) -> str:
    text = MESSAGES.get(
        kind or "", "a message of an unknown type" if kind else "an unreadable message"
    )
    return text[0].upper() + text[1:]


def in_words(text: str | None, names: Names) -> str:
    """One of the service's sentences, with names for its ids and words for its codes."""

    def name(mention: re.Match[str]) -> str:
        if mention[2]:
            return who(mention[2], names)
        keys = ((kind, mention[1]) for kind in MENTIONED)
        return next((names[key] for key in keys if key in names), mention[0])

    def spelled(code: re.Match[str]) -> str:
        if (bare := code[0].strip("'")) in _KNOWN_CODES:
            return words(bare).lower()
        return _TYPES.get(code[0], code[0])

    text = _KNOWN_TYPES.sub("", _LEADING_CODE.sub("", text or ""))
    return MENTION.sub(name, _CODE.sub(spelled, text))


def who(caller: str, names: Names) -> str:
    """A person's name is known once they have acted here, if their identity provider gives it."""
    if (name := names.get(("caller", caller), caller)) != caller:
        return name
    if caller == "development":
        return "Developer"
    kind, _, subject = caller.partition(":")
    if kind == "user":
        return f"the operator …{subject[-4:]}" if _OPAQUE.search(subject) else subject
    return f"the API key {subject}" if kind == "key" else caller


def how(inlet: str | None, assurance: str | None) -> str:
    """The way in and the strength of the sign-in, in brackets, as far as they say anything."""
    parts = (_INLETS.get(inlet or "", inlet), _ASSURANCES.get(assurance or ""))
    return f" ({', '.join(filter(None, parts))})" if any(parts) else ""


def sender_in_words(text: str, names: Names) -> str:
    """From a timeline's "caller (inlet, assurance)"."""
    if sender := _SENDER.fullmatch(text):
        return who(sender[1], names) + how(sender[2], sender[3])
    return who(text, names)
