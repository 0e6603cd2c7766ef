"""First-order pre-emphasis. On both signals, it flattens the spectrum and keeps the path."""

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.state import Array

# At 16 kHz: a corner near 470 Hz, above which speech falls off. Other rates keep that corner.
_POLE = 0.83
_NEGLIGIBLE_LEVEL = 1e-10  # -200 dBFS: flushed to zero, before it decays into slow denormals


def emphasis_pole(sample_rate: int) -> float:
    return _POLE ** (16000 / sample_rate)


@routine
def emphasise(samples: Array, pole: float, previous: float, out: Array) -> float:
    """Returns the `previous` of the next call."""
    factor = np.float32(pole)
    out[0] = samples[0] - factor * np.float32(previous)
    later, rest = samples[1:], out[1:]
    for i in range(later.size):
        rest[i] = later[i] - factor * samples[i]
    return samples[-1]


@routine
def deemphasise(samples: Array, pole: float, previous: float) -> float:
    """Undo `emphasise` in place. Returns the `previous` of the next call."""
    factor, value = np.float32(pole), np.float32(previous)
    for i in range(samples.size):
        value = samples[i] + factor * value
        samples[i] = value
    return float(value) if abs(value) > _NEGLIGIBLE_LEVEL else 0.0
