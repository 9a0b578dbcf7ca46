-- Webhooks

-- URLs and secrets stay in the workers' settings. The name ties those to this row.
CREATE TABLE webhook_endpoints (
    name text PRIMARY KEY,
    -- Scheme, host and port: the rest of a URL may be a secret.
    origin text NOT NULL,
    -- Null for every type.
    event_types text[],
    added_at timestamptz NOT NULL DEFAULT now(),
    added_after_place bigint NOT NULL,
    -- Deliveries exist for the feed up to here.
    place bigint NOT NULL,
    -- When a worker last stood ready to deliver to it.
    served_at timestamptz,
    paused_at timestamptz,
    pause_reason text,
    resumed_at timestamptz,
    -- Failed attempts since the last that succeeded.
    failures bigint NOT NULL DEFAULT 0,
    failing_since timestamptz,
    last_error text,
    last_delivered_at timestamptz,
    -- What it asked for with Retry-After.
    held_until timestamptz NOT NULL DEFAULT '-infinity',
    -- Set while it is down: it gets a single request each time this passes.
    probe_at timestamptz,
    open_at timestamptz GENERATED ALWAYS AS (greatest(held_until, probe_at)) STORED
) WITH (fillfactor = 20);

-- Leasing moves `due_at` on and raises `attempts`, which fences the earlier holder out.
CREATE TABLE webhook_deliveries (
    sequence bigint NOT NULL,
    endpoint text NOT NULL,
    state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'delivered', 'failed')),
    queued_at timestamptz NOT NULL DEFAULT now(),
    due_at timestamptz NOT NULL DEFAULT now(),
    leased boolean NOT NULL DEFAULT false,
    attempts integer NOT NULL DEFAULT 0,
    -- How many of the schedule's waits it has used since it was queued.
    retries integer NOT NULL DEFAULT 0,
    last_error text,
    ended_at timestamptz,
    PRIMARY KEY (sequence, endpoint)
) WITH (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 5000);
CREATE INDEX webhook_deliveries_due ON webhook_deliveries (endpoint, due_at, sequence)
    INCLUDE (queued_at) WHERE state = 'pending';
CREATE INDEX webhook_deliveries_failed ON webhook_deliveries (endpoint, sequence)
    WHERE state = 'failed';

-- Committed before each request is sent. One with no duration is under way, or its worker died.
CREATE TABLE webhook_attempts (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    sequence bigint NOT NULL,
    endpoint text NOT NULL,
    number integer NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    duration_ms integer,
    status_code integer,
    error text
);
CREATE INDEX webhook_attempts_event ON webhook_attempts (sequence);


-- Retention

-- Bodies are pruned up to this position of the inbox, but for those in `bodies_passed_over`.
CREATE TABLE bodies_pruned (
    position bigint NOT NULL DEFAULT 0,
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row)
);
INSERT INTO bodies_pruned DEFAULT VALUES;

CREATE TABLE bodies_passed_over (position bigint PRIMARY KEY);


-- Traces

ALTER TABLE inbox ADD COLUMN traceparent text;
