"""Finds echo that the filter leaves at one lag, such as that of a second loudspeaker or device.

It measures the delay profile of the filter's error: its coherence with the far end at each lag.
In the mic's own profile a soft arrival is hidden by the side lobes of the strongest.
"""

from typing import NamedTuple

from aec.kernels.jit import routine
from aec.kernels.state import Array, Scalars, scalars
from aec.settings import Settings
from aec.stages.alignment.delay_estimator import (
    Coherence,
    DelayEstimator,
    accumulate,
    clear_coherence,
    make_coherence,
)
from aec.stages.alignment.whitening import Whitener, make_whitener, whiten

_STRIDE_FRAMES = 2  # windows overlap by half, so every second one holds nearly all there is
_SMOOTHING = 0.03  # per update, 670 ms; by trial
# A peak is an arrival if it has this significance, and this ratio to the mean of all lags (a tone
# is coherent at every lag), for 400 ms. By trial.
_MIN_SIGNIFICANCE, _MIN_PEAK_RATIO = 3.0, 1.8
_HITS_NEEDED = 20
# The coherent part of the error at one lag is about this much (6 dB) under the whole arrival's
# power, as the rest lies in its reflections. By trial.
_REFLECTIONS_GAIN = 4.0


class ArrivalDetector(NamedTuple):
    white_error: Whitener
    profile: Coherence
    scalars: Scalars


def make_arrival_detector(settings: Settings, estimator: DelayEstimator) -> ArrivalDetector:
    return ArrivalDetector(
        make_whitener(settings, 0.0),
        make_coherence(estimator.near_lags),
        scalars(
            frames=0,
            lag_frames=0,  # of the profile's peak
            consecutive_hits=0,
            level=0.0,  # the power of an arrival there, over the mic's; 0 unless one is confirmed
        ),
    )


@routine
def detect_arrival(
    detector: ArrivalDetector,
    estimator: DelayEstimator,
    error: Array,
    error_ratio: float,
    first_lag: int,
    stop_lag: int,
) -> None:
    """Take in the spectrum `error`, and look between two lags, in frames."""
    state, significance = detector.scalars[0], detector.profile.significance
    state.frames, state.level = state.frames + 1, 0.0
    first, stop = max(first_lag, 0), min(stop_lag, len(significance))
    if state.frames % _STRIDE_FRAMES or first >= stop:
        return
    whiten(detector.white_error, error)
    accumulate(detector.profile, estimator, detector.white_error, _SMOOTHING, first, stop)
    best, summed = first, 0.0
    for lag in range(first, stop):
        summed += significance[lag]
        if significance[lag] > significance[best]:
            best = lag
    if significance[best] < max(_MIN_SIGNIFICANCE, _MIN_PEAK_RATIO * summed / (stop - first)):
        state.consecutive_hits = 0
        return
    state.consecutive_hits = state.consecutive_hits + 1 if abs(best - state.lag_frames) <= 1 else 1
    state.lag_frames = best
    if state.consecutive_hits >= _HITS_NEEDED:
        # The significance is 1 + coherence times the number of frames averaged, 2 / smoothing.
        coherence = (significance[best] - 1.0) * _SMOOTHING / 2
        state.level = min(_REFLECTIONS_GAIN * coherence * error_ratio, 1.0)


@routine
def clear_profile(detector: ArrivalDetector) -> None:
    state = detector.scalars[0]
    state.consecutive_hits, state.level = 0, 0.0
    clear_coherence(detector.profile)
