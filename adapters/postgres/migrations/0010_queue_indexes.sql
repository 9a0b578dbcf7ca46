-- A queue is often analysed while it is empty. Every index then looks free, and the planner may
-- keep a scan of the wrong one while a backlog builds. With its first column in its predicate, an
-- index can serve only the queries that search by that column.

-- The last release may be at work. Waiting for long would stop it behind a backup, or deadlock
-- with it, so the locks are given back and asked for again. The first is the inbox's.
DO $$ BEGIN
    LOOP
        BEGIN
            SET LOCAL lock_timeout = '2s';
            PERFORM pg_advisory_xact_lock(x'434E0002'::integer, 0);
            LOCK pending;
            SET LOCAL lock_timeout = '50ms';
            LOCK claims;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(2);
        END;
    END LOOP;
    SET LOCAL lock_timeout TO DEFAULT;
END $$;

DROP INDEX claims_key, pending_waiting, pending_wait_key, pending_look_at;
CREATE UNIQUE INDEX claims_key ON claims (key, position) WHERE key IS NOT NULL;
CREATE INDEX pending_waiting ON pending (customer_id)
    WHERE state = 'waiting' AND customer_id IS NOT NULL;
CREATE INDEX pending_wait_key ON pending (wait_key)
    WHERE state = 'waiting' AND wait_key IS NOT NULL;
CREATE INDEX pending_look_at ON pending (look_at)
    WHERE state = 'waiting' AND look_at IS NOT NULL;

-- A primary key can have no predicate, and this one was scanned whole for each key looked up.
-- Without one, logical replication needs the whole row.
ALTER TABLE claims DROP CONSTRAINT IF EXISTS claims_pkey, REPLICA IDENTITY FULL;
CREATE INDEX IF NOT EXISTS claims_position ON claims (position) WHERE position IS NOT NULL;
