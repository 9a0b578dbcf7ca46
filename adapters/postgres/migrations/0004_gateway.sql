-- For a message from a `credit` key: the largest note that it may make, by currency.
ALTER TABLE inbox ADD COLUMN credit_limits json;

CREATE TABLE api_keys (
    id text PRIMARY KEY,
    -- Keys of one name are one caller, so a new key takes over the old one's idempotency keys.
    name text NOT NULL,
    -- SHA-256 of the whole key, which is random enough to need no slow hash.
    digest bytea NOT NULL UNIQUE,
    scopes text[] NOT NULL,
    sources text[] NOT NULL,
    credit_limits json NOT NULL,
    created_by text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz
);

-- The messages that saved a draft or changed a note. A note that is issued outright needs no row,
-- as its own `position` names that message.
CREATE TABLE note_steps (
    note_id text NOT NULL,
    position bigint NOT NULL,
    PRIMARY KEY (note_id, position)
);
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON note_steps
EXECUTE FUNCTION refuse('a note''s history is only appended');

-- Lists. Issuing a note writes to the first index only. Its last keys are filtered in place.
CREATE INDEX notes_dated ON notes ((coalesce(issued_at, created_at)), position, reason, kind, entity)
    INCLUDE (issued_at, created_at, imported, currency, total);
CREATE INDEX notes_moved_on ON notes (
    (CASE WHEN voided THEN 'void' WHEN draft IS NOT NULL THEN 'draft'
        WHEN remaining > 0 THEN 'partially_applied' ELSE 'applied' END),
    (coalesce(issued_at, created_at)),
    position
) WHERE voided OR draft IS NOT NULL OR applied + paid_out > 0;
CREATE INDEX refunds_failed ON refunds (note_id) WHERE status = 'failed';
