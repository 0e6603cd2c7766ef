"""Judges the state of the call, and measures it."""
