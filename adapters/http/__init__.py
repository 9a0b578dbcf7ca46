"""What the gateway fetches over HTTP."""
