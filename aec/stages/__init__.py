"""The real-time signal path. Only a stage writes its own state."""
