"""Messages that bring an invoice in, void it or replace it."""
