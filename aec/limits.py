"""What the canceller accepts. Each limit lies above real use and is checked before any work."""

MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 96_000
MIN_TAIL_MS = 10
MAX_TAIL_MS = 2_000
MAX_DELAY_MS = 5_000
MAX_FAR_CHANNELS = 8
MAX_MIC_CHANNELS = 32
