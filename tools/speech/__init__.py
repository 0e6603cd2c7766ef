"""Makes synthetic speech, and the bundled sample from it."""
