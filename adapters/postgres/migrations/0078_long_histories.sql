-- A batch of providers' answers reads only the refunds and notes that it is about, however many
-- others their payment and invoice have.

-- As in 0010: the locks are given back and asked for again, so that no long reader stops the work.
DO $$ BEGIN
    LOOP
        BEGIN
            SET LOCAL lock_timeout = '2s';
            LOCK lanes;
            SET LOCAL lock_timeout = '500ms';
            LOCK payments, notes, refunds;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(2);
        END;
    END LOOP;
    SET LOCAL lock_timeout TO DEFAULT;
END $$;

CREATE INDEX notes_unsettled ON notes (invoice_id)
    WHERE invoice_id IS NOT NULL AND (remaining > 0 OR out_of_band > 0 OR provider_refund_ids <> '{}');
CREATE INDEX refunds_owed_or_moved ON refunds (payment_id)
    WHERE payment_id IS NOT NULL AND (owed > 0 OR to_out_of_band <> 0);
CREATE INDEX refunds_unanswered ON refunds (payment_id)
    WHERE payment_id IS NOT NULL AND origin = 'service' AND status = 'pending'
        AND provider_refund_id IS NULL;

-- The list is written whole whenever it changes, and the default compression is slow.
DO $$ BEGIN
    ALTER TABLE payments ALTER outside_refunds SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN NULL;
END $$;


-- After an update, the rows are added up again only where it may have raised their sum.

CREATE FUNCTION check_credited_again() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    culprit text;
BEGIN
    SELECT touched.invoice_id INTO culprit
    FROM (
        SELECT DISTINCT invoice_id FROM (
            SELECT id, invoice_id, kind, reason, reverses, total FROM written WHERE draft IS NULL
            EXCEPT
            SELECT id, invoice_id, kind, reason, reverses, total FROM earlier WHERE draft IS NULL
        ) AS changed
    ) AS touched
    WHERE (SELECT credited FROM invoices WHERE id = touched.invoice_id) < (
        SELECT sum(CASE note.kind WHEN 'credit' THEN note.total ELSE -note.total END)
        FROM notes AS note
        WHERE note.invoice_id = touched.invoice_id AND note.draft IS NULL
            AND coalesce((SELECT reason FROM notes WHERE id = note.reverses), note.reason) <> 'overpayment'
    );
    IF FOUND THEN
        RAISE check_violation USING MESSAGE = format('invoice %s would be over-credited', culprit);
    END IF;
    RETURN NULL;
END $$;

DROP TRIGGER within_invoice_on_update ON notes;
CREATE TRIGGER within_invoice_on_update AFTER UPDATE ON notes
REFERENCING OLD TABLE AS earlier NEW TABLE AS written EXECUTE FUNCTION check_credited_again();

CREATE FUNCTION check_refunded_again() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    culprit text;
BEGIN
    SELECT touched.payment_id INTO culprit
    FROM (
        SELECT DISTINCT payment_id FROM (
            SELECT id, payment_id, origin, amount FROM written WHERE status <> 'failed'
            EXCEPT
            SELECT id, payment_id, origin, amount FROM earlier WHERE status <> 'failed'
        ) AS changed
    ) AS touched
    WHERE (SELECT amount FROM payments WHERE id = touched.payment_id) < (
        SELECT sum(amount) FROM refunds
        WHERE payment_id = touched.payment_id AND origin <> 'provider' AND status <> 'failed'
    );
    IF FOUND THEN
        RAISE check_violation USING MESSAGE = format('payment %s would be over-refunded', culprit);
    END IF;
    RETURN NULL;
END $$;

DROP TRIGGER within_payment_on_update ON refunds;
CREATE TRIGGER within_payment_on_update AFTER UPDATE ON refunds
REFERENCING OLD TABLE AS earlier NEW TABLE AS written EXECUTE FUNCTION check_refunded_again();
