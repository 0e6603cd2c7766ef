"""Voice agents in real frameworks, talking to a simulated caller on a simulated clock."""
