"""Signed HTTP deliveries, by the Standard Webhooks scheme."""
