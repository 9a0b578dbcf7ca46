"""What national e-invoice profiles need, besides the parties and the amounts."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from .fields import AsText, Id, Model, Text

# The French "cadre de facturation": goods (B), services (S) or both (M), and the kind of invoice.
BillingFrame = Literal[
    "B1", "S1", "M1", "B2", "S2", "M2", "S3", "B4", "S4", "M4", "S5", "S6", "B7", "S7"
]
BILLING_FRAMES = get_args(BillingFrame)
LEGAL_NOTE_SUBJECTS = {"recovery_costs": "PMT", "late_penalties": "PMD", "early_discount": "AAB"}


class PaymentMeans(Model):
    # From the list UNTDID 4461, such as 58 for a SEPA transfer.
    code: Annotated[str, Field(pattern=r"^([1-9][0-9]?|ZZZ)$"), AsText]
    reference: Text | None = None
    account: Text | None = None
    account_name: Text | None = None
    bank: Text | None = None
    card_ending: Annotated[Id, Field(max_length=4)] | None = None
    mandate: Text | None = None
    creditor_id: Text | None = None
    debited_account: Text | None = None


class LegalNotes(Model):
    """The three statements that French law asks of every invoice."""

    recovery_costs: Text | None = None
    late_penalties: Text | None = None
    early_discount: Text | None = None


class Terms(Model):
    """An invoice may state these, and its entity's settings stand in where it does not."""

    payment_means: PaymentMeans | None = None
    legal_notes: LegalNotes | None = None
    billing_frame: BillingFrame | None = None
