"""Voice agents, on aec.Duplex and in real frameworks, talking to a simulated user."""
