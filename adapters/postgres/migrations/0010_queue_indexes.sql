-- A queue is often analysed while it is empty. Every index then looks free, and the planner may
-- keep a scan of the wrong one while a backlog builds. With its first column in its predicate, an
-- index can serve only the queries that search by that column.

-- In the order that workers take them, from the inbox's lock on, so as not to deadlock with one.
SELECT pg_advisory_xact_lock(x'434E0002'::integer, 0);
LOCK pending, claims;

DROP INDEX claims_key, pending_waiting, pending_wait_key, pending_look_at;
CREATE INDEX claims_key ON claims (key, position) WHERE key IS NOT NULL;
CREATE INDEX pending_waiting ON pending (customer_id)
    WHERE state = 'waiting' AND customer_id IS NOT NULL;
CREATE INDEX pending_wait_key ON pending (wait_key)
    WHERE state = 'waiting' AND wait_key IS NOT NULL;
CREATE INDEX pending_look_at ON pending (look_at)
    WHERE state = 'waiting' AND look_at IS NOT NULL;
