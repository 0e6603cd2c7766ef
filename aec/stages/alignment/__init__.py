"""Aligns the far end with its echo: delay, clock drift and delay jumps."""
