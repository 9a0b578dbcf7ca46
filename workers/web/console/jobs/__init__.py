"""Work on many records at once: bulk files, payment files, exports and the sync."""
