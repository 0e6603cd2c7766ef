"""Estimates the echo and subtracts it."""
