-- For each billing account: the sync that a person has asked for, and the latest that began.
CREATE TABLE billing_syncs (
    account text PRIMARY KEY,
    asked_at timestamptz,
    asked_since timestamptz,
    started_at timestamptz,
    ended_at timestamptz,
    error text,
    -- Of the latest sync that ran to its end.
    report json,
    reported_at timestamptz
);
