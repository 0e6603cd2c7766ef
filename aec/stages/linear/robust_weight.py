"""The TACLDM score as a weight on each error, normalised by a robust estimate of its scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aec.filters.score import tacldm_score, tacldm_slope
from aec.kernels.jit import routine
from aec.kernels.simd import LANES, load, look_up, magnitude, minimum, splat, store, total
from aec.kernels.state import Array, Scalars, Single, constant, scalars, zeros
from aec.limits import DEFAULT_GAMMA

# The score is tabulated over |error| / (gamma * scale); past the end it is below 1e-7.
_TABLE_SPAN = 16.0
_TABLE_STEPS = 1024
# The scale is the mean of |error|, clipped at this multiple of itself so that impulses barely
# count. Gaussian errors exceed twice their mean magnitude only 11% of the time.
_CLIP_SCALES = 2.0
_CLIP_ITERATIONS = 3  # of that fixed point, from the unclipped mean; by trial
# The scale rises at once, since an onset is no outlier. It falls by at most this factor per frame
# (100 ms), by trial.
_SCALE_RELEASE = 0.9
_MIN_SCALE = 1e-9  # -180 dBFS: only prevents a division by zero


class Robust(NamedTuple):
    weights: Array  # f(t) / (t f'(0)), tabulated
    gamma: float
    scalars: Scalars


def make_robust(gamma: float) -> Robust:
    return Robust(_tabulate(gamma), gamma, scalars(scale=_MIN_SCALE, steps_per_unit=0.0))


@lru_cache(maxsize=8)
def _tabulate(gamma: float) -> Array:
    weights, slope = zeros(_TABLE_STEPS), tacldm_slope(gamma)
    for step in range(_TABLE_STEPS - 1):
        t = (step + 0.5) * _TABLE_SPAN / _TABLE_STEPS * gamma
        weights[step] = tacldm_score(t, gamma) / (t * slope)
    return constant(weights)


@routine
def measure_scale(robust: Robust, errors: Array) -> None:
    """Update the error scale from a whole frame."""
    state = robust.scalars[0]
    scale = np.inf
    for _ in range(_CLIP_ITERATIONS + 1):
        magnitudes = splat(0.0)
        for i in range(0, errors.size, LANES):
            magnitudes += minimum(magnitude(load(errors, i)), _CLIP_SCALES * scale)
        scale = total(magnitudes) / errors.size
    state.scale = max(scale, _SCALE_RELEASE * state.scale, _MIN_SCALE)
    state.steps_per_unit = _TABLE_STEPS / (_TABLE_SPAN * robust.gamma * state.scale)


@routine
def weigh_errors(robust: Robust, gain: float, errors: Array, valid: Array, weights: Array) -> None:
    """Fill `weights` with `valid` times the `robust_weight` of `gain` times each error."""
    steps_per_unit = robust.scalars[0].steps_per_unit * gain
    for i in range(0, errors.size, LANES):
        steps = minimum(magnitude(load(errors, i)) * steps_per_unit, _TABLE_STEPS - 1)
        store(weights, i, load(valid, i) * look_up(robust.weights, steps))


@routine
def widen_weights(robust: Robust, errors: Array, valid: Array, weights: Array) -> None:
    """Make `weights` fit for measuring the error's power: at least as wide as the default score.

    A narrow score keeps only the samples that happen to fit, by which any filter would look good.
    """
    if robust.gamma < DEFAULT_GAMMA:
        weigh_errors(robust, robust.gamma / DEFAULT_GAMMA, errors, valid, weights)


@routine
def reset_scale(robust: Robust) -> None:
    """Make the next `measure_scale` depend on its own frame alone."""
    robust.scalars[0].scale = 0.0


@routine
def robust_weight(weights: Array, steps_per_unit: Single, error: Single) -> float:
    """The score of `error` divided by `error`: near 1 for a typical error, and 0 for an impulse."""
    return weights[np.uint32(min(np.float32(_TABLE_STEPS - 1), abs(error) * steps_per_unit))]
