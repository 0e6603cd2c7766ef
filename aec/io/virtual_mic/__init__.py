"""A microphone without echo for other programs, on PulseAudio or PipeWire."""
