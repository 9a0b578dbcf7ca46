-- To give empty pages back, a vacuum locks its table, and all intake and issuing wait. A queue
-- soon fills those pages again.
ALTER TABLE pending SET (vacuum_truncate = false);
ALTER TABLE claims SET (vacuum_truncate = false);
ALTER TABLE outbox SET (vacuum_truncate = false);
ALTER TABLE refund_calls SET (vacuum_truncate = false);
