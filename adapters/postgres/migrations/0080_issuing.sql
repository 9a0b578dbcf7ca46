-- As in 0010: the locks are given back and asked for again, so that no long reader stops the work.
DO $$ BEGIN
    LOOP
        BEGIN
            SET LOCAL lock_timeout = '2s';
            LOCK lanes;
            SET LOCAL lock_timeout = '500ms';
            LOCK counters, events, results, outbox, deferred_outbox;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(2);
        END;
    END LOOP;
    SET LOCAL lock_timeout TO DEFAULT;
END $$;


-- New events and results are packed. Those that are stored stay as they are.

-- Lacking the name `body`, an earlier release publishes and delivers nothing, and so loses nothing.
ALTER TABLE events RENAME body TO plain;
ALTER TABLE events
    ALTER plain DROP NOT NULL,
    ADD COLUMN line smallint NOT NULL DEFAULT 0,
    ADD COLUMN packed_with bigint,
    ADD COLUMN packed bytea,
    ADD CONSTRAINT stored_in_one_way CHECK (num_nonnulls(plain, packed, packed_with) = 1) NOT VALID;
ALTER TABLE results
    ALTER body DROP NOT NULL,
    ADD COLUMN packed bytea,
    ADD CONSTRAINT stored_in_one_way CHECK (num_nonnulls(body, packed) = 1) NOT VALID;
ALTER TABLE events ALTER packed SET STORAGE EXTERNAL, ALTER packed SET STATISTICS 0,
    ALTER packed_with SET STATISTICS 0, ALTER line SET STATISTICS 0, ALTER plain SET STATISTICS 0;
ALTER TABLE results ALTER packed SET STORAGE EXTERNAL, ALTER packed SET STATISTICS 0;

-- A row now stands for a run of results or of events: the one that it names, and then these.
ALTER TABLE outbox ADD COLUMN following bigint[] NOT NULL DEFAULT '{}';
ALTER TABLE deferred_outbox ADD COLUMN following bigint[] NOT NULL DEFAULT '{}';


-- Batches reserve their numbers, write side by side, and commit in the order of those numbers.
--
-- A reservation is an advisory lock whose key is the counter and the last number reserved. Others
-- can see it before any commit, and it ends with its transaction. It is only a forecast: a counter
-- moves in `take_numbers`, and only from the very number that the batch expected it to be at.

ALTER TABLE counters ADD COLUMN lock_key integer GENERATED ALWAYS AS IDENTITY (START 1129250816);

-- Each counter as it will be once the batches in flight have committed. It gives no rows, and
-- takes no lock, if a series is new or its numbers are too large for a key.
CREATE FUNCTION reserve_numbers(
    gate integer, entities text[], names text[], counts integer[]
) RETURNS TABLE (
    entity text, series text, year integer, last_number bigint, last_issued_at timestamptz,
    now timestamptz
) LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    keys bigint[];
    numbers bigint[];
    wanted record;
BEGIN
    IF cardinality(names) <> (
        SELECT count(*) FROM unnest(entities, names) AS asked (entity, series)
            JOIN counters USING (entity, series)
        WHERE counters.last_number < 2000000000
    ) THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock_shared(gate, 0);
    BEGIN
        -- One batch at a time, for all series, so that batches have the same order in each.
        PERFORM pg_advisory_lock(gate, 1);
        -- Read before the counters: a batch that commits meanwhile is then in one or the other.
        SELECT array_agg(classid::bigint), array_agg(objid::bigint) INTO keys, numbers FROM pg_locks
        WHERE locktype = 'advisory' AND objsubid = 2 AND mode = 'ExclusiveLock' AND granted
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database());
        now := clock();
        FOR wanted IN
            SELECT counters.*, asked.count, (
                SELECT max(number) FROM unnest(keys, numbers) AS held (key, number)
                WHERE key = lock_key) AS reserved
            FROM unnest(entities, names, counts) AS asked (entity, series, count)
                JOIN counters USING (entity, series)
        LOOP
            entity := wanted.entity;
            series := wanted.series;
            year := wanted.year;
            last_number := greatest(wanted.last_number, wanted.reserved);
            last_issued_at := wanted.last_issued_at;
            PERFORM pg_advisory_xact_lock(wanted.lock_key, (last_number + wanted.count)::integer);
            RETURN NEXT;
        END LOOP;
        PERFORM pg_advisory_unlock(gate, 1);
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        PERFORM pg_advisory_unlock(gate, 1);
        RAISE;
    END;
END $$;

-- Waits for the batches ahead, and moves the counters. False if one is not where it was expected.
CREATE FUNCTION take_numbers(
    entities text[], names text[], years integer[], befores bigint[], afters bigint[],
    issued_at timestamptz
) RETURNS boolean LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    moved integer;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(lock_key, before::integer)
    FROM unnest(entities, names, befores) AS taken (entity, series, before)
        JOIN counters USING (entity, series);
    UPDATE counters SET last_number = after, last_issued_at = issued_at
    FROM unnest(entities, names, years, befores, afters)
        AS taken (entity, series, year, before, after)
    WHERE (counters.entity, counters.series, counters.year, last_number)
            = (taken.entity, taken.series, taken.year, before)
        AND last_issued_at <= issued_at;
    GET DIAGNOSTICS moved = ROW_COUNT;
    RETURN moved = cardinality(names);
END $$;
