"""A note's lines and tax, and the share of a period that a downgrade leaves unused."""
