"""Simulated calls, for training and for the benchmark."""
