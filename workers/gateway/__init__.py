"""The HTTP gateway. It holds no rule: it authenticates, publishes and reports."""
