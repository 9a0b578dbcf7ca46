-- An account is a provider's name, with `:entity` where the entity has credentials of its own.

ALTER TABLE refund_calls
    -- Set by the worker that first sees the call, as it depends on settings.
    ADD COLUMN account text,
    -- Set while only a person can tell what became of the refund.
    ADD COLUMN flagged_at timestamptz;
CREATE INDEX refund_calls_account ON refund_calls (account, due_at);

CREATE INDEX refunds_unsettled ON refunds (created_at) WHERE status = 'pending' OR owed > 0;

-- A row for each account that has not worked since it last failed.
CREATE TABLE provider_pauses (
    account text PRIMARY KEY,
    cause text NOT NULL,
    detail text NOT NULL,
    paused_at timestamptz NOT NULL DEFAULT now(),
    failures integer NOT NULL DEFAULT 1,
    -- One refund is then sent, to see whether the account works again.
    next_try_at timestamptz NOT NULL,
    trying_until timestamptz
);

-- The rate limit. Unlogged, so that taking a turn waits for no disk.
CREATE UNLOGGED TABLE provider_turns (
    account text PRIMARY KEY,
    next_at timestamptz NOT NULL,
    -- What `Retry-After` asked for. It also stops requests that already have a turn.
    held_until timestamptz
) WITH (fillfactor = 10);
CREATE UNLOGGED TABLE provider_slots (
    account text NOT NULL,
    number integer NOT NULL,
    free_at timestamptz NOT NULL,
    PRIMARY KEY (account, number)
) WITH (fillfactor = 30);

-- Refunds that a provider has accepted but not finished, whoever started them.
CREATE TABLE refund_checks (
    provider text NOT NULL,
    provider_refund_id text NOT NULL,
    payment_reference text NOT NULL,
    pending_since timestamptz NOT NULL,
    checked_at timestamptz,
    last_error text,
    flagged_at timestamptz,
    PRIMARY KEY (provider, provider_refund_id, payment_reference)
);

-- The furthest that each dispute is known to have come, as callbacks arrive in any order.
CREATE TABLE provider_disputes (
    provider text NOT NULL,
    id text NOT NULL,
    payment_references text[] NOT NULL,
    stage bigint NOT NULL,
    status text NOT NULL,
    amount numeric,
    currency text,
    PRIMARY KEY (provider, id)
);
