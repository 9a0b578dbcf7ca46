"""One sub-package for each thing outside the program."""
