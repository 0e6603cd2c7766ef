"""Detects the state of the call and faults of the input, and measures the result."""
