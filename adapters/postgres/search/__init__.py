"""The console's search, and the index that it reads."""
