-- A row for each running worker, which it renews every few seconds.
CREATE TABLE workers (
    id uuid PRIMARY KEY,
    host text NOT NULL,
    pid integer NOT NULL,
    roles text[] NOT NULL,
    version text NOT NULL,
    started_at timestamptz NOT NULL,
    seen_at timestamptz NOT NULL
);

-- Refusals that a person has seen to.
CREATE TABLE dismissals (
    position bigint PRIMARY KEY,
    dismissed_by text NOT NULL,
    dismissed_at timestamptz NOT NULL DEFAULT now()
);

-- Totals are read from these alone, without the tables' wide rows.
CREATE INDEX notes_with_credit ON notes (currency, entity, remaining) WHERE remaining > 0;
CREATE INDEX refunds_made ON refunds (created_at) INCLUDE (currency, amount)
    WHERE status <> 'failed' AND origin <> 'import';

-- What needs attention. Each of these holds the few rows that are out of the ordinary.
CREATE INDEX refund_calls_troubled ON refund_calls (refund_id)
    WHERE last_error IS NOT NULL OR flagged_at IS NOT NULL;
CREATE INDEX refund_checks_flagged ON refund_checks (flagged_at) WHERE flagged_at IS NOT NULL;
CREATE INDEX payments_disputed ON payments (id) WHERE disputes::jsonb @> '[{"status": "open"}]';
CREATE INDEX payments_unlinked ON payments (id)
    WHERE outside_refunds::jsonb @? '$[*] ? (@.unlinked > 0)';
CREATE INDEX results_rejected ON results (decided_at) INCLUDE (position, code)
    WHERE status = 'rejected';

-- A note's timeline.
CREATE INDEX events_note ON events (note_id) WHERE note_id IS NOT NULL;
CREATE INDEX notes_reversing ON notes (reverses) WHERE reverses IS NOT NULL;
CREATE INDEX journal_settlements ON journal (note_id) WHERE kind IN ('pay_out', 'resolution');
