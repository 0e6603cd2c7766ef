"""Logs and plots of a run."""
