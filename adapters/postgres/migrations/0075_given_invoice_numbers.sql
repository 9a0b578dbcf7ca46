-- A number that its message spelled with escapes, such as "RE\/18", was taken for one of ours.
DO $$
DECLARE
    rebill record;
BEGIN
    FOR rebill IN
        SELECT DISTINCT invoices.id, number, body
        FROM invoices JOIN journal ON invoice_id = invoices.id JOIN inbox
            ON inbox.position = journal.position
        WHERE numbered_here AND kind = 'rebill' AND position('\x5c'::bytea IN body) > 0
    LOOP
        BEGIN
            UPDATE invoices SET numbered_here = false WHERE id = rebill.id AND jsonb_path_exists(
                convert_from(rebill.body, 'UTF8')::jsonb,
                '$.** ? (@.new_invoice_number == $given || @.replacement.number == $given)',
                jsonb_build_object('given', rebill.number));
        EXCEPTION WHEN data_exception THEN
            -- PostgreSQL reads less JSON than we do.
        END;
    END LOOP;
END $$;
