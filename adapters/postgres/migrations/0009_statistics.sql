-- These tables grow with every note, so they are analysed often, and with the default sample each
-- analysis takes a core from issuing for about half a second. They are searched by keys and dates,
-- for which a tenth of that sample is enough.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format('ALTER TABLE %s ALTER %I SET STATISTICS 10', attrelid::regclass, attname)
        FROM pg_attribute WHERE attnum > 0 AND NOT attisdropped
            AND attrelid = ANY('{inbox,results,events,feed,journal,invoices,notes}'::regclass[])
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;

ALTER INDEX notes_dated ALTER 1 SET STATISTICS 10;
ALTER INDEX notes_moved_on ALTER 1 SET STATISTICS 10;
ALTER INDEX notes_moved_on ALTER 2 SET STATISTICS 10;
