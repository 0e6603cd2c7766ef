"""Runs the canceller on 64-bit ARM under emulation, and compares it with this machine."""
