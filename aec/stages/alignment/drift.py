"""Tracks clock drift: a two-state Kalman loop on the timing error of the echo estimate.

If the true echo is δ samples later than the estimate y, the error holds -δ·dy/dt. Correlating the
two measures δ, and the bins' signal-to-noise ratios give the variance of that measurement.
"""

from typing import NamedTuple

import numpy as np

from aec.kernels.jit import routine
from aec.kernels.simd import LANES, inner, load, load_complex, power, splat, times_j, total
from aec.kernels.state import Array, Scalars, constant, scalars
from aec.settings import Settings
from aec.stages.linear.kalman_filter import KalmanFilter

MAX_DRIFT_PPM = 2000.0  # far beyond what two crystals differ by: it only bounds a diverging loop

# Time is in microseconds and frames here, so the constants hold at every sample rate.
_BINS = 80  # up to 4 kHz, which every sample rate has
_INITIAL_DRIFT_US = 1.0  # standard deviation per frame: 100 ppm, as for ordinary crystals
# Standard deviations of the change in timing and in drift per frame, by trial. The first covers a
# moving device.
_TIMING_PROCESS_NOISE_US = 0.3
_DRIFT_PROCESS_NOISE_US = 0.005
# The filter's own errors are correlated between frames, so a frame counts as this much. By trial.
_EVIDENCE_WEIGHT = 0.3
# The least standard deviation of one frame's measurement, which bounds the loop's gain. By trial.
_BEST_TIMING_US = 2.0
# The timing's variance stops growing here, at half a sample of 16 kHz: the measurement is linear
# only for small errors.
_MAX_TIMING_DEVIATION_US = 30.0


class Drift(NamedTuple):
    radians_per_us: Array  # (bin,)
    frame_us: float
    scalars: Scalars


def make_drift(settings: Settings) -> Drift:
    assert settings.frame >= _BINS
    return Drift(
        constant(2e-6 * np.pi * settings.bin_hz * (np.arange(_BINS) + 0.5)),
        1e6 * settings.frame / settings.sample_rate,
        scalars(ppm=0.0, timing_variance=0.0, covariance=0.0, drift_variance=_INITIAL_DRIFT_US**2),
    )


@routine
def track_drift(drift: Drift, model: KalmanFilter) -> float:
    """Update the drift from one frame. Returns how much later the echo now is, in frames."""
    state = drift.scalars[0]
    if state.timing_variance < _MAX_TIMING_DEVIATION_US**2:
        state.timing_variance += (
            2 * state.covariance + state.drift_variance + _TIMING_PROCESS_NOISE_US**2
        )
        state.covariance += state.drift_variance
        state.drift_variance += _DRIFT_PROCESS_NOISE_US**2
    correlations = sensitivities = splat(0.0)
    for k in range(0, _BINS, LANES):
        slope = times_j(load_complex(model.echo_spectrum, k)) * load(drift.radians_per_us, k)
        error = load_complex(model.error_spectrum, k)
        inverse_noise = 1.0 / (load(model.noise, k) + power(error))
        correlations -= inner(error, slope) * inverse_noise
        sensitivities += power(slope) * inverse_noise
    sensitivity = 0.5 * total(sensitivities) + 1e-12
    innovation_us = total(correlations) / sensitivity
    innovation_variance = (
        state.timing_variance + 1 / (_EVIDENCE_WEIGHT * sensitivity) + _BEST_TIMING_US**2
    )
    timing_gain, drift_gain = (
        state.timing_variance / innovation_variance,
        state.covariance / innovation_variance,
    )
    state.ppm += 1e6 * drift_gain * innovation_us / drift.frame_us
    state.ppm = min(max(state.ppm, -MAX_DRIFT_PPM), MAX_DRIFT_PPM)
    state.drift_variance -= drift_gain * state.covariance
    state.covariance *= 1 - timing_gain
    state.timing_variance *= 1 - timing_gain
    return timing_gain * innovation_us / drift.frame_us


def warm_start(drift: Drift, ppm: float) -> None:
    drift.scalars[0].ppm = ppm
