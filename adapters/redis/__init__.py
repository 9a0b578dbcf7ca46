"""Redis: the public streams, and the dramatiq broker that wakes actors."""
