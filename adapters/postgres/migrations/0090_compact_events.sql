-- No stored row moves. Two tables are renamed, and views under their names give the same rows.
-- An earlier release cannot write to a view, so it decides and publishes nothing, and loses nothing.

-- For migrations. A lock that is waited for holds up everyone behind it, so the locks are given
-- back and asked for again until no long reader has the tables. `lanes` lets the batches end.
CREATE FUNCTION lock_between_batches(VARIADIC tables regclass[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET lock_timeout = '2s' AS $$
BEGIN
    LOOP
        BEGIN
            LOCK lanes;
            SET LOCAL lock_timeout = '500ms';
            EXECUTE 'LOCK ' || array_to_string(tables, ', ');
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(2);
        END;
    END LOOP;
END $$;

SELECT lock_between_batches('feed', 'events');


-- A row stands for an event, and for as many just before it in both place and sequence.
ALTER TABLE feed RENAME TO feed_runs;
ALTER TABLE feed_runs ADD COLUMN earlier integer NOT NULL DEFAULT 0;

-- It has no index. `queue/feed.py` has the ways to search it.
CREATE VIEW feed AS
SELECT place - back AS place, sequence - back AS sequence
FROM feed_runs, generate_series(earlier, 0, -1) AS back;


ALTER TABLE events RENAME TO single_events;

-- A note's `created`, at `sequence`, and its `issued`, at the next. They are the lines of `packed`.
CREATE TABLE event_pairs (
    sequence bigint PRIMARY KEY,
    position bigint NOT NULL,
    created_at timestamptz NOT NULL,
    created_id uuid NOT NULL,
    issued_id uuid NOT NULL,
    customer_id text NOT NULL,
    note_id text NOT NULL,
    packed bytea NOT NULL
);
CREATE UNIQUE INDEX event_pairs_issued ON event_pairs ((sequence + 1));
CREATE INDEX event_pairs_customer ON event_pairs (customer_id);
CREATE INDEX event_pairs_note ON event_pairs USING hash (note_id);

-- As in 0009.
ALTER TABLE event_pairs ALTER packed SET STORAGE EXTERNAL, ALTER packed SET STATISTICS 0,
    ALTER created_id SET STATISTICS 0, ALTER issued_id SET STATISTICS 0,
    ALTER sequence SET STATISTICS 10, ALTER position SET STATISTICS 10,
    ALTER created_at SET STATISTICS 10, ALTER customer_id SET STATISTICS 10,
    ALTER note_id SET STATISTICS 10;
ALTER INDEX event_pairs_issued ALTER 1 SET STATISTICS 10;
ALTER TABLE feed_runs ALTER earlier SET STATISTICS 10;

CREATE VIEW events AS
SELECT sequence, id, type, customer_id, note_id, position, plain, created_at, line, packed_with,
    packed
FROM single_events
UNION ALL
SELECT sequence, 'evt_' || encode(uuid_send(created_id), 'hex'), 'credit_note.created'::text,
    customer_id, note_id, position, NULL::text, created_at, 0::smallint, NULL::bigint, packed
FROM event_pairs
UNION ALL
SELECT sequence + 1, 'evt_' || encode(uuid_send(issued_id), 'hex'), 'credit_note.issued'::text,
    customer_id, note_id, position, NULL::text, created_at, 1::smallint, NULL::bigint, packed
FROM event_pairs;
