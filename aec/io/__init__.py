"""Live streams: sound cards, pipes and voice-agent frameworks."""
