"""First-order pre-emphasis. On both signals, it flattens the spectrum and keeps the path."""

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.simd import LANES, load, splat, store
from aec.kernels.state import Array, constant

# At 16 kHz: a corner near 470 Hz, above which speech falls off. Other rates keep that corner.
_POLE = 0.83
_NEGLIGIBLE_LEVEL = 1e-10  # -200 dBFS: flushed to zero, before it decays into slow denormals


def emphasis_pole(sample_rate: int) -> float:
    return _POLE ** (16000 / sample_rate)


def deemphasis_responses(pole: float) -> Array:
    """A row for each sample of a vector, and one for the output before it: its effect on all."""
    ages = np.arange(LANES) - np.r_[:LANES, -1][:, None]
    return constant(np.where(ages >= 0, pole**ages, 0))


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
def deemphasise(samples: Array, responses: Array, previous: float) -> float:
    """Undo `emphasise` in place. Returns the `previous` of the next call.

    It goes by vectors, as in the plain recursion each sample has to wait for the one before.
    """
    value = np.float32(previous)
    for i in range(0, samples.size, LANES):
        out = splat(0.0)
        for lane in range(LANES):
            out += load(responses, (lane, 0)) * samples[np.uintp(i + lane)]
        store(samples, i, out + load(responses, (LANES, 0)) * value)
        value = samples[np.uintp(i + LANES - 1)]
    return float(value) if abs(value) > _NEGLIGIBLE_LEVEL else 0.0
