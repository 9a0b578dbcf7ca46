"""The books hold no contact data, comment or metadata of a customer who was erased."""

from .audit import Audit, Rule

NOT_ERASED = "not_erased"

_HOLDS_CONTACT = """(details::jsonb ?| '{metadata,payment_means}'
    OR details::jsonb -> 'customer' ?| '{email,phone,contact_name}'
    OR lines::jsonb @? '$[*].metadata')"""
_ERASED = f"""
SELECT id, NULL AS number, NULL AS currency, NULL AS part, stated IS NOT NULL AS has_details,
    (SELECT count(*) FROM invoices WHERE customer_id = customers.id AND {_HOLDS_CONTACT})
        AS invoices,
    (SELECT count(*) FROM notes
        WHERE customer_id = customers.id AND (comment IS NOT NULL OR {_HOLDS_CONTACT})) AS notes
FROM customers WHERE erased_at IS NOT NULL"""

AUDITS = (
    Audit(
        "customer",
        _ERASED,
        Rule(NOT_ERASED, "is erased, but their details are stored", "has_details"),
        Rule(
            NOT_ERASED,
            "is erased, but {} invoice(s) and {} note(s) hold personal data",
            "invoices + notes > 0",
            "invoices",
            "notes",
            is_money=False,
        ),
    ),
)
