-- A query that says `status = 'pending'` can also be served by `refunds_unsettled`. Where that was
-- last seen empty, it was read through for each payment. This spelling fits the one index only.
SELECT lock_between_batches('refunds');

DROP INDEX refunds_unanswered;
CREATE INDEX refunds_unanswered ON refunds (payment_id)
    WHERE payment_id IS NOT NULL AND origin = 'service' AND provider_refund_id IS NULL
        AND status NOT IN ('succeeded', 'failed');
