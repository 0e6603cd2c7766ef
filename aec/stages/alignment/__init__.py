"""Lines the far end up with its echo: delay, drift and jumps."""
