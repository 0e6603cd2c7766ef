"""Regresses the error's envelope on the far end's, band by band, over a few seconds.

This needs no phase, so it still shows an echo whose phase a moving device or a driver disturbs.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.maths import exp2, log2
from aec.kernels.simd import LANES, load, maximum, sqrt, store
from aec.kernels.state import Array, Scalars, scalars, zeros

_SMOOTHING = 0.005  # per frame of far-end activity, 2 s: several words
# The far end's envelope decays no faster than reverberation: 1.3 dB per frame, or 60 dB in 0.5 s.
_ENVELOPE_DECAY = 0.93
# Envelopes are powers raised to this, so that the loudest few frames do not dominate. By trial.
_COMPRESSION = 0.25
_TINY_VARIANCE = 1e-9  # prevents denormals and a division by zero
_MIN_SLOPE = 0.02  # an echo gain of -68 dB: keeps the logarithm finite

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
    smoothing = activity * max(_SMOOTHING, 1 / state.frames)
    for band in range(0, moments.shape[1], LANES):
        held = maximum(
            load(moments, (_HELD, band)) * _ENVELOPE_DECAY, exp2(load(far, band) * _COMPRESSION)
        )
        store(moments, (_HELD, band), held)
        mean_far, mean_error = load(moments, (_MEAN_FAR, band)), load(moments, (_MEAN_ERROR, band))
        x, y = held - mean_far, exp2(load(error, band) * _COMPRESSION) - mean_error
        store(moments, (_MEAN_FAR, band), mean_far + x * smoothing)
        store(moments, (_MEAN_ERROR, band), mean_error + y * smoothing)
        for row, product in (
            (_FAR_VARIANCE, x * x),
            (_ERROR_VARIANCE, y * y),
            (_COVARIANCE, x * y),
        ):
            moment = load(moments, (row, band))
            store(moments, (row, band), moment + (product + _TINY_VARIANCE - moment) * smoothing)
        far_variance = load(moments, (_FAR_VARIANCE, band)) + _TINY_VARIANCE
        error_variance = load(moments, (_ERROR_VARIANCE, band)) + _TINY_VARIANCE
        covariance = load(moments, (_COVARIANCE, band))
        slope = maximum(covariance / far_variance, _MIN_SLOPE)
        store(expected, band, log2(slope * held) * (1 / _COMPRESSION))
        store(match, band, covariance / sqrt(far_variance * error_variance))
