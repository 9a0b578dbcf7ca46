-- As in 0010: with its first column in its predicate, the sweeper's query cannot scan this index.
DROP INDEX notes_expiring_customer;
CREATE INDEX notes_expiring_customer ON notes (customer_id)
    WHERE expiring <> '[]' AND customer_id IS NOT NULL;
