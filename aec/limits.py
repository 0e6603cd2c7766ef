"""Every option's range and default. Each limit lies above real use, and is checked before work."""

# The canceller
MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 96_000
MAX_FAR_CHANNELS = 8
MAX_MIC_CHANNELS = 32
MIN_TAIL_MS, DEFAULT_TAIL_MS, MAX_TAIL_MS = 10, 256, 2_000
DEFAULT_MAX_DELAY_MS, MAX_DELAY_MS = 1_000, 5_000
DEFAULT_STRENGTH = 0.5
MIN_GAMMA, DEFAULT_GAMMA, MAX_GAMMA = 0.1, 3.0, 1e9
MIN_EPSILON, MAX_EPSILON = 1e-9, 1e9
ENGINES = ("block", "sample")
DEFAULT_ENGINE = "block"

# Files. They are resampled, and channels can be picked, so these are wider than the above.
MIN_FILE_RATE = 1_000
MAX_FILE_RATE = 768_000
MAX_FILE_CHANNELS = 256
MAX_OFFSET_S = 30
MAX_TRUE_PATH_S = 60

# Devices. Latency costs a recording nothing, and a busy machine then drops no audio.
MIN_LATENCY_MS, DEFAULT_LATENCY_MS, MAX_LATENCY_MS = 1, 100, 400
DEFAULT_PROBE_RATE = 16_000

# Experiments
DEFAULT_RUNS, MAX_RUNS = 1_000, 1_000_000
