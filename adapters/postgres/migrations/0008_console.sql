-- Kept here and not in the cookie, so that any gateway knows a session and signing out ends it.
CREATE TABLE console_sessions (
    cookie_digest bytea PRIMARY KEY,
    -- The ID token's claims, or a digest of the development token.
    proof json NOT NULL,
    expires_at timestamptz NOT NULL
);

-- What a person has asked to review, and once it is confirmed, the record of who did it.
CREATE TABLE console_actions (
    -- Also the id of the message that the action sends, so it can be sent only once.
    id text PRIMARY KEY,
    source text NOT NULL,
    kind text NOT NULL,
    data json NOT NULL,
    -- The form as it was filled in, for going back to it.
    form json NOT NULL,
    caller text NOT NULL,
    caller_name text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    confirmed_at timestamptz,
    assurance text,
    -- For an action that sends no message: what came of it.
    outcome text
);
CREATE INDEX console_actions_confirmed ON console_actions (confirmed_at);
