"""How the filter's error rises and falls with the far end, band by band, over a few seconds.

This needs no phase, so it still shows an echo that a moving device or a driver has scrambled.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import exp2, log2
from aec.kernels.simd import LANES, load, maximum, sqrt, store
from aec.kernels.state import Array, Scalars, scalars, zeros

# Per frame of far-end sound.
_RATE = 0.005
# The far end's size falls no faster than a room rings out: 1.3 dB a frame in power.
_HOLD = 0.93
# Sizes are powers raised to this, so that the loudest few frames do not decide everything.
_COMPRESSION = 0.25
_TINY_VARIANCE = 1e-9
_LEAST_SLOPE = 0.02

_HELD, _MEAN_FAR, _MEAN_ERROR, _FAR_VARIANCE, _ERROR_VARIANCE, _COVARIANCE = range(6)


class EnvelopeRegression(NamedTuple):
    moments: Array  # (row, band)
    scalars: Scalars


def make_envelope_regression(bands: int) -> EnvelopeRegression:
    return EnvelopeRegression(zeros(6, bands), scalars(frames=1.0))


@routine
def regress_envelopes(
    regression: EnvelopeRegression,
    far: Array,
    error: Array,
    activity: float,
    expected: Array,
    match: Array,
) -> None:
    """From log2 powers, write the log2 power of echo `expected` now, and the correlation."""
    state, moments = regression.scalars[0], regression.moments
    state.frames += activity
    rate = activity * max(_RATE, 1 / state.frames)
    for band in range(0, moments.shape[1], LANES):
        held = maximum(load(moments, (_HELD, band)) * _HOLD, exp2(load(far, band) * _COMPRESSION))
        store(moments, (_HELD, band), held)
        mean_far, mean_error = load(moments, (_MEAN_FAR, band)), load(moments, (_MEAN_ERROR, band))
        x, y = held - mean_far, exp2(load(error, band) * _COMPRESSION) - mean_error
        store(moments, (_MEAN_FAR, band), mean_far + x * rate)
        store(moments, (_MEAN_ERROR, band), mean_error + y * rate)
        for row, product in (
            (_FAR_VARIANCE, x * x),
            (_ERROR_VARIANCE, y * y),
            (_COVARIANCE, x * y),
        ):
            moment = load(moments, (row, band))
            store(moments, (row, band), moment + (product + _TINY_VARIANCE - moment) * rate)
        far_variance = load(moments, (_FAR_VARIANCE, band)) + _TINY_VARIANCE
        error_variance = load(moments, (_ERROR_VARIANCE, band)) + _TINY_VARIANCE
        covariance = load(moments, (_COVARIANCE, band))
        slope = maximum(covariance / far_variance, _LEAST_SLOPE)
        store(expected, band, log2(slope * held) * (1 / _COMPRESSION))
        store(match, band, covariance / sqrt(far_variance * error_variance))
