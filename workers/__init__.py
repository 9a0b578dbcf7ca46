"""Actors, intake, the sweeper, settings and the command line."""
