"""Each request against the messages that made and decided it, its note, and the journal."""

from .audit import Audit, Rule

UNAPPROVED = "unapproved"

_REQUESTS = """
SELECT request.id, note.number, request.currency, NULL AS part, request.status, requested_by,
    decided_by, asked.caller AS asker, answered.caller AS answerer, answered.may_approve,
    answered.type AS answer, moved.position IS NOT NULL AS has_moved,
    (figures ->> 'amount')::numeric AS amount,
    request.note_id IS NULL OR note.approvals::jsonb @> jsonb_build_array(jsonb_build_object(
        'id', request.id, 'status', request.status, 'requested_by', requested_by,
        'decided_by', decided_by)) AS is_on_note
FROM approvals AS request LEFT JOIN inbox AS asked USING (position)
    LEFT JOIN inbox AS answered ON answered.position = decided_position
    LEFT JOIN notes AS note ON note.id = request.note_id
    LEFT JOIN (
        SELECT position FROM journal WHERE position IN (SELECT position FROM approvals)
        -- A refund that is tried again was owed already, so it has no row until it is paid.
        UNION SELECT position FROM refunds WHERE position IN (SELECT position FROM approvals)
    ) AS moved ON moved.position = request.position"""

AUDITS = (
    Audit(
        "approval",
        _REQUESTS,
        Rule(
            UNAPPROVED,
            "its names are not those of the senders of its messages",
            "(requested_by, decided_by) IS DISTINCT FROM (asker, answerer)",
        ),
        Rule(
            UNAPPROVED,
            "no other person with an approver's role approved it",
            """status = 'approved' AND NOT coalesce(
                    may_approve AND answer = 'credit_note.approve' AND answerer <> asker, false)""",
        ),
        Rule(
            UNAPPROVED,
            "it is not approved, but the journal has rows for it",
            "has_moved AND status IN ('pending', 'rejected', 'withdrawn')",
        ),
        Rule(
            UNAPPROVED,
            "it gave {}, but the journal has no row for it",
            "NOT has_moved AND status = 'approved' AND amount > 0",
            "amount",
        ),
        Rule(UNAPPROVED, "its note tells it otherwise", "is_on_note IS NOT TRUE"),
    ),
)
