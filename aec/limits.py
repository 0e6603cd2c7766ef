"""Every option's range and default. The ranges are wider than real use needs."""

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

# Float audio may exceed full scale (1), but a sample 30 dB above it is corrupt data, not sound.
ABSURD_LEVEL = 32.0

# Files. They are resampled, and channels can be picked, so these are wider than the canceller's.
MIN_FILE_RATE = 1_000
MAX_FILE_RATE = 768_000
MAX_FILE_CHANNELS = 256
MAX_OFFSET_S = 30
MAX_TRUE_PATH_S = 60

# Devices. The default latency is long, because it does not harm a recording and it prevents
# dropouts on a busy machine.
MIN_LATENCY_MS, DEFAULT_LATENCY_MS, MAX_LATENCY_MS = 1, 100, 400
DEFAULT_PROBE_RATE = 16_000

# Experiments
DEFAULT_RUNS, MAX_RUNS = 1_000, 1_000_000
