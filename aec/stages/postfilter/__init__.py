"""Suppresses the echo that the linear filter leaves."""
