-- As in 0009. A table's sample is as large as any one column asks for, so the columns that were
-- added since had made each analysis ten times as long again.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format('ALTER TABLE %s ALTER %I SET STATISTICS 10', attrelid::regclass, attname)
        FROM pg_attribute WHERE attnum > 0 AND NOT attisdropped AND coalesce(attstattarget, -1) < 0
            AND attrelid = ANY('{inbox,invoices,notes}'::regclass[])
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
