"""Bulk files of credits: the dry run, sending each row once, and the report."""
