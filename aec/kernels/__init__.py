"""Building blocks for compiled code: caching, vectors, transforms and state."""
