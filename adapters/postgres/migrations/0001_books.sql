-- Money is in minor units. Columns that hold what users sent are `json`, not `jsonb`, which would
-- reorder keys and respell numbers.

CREATE TABLE deployment (
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row)
);
INSERT INTO deployment DEFAULT VALUES;

-- One clock for the books, however many machines run workers.
CREATE FUNCTION clock() RETURNS timestamptz LANGUAGE sql VOLATILE AS 'SELECT clock_timestamp()';


-- Messages

CREATE SEQUENCE inbox_position;

CREATE TABLE inbox (
    position bigint PRIMARY KEY,
    -- A digest of (source, id); for a message that may not take that key, of the message itself.
    key uuid NOT NULL UNIQUE,
    source text NOT NULL,
    message_id text,
    type text,
    fingerprint text,
    body bytea,
    origin text,
    inlet text NOT NULL,
    caller text NOT NULL,
    assurance text,
    may_operate boolean NOT NULL,
    -- Set where the answer does not depend on the books.
    refusal_code text,
    refusal_detail text,
    received_at timestamptz NOT NULL
);

-- A row for each message that has no final result yet.
CREATE TABLE pending (
    position bigint PRIMARY KEY,
    -- Empty while the customer is not known.
    customer_id text COLLATE "C" NOT NULL,
    lane smallint NOT NULL,
    state text NOT NULL CHECK (state IN ('queued', 'waiting', 'parked')),
    size integer NOT NULL,
    wait_key text,
    holds text[],
    expires_at timestamptz,
    look_at timestamptz,
    error text
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX pending_queued ON pending (lane, customer_id, position) WHERE state = 'queued';
CREATE INDEX pending_waiting ON pending (customer_id) WHERE state = 'waiting';
CREATE INDEX pending_wait_key ON pending (wait_key) WHERE state = 'waiting';
CREATE INDEX pending_look_at ON pending (look_at) WHERE state = 'waiting';
CREATE INDEX pending_parked ON pending (customer_id) WHERE state = 'parked';

-- The ids that pending messages will make, so that later messages can be routed behind them.
CREATE TABLE claims (
    position bigint NOT NULL,
    key text COLLATE "C" NOT NULL,
    PRIMARY KEY (position, key)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX claims_key ON claims (key, position);

-- Where each lane's round of its customers stands.
CREATE TABLE lanes (
    lane smallint PRIMARY KEY,
    last_customer_id text COLLATE "C",
    served_at timestamptz NOT NULL DEFAULT '-infinity'
);
INSERT INTO lanes (lane) SELECT generate_series(0, 15);

CREATE TABLE results (
    position bigint PRIMARY KEY,
    customer_id text NOT NULL,
    status text NOT NULL CHECK (status IN ('done', 'waiting', 'rejected')),
    code text,
    body json NOT NULL,
    decided_at timestamptz NOT NULL
);

CREATE SEQUENCE event_sequence;

CREATE TABLE events (
    sequence bigint PRIMARY KEY,
    id text NOT NULL,
    type text NOT NULL,
    customer_id text NOT NULL,
    note_id text,
    position bigint NOT NULL,
    -- JSON, kept as text: these are the largest values written while the counters are locked.
    body text NOT NULL,
    created_at timestamptz NOT NULL
);
CREATE INDEX events_customer ON events (customer_id, sequence);

-- The default compression takes a third of the server's time for a note.
DO $$ BEGIN
    ALTER TABLE events ALTER body SET COMPRESSION lz4;
    ALTER TABLE results ALTER body SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;

-- Sequences commit out of order, so one publisher gives each event a place after its commit.
CREATE TABLE feed (place bigint PRIMARY KEY, sequence bigint NOT NULL UNIQUE);

-- Results and events that are still to be put on the streams.
CREATE TABLE outbox (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    result_position bigint,
    event_sequence bigint,
    size integer NOT NULL,
    CHECK ((result_position IS NULL) <> (event_sequence IS NULL))
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);


-- The books

CREATE TABLE counters (
    entity text NOT NULL,
    series text NOT NULL,
    year integer,
    last_number bigint,
    last_issued_at timestamptz,
    PRIMARY KEY (entity, series)
);

CREATE TABLE invoices (
    id text PRIMARY KEY,
    customer_id text NOT NULL,
    entity text NOT NULL,
    currency text NOT NULL,
    number text,
    issued_at timestamptz NOT NULL,
    position bigint NOT NULL,
    fingerprint text NOT NULL,
    tax_inclusive boolean NOT NULL,
    tax_currency text,
    exchange_rate text,
    details json NOT NULL,
    lines json NOT NULL,
    subtotal bigint NOT NULL,
    total bigint NOT NULL,
    replaces text[] NOT NULL,
    replaced_by text,
    line_states json NOT NULL,
    credited bigint NOT NULL,
    returned bigint NOT NULL CHECK (returned >= 0),
    returned_out_of_band bigint NOT NULL,
    credit_received bigint NOT NULL CHECK (credit_received >= 0),
    withheld bigint NOT NULL CHECK (withheld >= 0),
    note_count integer NOT NULL,
    CONSTRAINT never_over_credited CHECK (credited BETWEEN 0 AND total)
) WITH (fillfactor = 85);
CREATE INDEX invoices_customer ON invoices (customer_id);

CREATE TABLE subscription_invoices (
    subscription_id text NOT NULL,
    invoice_id text NOT NULL REFERENCES invoices,
    -- The end of the last period that the invoice bills.
    ends_at timestamptz NOT NULL,
    PRIMARY KEY (subscription_id, ends_at, invoice_id)
);

CREATE TABLE payments (
    id text PRIMARY KEY,
    invoice_id text NOT NULL REFERENCES invoices,
    ordinal integer NOT NULL,
    amount bigint NOT NULL CHECK (amount >= 0),
    status text NOT NULL CHECK (status IN ('pending', 'succeeded', 'failed')),
    provider text NOT NULL,
    reference text NOT NULL,
    payment_method_id text,
    paid_at timestamptz NOT NULL,
    refunded bigint NOT NULL CHECK (refunded >= 0),
    owed bigint NOT NULL CHECK (owed >= 0),
    disputes json NOT NULL,
    outside_refunds json NOT NULL,
    metadata json
) WITH (fillfactor = 85);
CREATE INDEX payments_invoice ON payments (invoice_id);
CREATE INDEX payments_reference ON payments (reference, provider);

CREATE TABLE notes (
    id text PRIMARY KEY,
    kind text NOT NULL CHECK (kind IN ('credit', 'debit')),
    customer_id text NOT NULL,
    entity text NOT NULL,
    currency text NOT NULL,
    invoice_id text REFERENCES invoices,
    invoice_number text,
    reverses text,
    reason text NOT NULL,
    custom_reason_code text,
    tax_reason_code text,
    memo text,
    comment text,
    details json NOT NULL,
    imported boolean NOT NULL,
    created_at timestamptz NOT NULL,
    position bigint NOT NULL,
    draft json,
    number text,
    issued_at timestamptz,
    sequential_id integer,
    lines json NOT NULL,
    taxes json NOT NULL,
    subtotal bigint NOT NULL,
    total bigint NOT NULL,
    tax_currency text,
    exchange_rate text,
    provider_refund_ids text[] NOT NULL,
    applied_to_invoice bigint NOT NULL,
    refund bigint NOT NULL,
    credit_balance bigint NOT NULL,
    hold bigint NOT NULL,
    out_of_band bigint NOT NULL,
    applied bigint NOT NULL,
    paid_out bigint NOT NULL,
    taken_back bigint NOT NULL,
    held bigint NOT NULL,
    reversed bigint NOT NULL,
    reversed_lines json NOT NULL,
    voided boolean NOT NULL,
    voided_at timestamptz,
    remaining bigint GENERATED ALWAYS AS (credit_balance + hold - applied - paid_out - taken_back) STORED,
    CONSTRAINT number_used_once UNIQUE (number, entity),
    CONSTRAINT numbered_when_issued CHECK (
        (draft IS NULL) = (number IS NOT NULL) AND (draft IS NULL) = (issued_at IS NOT NULL)
    ),
    CONSTRAINT unsigned_parts CHECK (
        least(applied_to_invoice, refund, credit_balance, hold, out_of_band) >= 0
        AND least(applied, paid_out, taken_back, held, reversed) >= 0
    ),
    CONSTRAINT parts_make_the_total CHECK (
        applied_to_invoice + refund + credit_balance + hold + out_of_band
        = CASE WHEN kind = 'credit' AND draft IS NULL THEN total ELSE 0 END
    ),
    CONSTRAINT never_overspent CHECK (remaining >= held),
    CONSTRAINT never_over_reversed CHECK (draft IS NOT NULL OR (total > 0 AND reversed <= total))
);
CREATE INDEX notes_invoice ON notes (invoice_id);
CREATE INDEX notes_customer ON notes (customer_id);
CREATE INDEX notes_spendable ON notes (customer_id, entity, currency, issued_at, position)
    WHERE remaining > held;

CREATE TABLE applications (
    id text PRIMARY KEY,
    ordinal bigint GENERATED ALWAYS AS IDENTITY,
    note_id text NOT NULL REFERENCES notes,
    note_number text NOT NULL,
    invoice_id text NOT NULL REFERENCES invoices,
    amount bigint NOT NULL CHECK (amount > 0),
    applied_at timestamptz NOT NULL
);
CREATE INDEX applications_note ON applications (note_id);
CREATE INDEX applications_invoice ON applications (invoice_id);

CREATE TABLE refunds (
    id text PRIMARY KEY,
    note_id text NOT NULL REFERENCES notes,
    ordinal integer NOT NULL,
    position bigint NOT NULL,
    origin text NOT NULL CHECK (origin IN ('service', 'provider', 'import')),
    provider_key text,
    payment_id text NOT NULL REFERENCES payments,
    provider text NOT NULL,
    payment_reference text NOT NULL,
    payment_method_id text,
    to_other_method boolean NOT NULL,
    pinned boolean NOT NULL,
    from_credit boolean NOT NULL,
    currency text NOT NULL,
    amount bigint NOT NULL CHECK (amount > 0),
    status text NOT NULL CHECK (status IN ('pending', 'succeeded', 'failed')),
    provider_refund_id text,
    failure_reason text,
    owed bigint NOT NULL,
    resolution text,
    created_at timestamptz NOT NULL,
    updated_at timestamptz NOT NULL,
    CONSTRAINT only_failures_owe CHECK (owed BETWEEN 0 AND CASE status WHEN 'failed' THEN amount ELSE 0 END)
);
CREATE INDEX refunds_note ON refunds (note_id);
CREATE INDEX refunds_payment ON refunds (payment_id);

-- Every id that a provider has given a refund, so that an import cannot record one again.
CREATE TABLE provider_refund_ids (id text PRIMARY KEY);

-- Each row is one balanced entry: debits are positive, credits negative.
CREATE FUNCTION sums_to_zero(amounts bigint[]) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    amount bigint;
    total numeric := 0;
BEGIN
    FOREACH amount IN ARRAY amounts LOOP
        total := total + amount;
    END LOOP;
    RETURN coalesce(total = 0, false);
END $$;

CREATE TABLE journal (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    booked_at timestamptz NOT NULL,
    kind text NOT NULL,
    position bigint NOT NULL,
    customer_id text NOT NULL,
    entity text NOT NULL,
    currency text NOT NULL,
    invoice_id text,
    note_id text,
    refund_id text,
    accounts text[] NOT NULL,
    amounts bigint[] NOT NULL,
    CONSTRAINT balanced CHECK (cardinality(accounts) = cardinality(amounts) AND sums_to_zero(amounts))
);

CREATE VIEW journal_lines AS
SELECT id AS entry_id, booked_at, kind, position, customer_id, entity, currency,
       invoice_id, note_id, refund_id, leg.account, leg.amount
FROM journal, unnest(accounts, amounts) AS leg (account, amount);


-- Calls to providers

-- A row for each refund that its provider has not answered for. Leasing moves `due_at` on.
CREATE TABLE refund_calls (
    refund_id text PRIMARY KEY REFERENCES refunds,
    due_at timestamptz NOT NULL DEFAULT now(),
    lease integer NOT NULL DEFAULT 0,
    leased boolean NOT NULL DEFAULT false,
    last_error text
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX refund_calls_due ON refund_calls (due_at);

-- Committed before each request is sent. One with no outcome may have reached the provider.
CREATE TABLE refund_attempts (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    refund_id text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    outcome text CHECK (outcome IN ('answered', 'declined', 'unavailable', 'unknown')),
    detail text
);
CREATE INDEX refund_attempts_refund ON refund_attempts (refund_id);

-- The sandbox provider's own record. The books never read it.
CREATE TABLE sandbox_refunds (
    key text PRIMARY KEY,
    ordinal bigint GENERATED ALWAYS AS IDENTITY,
    payment_reference text NOT NULL,
    amount bigint NOT NULL,
    currency text NOT NULL,
    requests integer NOT NULL DEFAULT 1,
    status text CHECK (status IN ('pending', 'succeeded', 'failed'))
);
CREATE INDEX sandbox_refunds_reference ON sandbox_refunds (payment_reference);


-- The database defends the books

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE check_violation USING MESSAGE = TG_ARGV[0];
END $$;

CREATE TRIGGER frozen_once_issued
BEFORE UPDATE OF id, kind, customer_id, entity, currency, invoice_id, invoice_number, reverses,
    reason, custom_reason_code, tax_reason_code, memo, comment, details, imported, created_at,
    position, draft, number, issued_at, sequential_id, lines, taxes, subtotal, total, tax_currency,
    exchange_rate, provider_refund_ids, applied_to_invoice, hold
ON notes FOR EACH ROW WHEN (OLD.draft IS NULL OR OLD.voided)
EXECUTE FUNCTION refuse('an issued note never changes');

CREATE TRIGGER stays_void BEFORE UPDATE ON notes FOR EACH ROW WHEN (OLD.voided AND NOT NEW.voided)
EXECUTE FUNCTION refuse('a void note stays void');

CREATE TRIGGER frozen
BEFORE UPDATE OF id, customer_id, entity, currency, number, lines, subtotal, total
ON invoices FOR EACH STATEMENT EXECUTE FUNCTION refuse('an invoice''s terms never change');

CREATE TRIGGER stays_failed BEFORE UPDATE ON refunds FOR EACH ROW
WHEN (OLD.status = 'failed' AND NEW.status <> 'failed')
EXECUTE FUNCTION refuse('a failed refund stays failed');

CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON notes
EXECUTE FUNCTION refuse('a note is never deleted');
CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON refunds
EXECUTE FUNCTION refuse('a refund is never deleted');
CREATE TRIGGER kept BEFORE DELETE OR TRUNCATE ON inbox
EXECUTE FUNCTION refuse('an idempotency key is never deleted');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON applications
EXECUTE FUNCTION refuse('applications are only appended');
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON journal
EXECUTE FUNCTION refuse('the journal is only appended');

-- These three add up the rows themselves, so a wrong running total cannot let an excess through.

CREATE FUNCTION check_credited() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    culprit text;
BEGIN
    SELECT touched.invoice_id INTO culprit
    FROM (SELECT DISTINCT invoice_id FROM written WHERE draft IS NULL) AS touched
    WHERE (SELECT credited FROM invoices WHERE id = touched.invoice_id) < (
        SELECT sum(CASE note.kind WHEN 'credit' THEN note.total ELSE -note.total END)
        FROM notes AS note
        WHERE note.invoice_id = touched.invoice_id AND note.draft IS NULL
            AND coalesce((SELECT reason FROM notes WHERE id = note.reverses), note.reason) <> 'overpayment'
    );
    IF FOUND THEN
        RAISE check_violation USING MESSAGE = format('invoice %s would be over-credited', culprit);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER within_invoice_on_insert AFTER INSERT ON notes
REFERENCING NEW TABLE AS written EXECUTE FUNCTION check_credited();
CREATE TRIGGER within_invoice_on_update AFTER UPDATE ON notes
REFERENCING NEW TABLE AS written EXECUTE FUNCTION check_credited();

CREATE FUNCTION check_applied() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    culprit text;
BEGIN
    SELECT touched.note_id INTO culprit
    FROM (SELECT DISTINCT note_id FROM written) AS touched
    WHERE (SELECT applied FROM notes WHERE id = touched.note_id)
        < (SELECT sum(amount) FROM applications WHERE note_id = touched.note_id);
    IF FOUND THEN
        RAISE check_violation USING MESSAGE = format('note %s would be overspent', culprit);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER within_note AFTER INSERT ON applications
REFERENCING NEW TABLE AS written EXECUTE FUNCTION check_applied();

-- Refunds made at the provider are left out: they are recorded whatever their size.
CREATE FUNCTION check_refunded() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    culprit text;
BEGIN
    SELECT touched.payment_id INTO culprit
    FROM (SELECT DISTINCT payment_id FROM written) AS touched
    WHERE (SELECT amount FROM payments WHERE id = touched.payment_id) < (
        SELECT sum(amount) FROM refunds
        WHERE payment_id = touched.payment_id AND origin <> 'provider' AND status <> 'failed'
    );
    IF FOUND THEN
        RAISE check_violation USING MESSAGE = format('payment %s would be over-refunded', culprit);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER within_payment_on_insert AFTER INSERT ON refunds
REFERENCING NEW TABLE AS written EXECUTE FUNCTION check_refunded();
CREATE TRIGGER within_payment_on_update AFTER UPDATE ON refunds
REFERENCING NEW TABLE AS written EXECUTE FUNCTION check_refunded();
