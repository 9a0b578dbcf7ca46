"""Messages that ask for a refund, or tell how one ended."""
