"""Measures where the time of a frame goes, stage by stage."""
