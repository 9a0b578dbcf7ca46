-- Each sending of a spreadsheet's row, written with its message. Kept for good: it is what stops
-- a file that is sent again from crediting anyone twice.
CREATE TABLE bulk_rows (
    position bigint PRIMARY KEY,
    -- Empty unless the sender named one.
    batch text NOT NULL,
    target text COLLATE "C" NOT NULL,
    amount text NOT NULL,
    wording text NOT NULL,
    row_id text COLLATE "C",
    sheet text NOT NULL,
    siblings integer NOT NULL,
    file_name text NOT NULL,
    origin text NOT NULL
);
CREATE INDEX bulk_rows_target ON bulk_rows (target, batch);
CREATE INDEX bulk_rows_id ON bulk_rows (row_id, batch) WHERE row_id IS NOT NULL;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON bulk_rows
EXECUTE FUNCTION refuse('rows that were sent are only appended');
