-- A bulk file that was uploaded in the console.
CREATE TABLE console_files (
    action_id text PRIMARY KEY REFERENCES console_actions ON DELETE CASCADE,
    -- Kept only until its rows are sent.
    content bytea,
    -- From then on: what answers each row.
    sent_rows json
);
