"""A note's PDF and e-invoice."""
