-- The disputes that were open when a month was sealed. A payment keeps only their latest state.
CREATE TABLE disputes_at_close (
    entity text NOT NULL,
    month text COLLATE "C" NOT NULL,
    payment_id text NOT NULL,
    customer_id text NOT NULL,
    invoice_id text NOT NULL,
    currency text NOT NULL,
    amount bigint NOT NULL,
    since timestamptz NOT NULL,
    PRIMARY KEY (entity, month, payment_id)
);

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON disputes_at_close
EXECUTE FUNCTION refuse('a closed month stays closed');
