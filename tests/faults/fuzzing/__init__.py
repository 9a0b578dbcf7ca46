"""What `tests.faults.fuzz` mutates, and what it demands of the outcome."""
