"""The noise floor of the filter's error, by minimum tracking in each bin.

It is an input of the network, and it bounds the comfort noise.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.maths import TINY_POWER, dot
from aec.kernels.simd import LANES, flat, load, load_complex, minimum, power, store
from aec.kernels.state import Array, Scalars, scalars, table, zeros
from aec.settings import Settings

# Per frame, 30 ms: short enough to reach the background level between words.
_POWER_SMOOTHING = 0.3
_SETTLING_FRAMES = 10  # 100 ms: until then, the minimum is not an estimate of the noise
_FLOOR_RISE = 1.01  # per frame: 4 dB/s, slow enough not to follow a word
_UNLIMITED_RISE = 1e20
# A frame with less mean power than this in its bins is digital silence: far under 16-bit noise.
_MUTED_POWER = 1e-11


class NoiseFloor(NamedTuple):
    floor: Array  # (bin,): the result, as a power
    smoothed: Array  # (bin,): the error's power
    scalars: Scalars


def make_noise_floor(settings: Settings) -> NoiseFloor:
    bins = settings.frame
    return NoiseFloor(table(np.full(bins, TINY_POWER)), zeros(bins), scalars(frames=0))


@routine
def track_noise_floor(noise: NoiseFloor, error: Array) -> None:
    """Take in one spectrum."""
    state = noise.scalars[0]
    # A mute or a lost packet is no measure of the noise, so the floor is held through it.
    if dot(flat(error), flat(error)) < _MUTED_POWER * noise.floor.size:
        return
    state.frames += 1
    smoothing = max(_POWER_SMOOTHING, 1 / state.frames)
    rise = _FLOOR_RISE if state.frames > _SETTLING_FRAMES else _UNLIMITED_RISE
    for k in range(0, noise.floor.size, LANES):
        smoothed = load(noise.smoothed, k)
        smoothed += (power(load_complex(error, k)) + TINY_POWER - smoothed) * smoothing
        store(noise.smoothed, k, smoothed)
        store(noise.floor, k, minimum(load(noise.floor, k) * rise, smoothed))
