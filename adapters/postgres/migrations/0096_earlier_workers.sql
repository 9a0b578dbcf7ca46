-- A worker from before 0090 cannot write an event, and would make a dead letter of each message
-- that has one. As in 0012: lacking this name it takes no batch, and leaves the queue to ours.
SELECT lock_between_batches('lanes');

ALTER TABLE lanes RENAME last_served_at TO last_turn_at;
