-- For pruning.
CREATE INDEX obligations_finished ON obligations (ended_at)
    WHERE state = 'done' OR state = 'dismissed' AND kind = 'email';
