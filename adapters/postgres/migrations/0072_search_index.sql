-- Search gets tables of its own, which workers fill after a batch has committed. A batch pays for
-- one row of `search_queue`. No row of the books is read here: workers index the old ones too.

-- A lock that is waited for holds up everyone behind it, so short waits are tried first.
DO $$
DECLARE
    usual text := current_setting('lock_timeout');
BEGIN
    PERFORM set_config('lock_timeout', '200ms', true);
    FOR attempt IN 1..10 LOOP
        BEGIN
            LOCK invoices, notes, customers;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.5);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', usual, true);
END $$;
LOCK invoices, notes, customers;

DROP INDEX invoices_customer_words, notes_customer_words;
DROP FUNCTION customer_words, search_words;

-- Every run of three characters. pg_trgm may not be allowed, and knows only its locale's letters.
-- The cost keeps the planner from working them out again for rows that it found some other way.
CREATE FUNCTION trigrams(folded text) RETURNS tsvector
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 100000 AS $$
DECLARE
    letters text[] := string_to_array(folded, NULL);
BEGIN
    RETURN array_to_tsvector(ARRAY(
        SELECT concat(a, b, c) FROM unnest(letters, letters[2:], letters[3:]) AS run (a, b, c)));
END $$;

-- A row for each way in which a customer has been described.
CREATE TABLE search_customers (
    customer_id text NOT NULL,
    digest uuid NOT NULL,
    -- The id, name and email, between spaces.
    folded text COLLATE "C" NOT NULL,
    PRIMARY KEY (customer_id, digest)
);

-- Up to a hundred numbers to a row. Neighbours share most trigrams, so each costs a few bytes.
CREATE TABLE search_numbers (
    id bigint GENERATED ALWAYS AS IDENTITY,
    source text NOT NULL CHECK (source IN ('notes', 'invoices')),
    shortest integer NOT NULL,
    highest text COLLATE "C" NOT NULL,
    -- A line for each of `numbers`.
    folded text COLLATE "C" NOT NULL,
    numbers text[] NOT NULL,
    PRIMARY KEY (source, id)
);
ALTER TABLE search_numbers ALTER folded SET STORAGE MAIN;

-- Each search reads all of the pending list, so it is kept short.
CREATE INDEX search_customers_trigrams ON search_customers USING gin (trigrams(folded))
    WITH (gin_pending_list_limit = 512);
CREATE INDEX search_numbers_trigrams ON search_numbers USING gin (trigrams(folded))
    WITH (gin_pending_list_limit = 512);
-- Statistics would keep parts of names after an erasure, and no plan needs them.
ALTER TABLE search_customers ALTER folded SET STATISTICS 0;
ALTER INDEX search_customers_trigrams ALTER 1 SET STATISTICS 0;
ALTER INDEX search_numbers_trigrams ALTER 1 SET STATISTICS 0;

CREATE TABLE search_queue (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    source text NOT NULL CHECK (source IN ('notes', 'invoices', 'customers')),
    numbers text[] NOT NULL DEFAULT '{}',
    -- The ids of the rows of `source` that describe a customer.
    describing text[] NOT NULL DEFAULT '{}'
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
ALTER TABLE search_queue ALTER numbers SET STORAGE EXTERNAL, ALTER describing SET STORAGE EXTERNAL;

-- Whoever writes the index locks this row.
CREATE TABLE search_turn (only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row));
INSERT INTO search_turn DEFAULT VALUES;

-- How far the rows that were there before the triggers have been queued.
CREATE TABLE search_backfill (source text PRIMARY KEY, last_id text NOT NULL DEFAULT '');
INSERT INTO search_backfill (source)
SELECT 'notes' WHERE EXISTS (SELECT FROM notes)
UNION ALL SELECT 'invoices' WHERE EXISTS (SELECT FROM invoices)
UNION ALL SELECT 'customers' WHERE EXISTS (SELECT FROM customers);

CREATE FUNCTION queue_invoices() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO search_queue (source, numbers, describing)
    SELECT 'invoices', array_agg(coalesce(number, id)), array_agg(id) FROM written
    HAVING count(*) > 0;
    RETURN NULL;
END $$;

CREATE TRIGGER searchable AFTER INSERT ON invoices
REFERENCING NEW TABLE AS written EXECUTE FUNCTION queue_invoices();

CREATE FUNCTION queue_notes() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_LEVEL = 'ROW' THEN
        INSERT INTO search_queue (source, numbers, describing)
        VALUES ('notes', array_remove(ARRAY[NEW.number], NULL), ARRAY[NEW.id]);
    ELSE
        INSERT INTO search_queue (source, numbers, describing)
        SELECT 'notes', array_remove(array_agg(number), NULL),
            coalesce(array_agg(id) FILTER (WHERE invoice_id IS NULL), '{}')
        FROM written HAVING count(*) > 0;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER searchable AFTER INSERT ON notes
REFERENCING NEW TABLE AS written EXECUTE FUNCTION queue_notes();
CREATE TRIGGER searchable_draft AFTER UPDATE OF number, details ON notes FOR EACH ROW
WHEN (OLD.number IS NULL) EXECUTE FUNCTION queue_notes();

-- An erased customer is found by their id alone.
CREATE FUNCTION queue_customer() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF NEW.erased_at IS NOT NULL AND OLD.erased_at IS NULL THEN
        -- So that an indexer that has read the name cannot write it afterwards.
        PERFORM FROM search_turn FOR SHARE;
        DELETE FROM search_customers WHERE customer_id = NEW.id;
    END IF;
    INSERT INTO search_queue (source, describing) VALUES ('customers', ARRAY[NEW.id]);
    RETURN NULL;
END $$;

CREATE TRIGGER searchable AFTER INSERT OR UPDATE OF stated, erased_at ON customers
FOR EACH ROW EXECUTE FUNCTION queue_customer();
