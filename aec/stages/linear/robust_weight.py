"""The TACLDM score made independent of level: errors are judged against their own usual size."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aec.filters.score import tacldm_score, tacldm_slope
from aec.kernels.jit import routine
from aec.kernels.simd import LANES, load, magnitude, minimum, splat, total
from aec.kernels.state import Array, Scalars, Single, scalars, zeros

# The score is tabulated over |error| / (gamma * scale); past the end it is below 1e-7.
_TABLE_SPAN = 16.0
_TABLE_STEPS = 1024
# The scale is a mean of |error| clipped at this multiple of itself, so rare impulses barely count.
_CLIP_SCALES = 2.0
_CLIP_ROUNDS = 3
# It rises at once, since a new sound is no outlier, and falls by this factor a frame.
_SCALE_RELEASE = 0.9
_MIN_SCALE = 1e-9


class Robust(NamedTuple):
    weights: Array  # f(t) / (t f'(0)): how much of an error is believed
    gamma: float
    scalars: Scalars


def make_robust(gamma: float) -> Robust:
    return Robust(_tabulate(gamma), gamma, scalars(scale=_MIN_SCALE, steps_per_unit=0.0))


@lru_cache(maxsize=8)
def _tabulate(gamma: float) -> Array:
    """Shared by all filters, which only read it."""
    weights, slope = zeros(_TABLE_STEPS), tacldm_slope(gamma)
    for step in range(_TABLE_STEPS - 1):
        t = (step + 0.5) * _TABLE_SPAN / _TABLE_STEPS * gamma
        weights[step] = tacldm_score(t, gamma) / (t * slope)
    return weights


@routine
def measure_scale(robust: Robust, errors: Array) -> None:
    """Update the usual size of an error from a whole frame."""
    state = robust.scalars[0]
    scale = np.inf
    for _ in range(_CLIP_ROUNDS + 1):
        sizes = splat(0.0)
        for i in range(0, errors.size, LANES):
            sizes += minimum(magnitude(load(errors, i)), _CLIP_SCALES * scale)
        scale = total(sizes) / errors.size
    state.scale = max(scale, _SCALE_RELEASE * state.scale, _MIN_SCALE)
    state.steps_per_unit = _TABLE_STEPS / (_TABLE_SPAN * robust.gamma * state.scale)


@routine
def robust_weight(weights: Array, steps_per_unit: Single, error: Single) -> float:
    """The score of `error` over `error`: near 1 for a usual size, and 0 for an impulse."""
    return weights[np.uint32(min(np.float32(_TABLE_STEPS - 1), abs(error) * steps_per_unit))]
