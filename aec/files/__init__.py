"""Reads and writes audio files. Knows nothing of the canceller."""
