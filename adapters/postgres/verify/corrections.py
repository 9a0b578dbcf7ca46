"""Credit that expires, and refunds by bank transfer."""

from .audit import BAD_DOCUMENT, OVER_CREDIT, Audit, Rule, within

_LOTS = """(SELECT coalesce(sum(amount), 0)
    FROM jsonb_to_recordset(expiring) AS lot (amount numeric))"""

# Only a standalone note grants it, so whatever else expires would be a customer's own money.
_EXPIRING = f"""
SELECT customer_id AS id, NULL AS number, currency, entity AS part, sum(granted) AS granted,
    sum(standing) AS standing, sum(granted) - sum(standing) - sum(cancelled) AS missing
FROM (
    SELECT customer_id, entity, currency, {_LOTS} + expired AS standing,
        (credit_balance + hold) * (invoice_id IS NULL AND draft IS NULL)::int AS granted,
        (taken_back - expired + CASE WHEN imported THEN applied - (
            SELECT coalesce(sum(amount), 0) FROM applications WHERE note_id = notes.id) ELSE 0 END)
            * (invoice_id IS NULL)::int AS cancelled
    FROM notes WHERE expires_at IS NOT NULL
    UNION ALL
    SELECT customer_id, entity, currency, {_LOTS}, 0, 0 FROM invoices WHERE expiring <> '[]'
) AS lots GROUP BY customer_id, entity, currency"""

_TRANSFERS = """
SELECT refunds.id, number, refunds.currency, NULL AS part,
    (payment_id IS NULL) <> (invoice_id IS NULL) AS is_astray,
    status = 'succeeded' AND (paid_at IS NULL OR bank_reference IS NULL) AS lacks_statement,
    status = 'failed' AND transfer_file IS NOT NULL AND rejection_reference IS NULL
        AS lacks_rejection
FROM refunds JOIN notes ON notes.id = note_id WHERE origin = 'bank'"""

AUDITS = (
    Audit(
        "customer",
        _EXPIRING,
        within(OVER_CREDIT, "{} expires or has expired, of {} granted", "standing", "granted"),
        Rule(OVER_CREDIT, "{} of credit has lost its expiry", "missing > 0", "missing"),
    ),
    Audit(
        "refund",
        _TRANSFERS,
        Rule(BAD_DOCUMENT, "it draws on no payment of its note's invoice", "is_astray"),
        Rule(BAD_DOCUMENT, "it was paid, and has no date or reference", "lacks_statement"),
        Rule(BAD_DOCUMENT, "it failed in a file, with no rejection", "lacks_rejection"),
    ),
)
