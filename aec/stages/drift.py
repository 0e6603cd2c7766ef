"""Follows clock drift: a two-state Kalman loop on the timing error of the echo estimate.

If the true echo is δ samples later than the estimate y, the error holds -δ·dy/dt. Correlating the
two measures δ, and the bins' signal-to-noise ratios say how far to believe it.
"""

from typing import NamedTuple

import numpy as np

from aec.filters.partitioned import Partitioned
from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars, table
from aec.kernels.vector import LANES, inner, load, load_complex, power, splat, times_j, total
from aec.settings import Settings

MAX_DRIFT_PPM = 2000.0

# Time is in microseconds and frames here, so the constants hold at every rate.
_BINS = 80
_INITIAL_DRIFT_US = 1.0
# How far the timing and the drift may wander in a frame; the first covers a moving device.
_TIMING_WANDER_US = 0.3
_DRIFT_WANDER_US = 0.005
# Errors of the filter itself are correlated from frame to frame, so each frame counts for less.
_EVIDENCE_WEIGHT = 0.3
# No frame can time the echo better than this, which also bounds the loop's gain.
_BEST_TIMING_US = 2.0
_MAX_TIMING_DOUBT_US = 30.0


class Drift(NamedTuple):
    radians_per_us: Array  # (bin,)
    frame_us: float
    scalars: Scalars


def make_drift(settings: Settings) -> Drift:
    return Drift(
        table(2e-6 * np.pi * settings.bin_hz * (np.arange(_BINS) + 0.5)),
        1e6 * settings.frame / settings.sample_rate,
        scalars(ppm=0.0, timing_variance=0.0, covariance=0.0, drift_variance=_INITIAL_DRIFT_US**2),
    )


@routine
def track_drift(drift: Drift, model: Partitioned) -> float:
    """Update the drift from one frame. Returns how much later the echo now is, in frames."""
    now = drift.scalars[0]
    if now.timing_variance < _MAX_TIMING_DOUBT_US**2:
        now.timing_variance += 2 * now.covariance + now.drift_variance + _TIMING_WANDER_US**2
        now.covariance += now.drift_variance
        now.drift_variance += _DRIFT_WANDER_US**2
    correlations = sensitivities = splat(0.0)
    for k in range(0, _BINS, LANES):
        slope = times_j(load_complex(model.echo_spectrum, k)) * load(drift.radians_per_us, k)
        error = load_complex(model.error_spectrum, k)
        inverse_noise = 1.0 / (load(model.noise, k) + power(error))
        correlations -= inner(error, slope) * inverse_noise
        sensitivities += power(slope) * inverse_noise
    sensitivity = 0.5 * total(sensitivities) + 1e-12
    late_us = total(correlations) / sensitivity
    doubt = now.timing_variance + 1 / (_EVIDENCE_WEIGHT * sensitivity) + _BEST_TIMING_US**2
    timing_gain, drift_gain = now.timing_variance / doubt, now.covariance / doubt
    now.ppm += 1e6 * drift_gain * late_us / drift.frame_us
    now.ppm = min(max(now.ppm, -MAX_DRIFT_PPM), MAX_DRIFT_PPM)
    now.drift_variance -= drift_gain * now.covariance
    now.covariance *= 1 - timing_gain
    now.timing_variance *= 1 - timing_gain
    return timing_gain * late_us / drift.frame_us
