"""The parts that a worker can play, and the actors behind them."""

INTAKE = "intake"
ISSUE = "issue"
REFUNDS = "refunds"
EVENTS = "events"
ROLES = (INTAKE, ISSUE, REFUNDS, EVENTS)

ISSUE_ACTOR = "credit_note.issue"
REFUND_ACTOR = "refund.send"
PUBLISH_ACTOR = "event.publish"

QUEUE_OF = {ISSUE_ACTOR: ISSUE, REFUND_ACTOR: REFUNDS, PUBLISH_ACTOR: EVENTS}
# Two batches, so that a process decides one while the database writes the other.
ACTORS_AT_ONCE = {ISSUE: 2, REFUNDS: 1, EVENTS: 1}
