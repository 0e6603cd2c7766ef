"""Measures aec beside WebRTC AEC3 and SpeexDSP. docs/benchmark.md gives the method."""
