-- The note is from before go-live. Its credit was handed over, and it is itself never written.
ALTER TABLE billing_copies ADD COLUMN credit_only boolean NOT NULL DEFAULT false;
